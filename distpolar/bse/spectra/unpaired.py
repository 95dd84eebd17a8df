"""The lines of an unpaired H as a Gauss quadrature, by the Lanczos method in the inner product of M = ΣH.

H is self-adjoint in that inner product. For the moments t = wᴴv of w = [d; conj d], the start Σw has the
weights |ω| |t|² at the eigenvalues of both signs. The recurrence is the usual one,

    βⱼ₊₁ qⱼ₊₁ = ΣMqⱼ − αⱼ qⱼ − βⱼ qⱼ₋₁,   with qⱼᴴMqⱼ = 1,

and takes one product in each step. It works in double precision.
"""

from itertools import combinations

import numpy as np

from distpolar.bse.optics import STRENGTH_FACTOR, Lines
from distpolar.bse.spectra.accuracy import Error, Window
from distpolar.bse.spectra.lanczos import GaussRule
from distpolar.bse.spectra.quadrature import System, most_steps
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.spectra.unpaired_bounds import Coefficients, error_of_curves
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.tridiagonal import tridiagonal_quadrature
from distpolar.linalg.probes import random_vectors
from distpolar.linalg.tall import joint_dots
from distpolar.monitor import Snapshot
from distpolar.units import in_hartree

# A β of at most this many roundings of ‖H‖₂ shows an invariant subspace.
_BREAKDOWN_ROUNDINGS = 4


class UnpairedRecurrence:
    """The recurrence for each column of `starts`, which are vectors of the pencil. It is collective.

    `betas`, `alphas` and the `squared_lengths` qⱼᴴqⱼ have an entry for each column, for each step so far.
    """

    def __init__(self, pencil: Pencil, norm: float, starts: Array) -> None:
        self._pencil = pencil
        self._norm = norm
        self._previous = np.zeros_like(starts)
        self._current = starts
        self.betas: list[Array] = []
        self.alphas: list[Array] = []
        self.squared_lengths: list[Array] = []

    @property
    def steps(self) -> int:
        return len(self.betas)

    def advance(self) -> None:
        """Take one step. `_current` is βⱼqⱼ."""
        pencil = self._pencil
        current = self._current
        images = pencil.times(current)
        signed_images = pencil.signs * images
        squares, forms, plain_squares = joint_dots(
            pencil.team, (current, images), (images, signed_images), (current, current)
        )
        betas = np.sqrt(np.maximum(squares, 0))
        if self.steps:
            betas[betas <= _BREAKDOWN_ROUNDINGS * epsilon(float) * self._norm] = 0
        reciprocals = np.divide(1, betas, out=np.zeros_like(betas), where=betas > 0)
        alphas = forms * reciprocals**2

        q = current * reciprocals
        self._current = signed_images * reciprocals - alphas * q - betas * self._previous
        self._previous = q
        self.betas.append(betas)
        self.alphas.append(alphas)
        self.squared_lengths.append(plain_squares * reciprocals**2)

    def gauss_rules(self) -> list[GaussRule]:
        """Return the quadrature of each column, from its steps before the first β that is 0."""
        rules = []
        for alphas, betas in zip(np.transpose(self.alphas), np.transpose(self.betas), strict=True):
            steps = int(np.append(betas, 0).astype(bool).argmin())
            nodes, first_components = tridiagonal_quadrature(alphas[:steps], betas[1:steps])
            rules.append(GaussRule(nodes, (betas[0] * first_components) ** 2))
        return rules

    def snapshot(self, stage: str) -> Snapshot:
        vectors = self._pencil.rows.to_matrix(np.hstack([self._previous, self._current]), self._pencil.dtype)
        values = {"betas": self.betas, "alphas": self.alphas, "squared_lengths": self.squared_lengths}
        return Snapshot(stage, f"Lanczos step {self.steps}", {"vectors": vectors}, values)

    def resume(self, snapshot: Snapshot) -> None:
        vectors = self._pencil.rows.from_matrix(snapshot.matrices["vectors"], self._pencil.dtype)
        self._previous, self._current = np.hsplit(vectors, 2)
        self.betas = list(np.array(snapshot.values["betas"]))
        self.alphas = list(np.array(snapshot.values["alphas"]))
        self.squared_lengths = list(np.array(snapshot.values["squared_lengths"]))


