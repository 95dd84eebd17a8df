"""From the Lanczos steps on a pencil to the lines of its spectrum, and to the error of their curve."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling, SumRule
from distpolar.bse.spectra.accuracy import Curves, Error, Steps, Window
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.bse.spectra.lanczos import GaussRule, Recurrence
from distpolar.bse.spectra.polarization import tensor_starts
from distpolar.bse.spectra.real_maps import PLUS, RealMaps, StoredMaps, real_maps
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.spectra.rounding import Growth, Rounding, Start
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.linalg.probes import norm_estimate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import Monitor
from distpolar.units import in_hartree

# The steps are about this many times the range of the energies over the broadening.
_STEPS_PER_WIDTH = 3.5
# With inverses, the steps are those of a range of this many times the top of the window.
_INVERTED_RANGE = 4
# Inverting both maps takes about as long as this many steps for each of their rows.
_STEPS_PER_INVERSE = 1 / 16
# Beyond this condition number of K₋, its inverse has lost half of the digits of double precision.
_MOST_INVERTED_CONDITION = 1e8
# The run gives up after so many steps for each row of the maps, and some more.
_MOST_STEPS_PER_ROW = 50
_MOST_EXTRA_STEPS = 1000
# The errors of forming the maps and of all steps amount to this many roundings of ‖H‖₂.
_ROUNDINGS = 4
# A short Krylov space underestimates a norm, but by less than this factor.
_NORM_MARGIN = 1.5


class System(NamedTuple):
    """The Hamiltonian H = `scale` · ΣM, for the matrix M of the pencil.

    `norm` is ‖M‖₂, and `lowest` is a lower bound on the eigenvalues of M.
    """

    pencil: Pencil
    scale: float
    norm: float
    lowest: float


def _real_columns(rows: Array, is_complex: bool) -> Array:
    """Return each row as a real column: with interleaved real and imaginary parts if `is_complex`."""
    rows = np.ascontiguousarray(rows, complex)
    return rows.view(float).T if is_complex else rows.real.T


def _inversion_shift(norm: float, order: int, sampling: Sampling) -> float | None:
    """Return the top of the window if the steps that inverses would save outweigh their cost; else None."""
    top = sampling.highest
    if not top:
        return None
    width = sampling.width(np.array([0, norm]))
    saved_steps = _STEPS_PER_WIDTH * (norm - _INVERTED_RANGE * top) / width
    return top if saved_steps > _STEPS_PER_INVERSE * order else None


def most_steps(order: int) -> int:
    """Return the steps after which a run on maps of this order gives up."""
    return _MOST_STEPS_PER_ROW * order + _MOST_EXTRA_STEPS


class _ChosenMaps(NamedTuple):
    """The maps for the steps, with the `norms` of both. If they are inverses, `shift` is in the unit of H."""

    maps: RealMaps
    norms: list[float]
    shift: float | None = None


def _chosen_maps(system: System, sampling: Sampling, monitor: Monitor) -> _ChosenMaps:
    """Return the maps, inverted if that saves time and no soft mode spoils the inverses. Collective."""
    maps = real_maps(system.pencil)
    plain_norms = [system.norm, system.norm]
    norm = system.scale * system.norm
    shift = _inversion_shift(norm, maps.order, sampling)
    if not shift or not isinstance(maps, StoredMaps):
        return _ChosenMaps(maps, plain_norms)

    monitor.show("inverting, since the spectrum is much wider than the window")
    norms = maps.invert(shift / system.scale)
    is_spoiled = system.norm * norms[PLUS] > _MOST_INVERTED_CONDITION
    plain_steps = _STEPS_PER_WIDTH * norm / sampling.width(np.array([0, norm]))
    if not system.pencil.team.any(is_spoiled) or plain_steps > most_steps(maps.order):
        return _ChosenMaps(maps, norms, shift)

    monitor.show("going on without inverses, which a soft mode makes inaccurate")
    del maps
    return _ChosenMaps(real_maps(system.pencil), plain_norms)


def _coupling_norm(pencil: Pencil) -> float:
    """Estimate ‖B‖₂. Collective."""
    if not pencil.coupled:
        return 0.0

    def times_b(vectors: Array) -> Array:
        # M [0; v] = [Bv; conj(A) v]
        z = np.vstack([np.zeros_like(vectors), vectors])
        return pencil.times_whole(z, pencil.entry_dtype)[: pencil.n]

    def times_adjoint(vectors: Array) -> Array:
        # B is symmetric.
        return conjugate(times_b(conjugate(vectors)))

    template = DistMatrix.zeros((0, 0), pencil.grid, pencil.entry_dtype)
    return norm_estimate(template, times_b, times_adjoint, pencil.n, depth=2)


class LanczosRun:
    """The Lanczos steps for a request, in the precision of the pencil's entries. Creating it is collective.

    Attributes
    ----------
    recurrence
        The caller advances it. Its columns are the dipoles, any further starts for the tensor, and any
        column for the range.
    shift
        That of `StoredMaps.invert`, in the unit of H, or None if the maps are not inverted.
    most_steps
        The limit at which the caller gives up.
    needs_range
        Whether the window or the broadening follows from the lines. A last, random column then reaches the
        lowest and the highest energy, even if they are dark.
    stage
        The name under which a checkpoint holds these steps.
    """

    def __init__(self, system: System, request: SpectrumRequest, monitor: Monitor) -> None:
        pencil = system.pencil
        sampling = request.sampling
        self._system = system
        self._request = request
        # No energy lies below this fraction of ‖H‖₂.
        self._lowest = max(system.lowest / system.norm, epsilon(float))
        self.needs_range = not (sampling.broadening and sampling.highest)

        maps, self._map_norms, self.shift = _chosen_maps(system, sampling, monitor)
        self.most_steps = most_steps(maps.order)

        rows = request.dipoles
        self._mixing = None
        self.stage = f"lanczos in {pencil.entry_dtype} with the shift {self.shift}"
        if request.solid and request.solid.needs_tensor:
            rows, self._mixing = tensor_starts(pencil, request.dipoles)
            self.stage += ", for the tensor"
        self._bright_columns = len(rows)

        # The starts are scaled to a largest entry of 1. A weight w is then the strength f = ⅔ w size².
        size = float(np.abs(rows).max()) or 1.0
        starts = _real_columns(rows, pencil.dtype.kind == "c") / size
        self._strength_of_weight = 2 / 3 * in_hartree(request.unit) * system.scale * size**2
        self._rounding = self._rounding_model()
        if self.needs_range:
            starts = np.vstack([starts.T, np.random.default_rng(0).standard_normal(maps.order)]).T
        self.recurrence = Recurrence(maps, starts)
        # The weights of a start d add up to dᵀK₋d.
        largest_sums = system.norm * self._strength_of_weight * np.sum(starts**2, axis=0)
        self._sum_errors = self._rounding.eps * largest_sums

    def _rounding_model(self) -> Rounding:
        pencil = self._system.pencil
        norm = self._system.norm
        eps = _ROUNDINGS * epsilon(pencil.entry_dtype)
        coupling = _NORM_MARGIN * _coupling_norm(pencil) / norm
        if not self.shift:
            return Rounding(eps, coupling, self._lowest, shift=0.0, inverse_norms=0.0)
        shift = self.shift / self._system.scale / norm
        inverse_norms = math.prod(norm * map_norm for map_norm in self._map_norms)
        return Rounding(eps, coupling, self._lowest, shift, inverse_norms)

    def _starts(self, rules: list[GaussRule], moments: Moments, window: Window) -> list[Start]:
        """Return the columns that have strength, with what `Rounding` has to know of them."""
        squared_lengths = np.array(self.recurrence.squared_lengths)[:, : self._bright_columns]
        # The steps take the maps in turn.
        norm_of_step = np.resize(self._map_norms, self.recurrence.steps)
        growths = norm_of_step[:, None] * squared_lengths
        means = moments.largest_means(growths, window.sample)
        starts = []
        for column, rule in enumerate(rules[: self._bright_columns]):
            growth = None
            if growths[0, column] > 0:
                growth = Growth(float(growths[:, column].sum()), float(means[column]))
            starts.append(Start(rule.nodes, rule.weights, float(self._sum_errors[column]), growth))
        return starts

    def _in_energies(self, rule: GaussRule) -> GaussRule:
        """Return a column's rule with the energies as nodes, in units of ‖H‖₂, and strengths as weights."""
        energies, weights = rule
        if self.shift:
            # The nodes are 1 / √(ω² + shift²), and the weights were multiplied by their squares.
            shift = self.shift / self._system.scale
            weights = weights / energies**2
            energies = np.sqrt(np.maximum(energies**-2.0 - shift**2, 0))
        # Rounding may have moved a soft mode to 0, where it would count as dark.
        energies = np.maximum(energies / self._system.norm, self._lowest)
        return GaussRule(energies, self._strength_of_weight * weights)

    def _lines(self, rules: list[GaussRule]) -> Lines:
        """Return the lines of all columns together, in the unit of H."""
        norm = self._system.norm
        energies = norm * np.concatenate([rule.nodes for rule in rules])
        strengths = np.concatenate([rule.weights for rule in rules])
        column_of_node = np.repeat(np.arange(len(rules)), [len(rule.nodes) for rule in rules])
        dipoles = self._request.dipoles
        is_of_direction = column_of_node[:, None] == np.arange(len(dipoles))
        by_direction = np.where(is_of_direction, strengths[:, None], 0)
        lines = Lines(self._system.scale * energies, by_direction.sum(axis=1), by_direction)
        if self._mixing is None:
            return lines

        # Each node adds Re C + i Im C / ω. The column for the range has C = 0.
        mixing = np.vstack([self._mixing, np.zeros((1, 3, 3))])[column_of_node]
        mixing.imag /= energies[:, None, None]
        sum_rule = None
        if self._system.pencil.dtype.kind == "c":
            sum_rule = SumRule((dipoles.conj() @ dipoles.T).imag, self._system.scale * norm * self._lowest)
        return lines._replace(tensor=strengths[:, None, None] * mixing, sum_rule=sum_rule)

    def _moments(self) -> Moments:
        """Return the coefficients of the recurrence, with energies in units of ‖H‖₂."""
        norm = self._system.norm
        gammas = np.array(self.recurrence.norms)[:, : self._bright_columns]
        totals = self._strength_of_weight * gammas[0] ** 2
        mixing = None
        if self._mixing is not None:
            mixing = self._mixing.real + 1j * self._mixing.imag / norm
        if not self.shift:
            return Moments(gammas[1:] / norm, totals, self._lowest, None, mixing)
        # The γ of the inverted maps have the unit of 1 / energy.
        return Moments(gammas[1:] * norm, totals * norm**2, self._lowest, self._rounding.shift, mixing)

    def lines_and_error(self) -> tuple[Lines, Error]:
        """Return the lines after the steps so far, and the error of the curves that were asked for."""
        request = self._request
        rules = [self._in_energies(rule) for rule in self.recurrence.gauss_rules()]
        lines = self._lines(rules)
        moments = self._moments()
        window = Window(request.sampling.fixed_for([lines]), self._system.scale * self._system.norm)
        steps = Steps(lines, self._starts(rules, moments, window), moments, self._rounding)
        return lines, Curves(request.solid, request.unit).error(steps, window)