def _tensor_starts(w: Array, *, is_complex: bool) -> tuple[Array, Array]:
    """Return the columns from which the tensor follows, and the 3 × 3 matrix that the weights of each add.

    The start wₐ + c w_b has |t|² = |tₐ|² + |t_b|² + 2 Re(c tₐ conj t_b). It is taken for c and for −c.
    """
    columns = list(w.T)
    mixing = [np.diag(axis).astype(complex) for axis in np.eye(3)]
    for a, b in combinations(range(3), 2):
        for c in (1, -1, 1j, -1j) if is_complex else (1, -1):
            columns.append(w[:, a] + c * w[:, b])
            entries = np.zeros((3, 3), complex)
            entries[a, b] = np.conj(c) / 4
            entries[b, a] = c / 4
            mixing.append(entries)
    return np.column_stack(columns), np.array(mixing)


class UnpairedRun:
    """The Lanczos steps for a request, with the attributes of a `LanczosRun`. Creating it is collective.

    The columns of the recurrence are the dipoles, any further starts for the tensor, and a random one. That
    reaches the lowest and the highest energy, even if they are dark.
    """

    shift = None

    def __init__(self, system: System, request: SpectrumRequest) -> None:
        pencil = system.pencil
        self._system = system
        self._request = request
        self.needs_range = not (request.sampling.broadening and request.sampling.highest)
        # Half of the steps are spent on the negative energies.
        self.most_steps = 2 * most_steps(pencil.order)
        self.stage = "unpaired lanczos"

        # The starts are scaled to a largest entry of 1. A weight s is then the strength f = ⅔ s size².
        size = float(np.abs(request.dipoles).max()) or 1.0
        self._strength_of_weight = STRENGTH_FACTOR * in_hartree(request.unit) * system.scale * size**2
        resonant, antiresonant = np.split(request.dipoles.T / size, [pencil.n])
        is_complex = pencil.dtype.kind == "c"
        w = np.vstack([resonant, antiresonant.conj()])
        w = w if is_complex else w.real
        self._mixing = None
        if request.solid and request.solid.needs_tensor:
            w, self._mixing = _tensor_starts(w, is_complex=is_complex)
            self.stage += ", for the tensor"
        starts = pencil.sliced(np.hstack([w, random_vectors(pencil.order, 1, pencil.dtype, seed=0)]))
        self.recurrence = UnpairedRecurrence(pencil, system.norm, pencil.signs * starts)

    def _lines(self, rules: list[GaussRule], sign: int) -> Lines:
        """Return the lines of the nodes of this sign. A node within the gap around zero is no line."""
        nodes = np.concatenate([rule.nodes for rule in rules])
        weights = np.concatenate([rule.weights for rule in rules])
        columns = np.repeat(np.arange(len(rules)), [len(rule.nodes) for rule in rules])
        is_line = sign * nodes >= self._system.lowest
        strengths = self._strength_of_weight * weights[is_line]
        columns = columns[is_line]

        is_of_direction = columns[:, None] == np.arange(len(self._request.dipoles))
        by_direction = np.where(is_of_direction, strengths[:, None], 0)
        tensor = None
        if self._mixing is not None:
            # The random column adds nothing.
            tensor = strengths[:, None, None] * np.vstack([self._mixing, np.zeros((1, 3, 3))])[columns]
        energies = self._system.scale * np.abs(nodes[is_line])
        return Lines(energies, by_direction.sum(axis=1), by_direction, tensor)

    def _coefficients(self, rules: list[GaussRule]) -> Coefficients:
        """Return what the bounds need of all columns but the random one, in units of ‖H‖₂."""
        norm = self._system.norm
        recurrence = self.recurrence
        betas = np.array(recurrence.betas)[:, :-1]
        scaled_rules = [
            GaussRule(nodes / norm, self._strength_of_weight * weights) for nodes, weights in rules
        ]
        return Coefficients(
            alphas=np.array(recurrence.alphas)[:, :-1] / norm,
            betas=betas[1:] / norm,
            totals=self._strength_of_weight * betas[0] ** 2,
            rules=scaled_rules[:-1],
            lowest=self._system.lowest / norm,
            growth=norm * float(np.max(recurrence.squared_lengths)),
            mixing=self._mixing,
        )

    def lines_and_error(self) -> tuple[Lines, Error]:
        """Return the lines after the steps so far, and the error of the curves that were asked for."""
        request = self._request
        rules = self.recurrence.gauss_rules()
        lines = self._lines(rules, 1)._replace(antiresonant=self._lines(rules, -1))
        if not len(lines.energies):
            return lines, Error(truncation=np.inf, rounding=0.0)
        window = Window(request.sampling.fixed_for([lines]), self._system.scale * self._system.norm)
        return lines, error_of_curves(self._coefficients(rules), lines, window, request)
