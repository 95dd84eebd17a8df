"""Showing that no state of a window is missing, and bounding the errors of its energies.

The states within r of the centre c are the eigenvalues of T = (M − cΣ)⁻¹Σ with |θ| ≥ 1 / r. Let P project the
known vectors out, in the inner product of M. The claim is that PTP has no eigenvalue of a modulus above a
`level`. Its others should lie within ±`bound`.

For the Chebyshev polynomial C of any degree, p(θ) = C(θ / bound) / C(level / bound) has |p| ≥ 1 beyond the
level. So if PTP has a unit eigenvector u there, p(PTP) g is at least as long as uᴴMg, for any g. For a
Gaussian g, that is a normal number of the variance ‖Mu‖², which is at least the lowest eigenvalue λ of M.
So all lengths fall below δ√λ only by a chance of (0.8 δ)⁸ for eight real vectors, or δ⁸ for four complex
ones. A wrong `bound` costs steps, but cannot make the test pass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpolar.bse.definiteness import SMALL_LENGTH, gaussian_vectors
from distpolar.bse.verification.certificate import shifted_matrix, states_below
from distpolar.bse.verification.checks import LARGEST_RELATIVE_ERROR, squared_lengths
from distpolar.errors import VerificationError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.pencil import Pencil
from distpolar.excitonic.unpaired import StoredH
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.probes import Operator, solve_triangular
from distpolar.linalg.tall import dots, panel_spans
from distpolar.matrix.paired import Blocks

_FIRST_SEED = 200
# The filter is measured once it has reached this share of the steps that its bound asks for. It is given up
# after this multiple of them.
_FIRST_SHARE = 0.6
_LAST_SHARE = 1.5
# This factor covers the terms of second order, and this many roundings may go unseen in a residual.
_SECOND_ORDER_MARGIN = 1.05
_UNSEEN_ROUNDINGS = 4
# Every rank holds so many residuals whole, to solve for them.
_WHOLE_VECTORS = 64


class Filter(NamedTuple):
    """The test of a claim with this `level` and `bound`. No eigenvalue of M lies below `gap`."""

    pencil: Pencil
    gap: float
    level: float
    bound: float

    @property
    def _short_length(self) -> float:
        return SMALL_LENGTH * math.sqrt(self.gap)

    @property
    def steps(self) -> float:
        """The degree at which the test passes if the bound holds."""
        if not self.level > self.bound:
            return math.inf
        # A Gaussian vector has the squared length tr M.
        length = math.sqrt(self.pencil.order * self.pencil.whole_diagonal.mean())
        return math.acosh(length / self._short_length) / math.acosh(self.level / self.bound)

    def missed_directions(
        self, inverse: Operator, project_out: Callable[[Array], object], earlier_tests: int
    ) -> Array | None:
        """Return None if the claim holds, and else vectors that lead to what is missing. Collective.

        `project_out` applies P in place. The vectors differ from those of the `earlier_tests`.
        """
        pencil = self.pencil
        current = gaussian_vectors(pencil, _FIRST_SEED + earlier_tests)
        project_out(current)
        previous = np.zeros_like(current)
        # This is C(level / bound) of the degree before, over that of the present one.
        ratio = 0.0
        for degree in range(1, math.ceil(_LAST_SHARE * self.steps) + 1):
            image = inverse(current)
            # One projection would leave ε times the largest known θ, which the next step multiplies again.
            project_out(image)
            project_out(image)

            # C₁(x) = x, and then Cₖ₊₁(x) = 2x Cₖ(x) − Cₖ₋₁(x)
            factor = (1 if degree == 1 else 2) / self.bound
            next_ratio = 1 / (factor * self.level - ratio)
            following = next_ratio * (factor * image - ratio * previous)
            previous = current
            current = following
            ratio = next_ratio
            if degree < _FIRST_SHARE * self.steps:
                continue
            squares = dots(pencil.team, current, pencil.times(current))
            if (squares <= self._short_length**2).all():
                return None
        return current


def _energy_error(weighted_squares: Array, energies: Array, lengths_squared: Array, norm: float) -> float:
    """Bound the relative errors of the energies, from rᴴM⁻¹r for each residual r. See `all_pairs`."""
    one_rounding = epsilon(float) * norm * lengths_squared / energies
    frobenius_norm = math.sqrt((weighted_squares / energies).sum())
    error = _SECOND_ORDER_MARGIN * frobenius_norm + _UNSEEN_ROUNDINGS * float(one_rounding.max(initial=0))
    if not error <= LARGEST_RELATIVE_ERROR:
        raise VerificationError(
            f"the result failed verification: the relative error of an energy may be {error:.1e}, above the "
            f"tolerance of {LARGEST_RELATIVE_ERROR:.1e}"
        )
    return error


def _residuals(pencil: Pencil, z: Array, energies: Array) -> Array:
    return pencil.times(z) - pencil.signs * z * energies


def energy_error_by_gap(pencil: Pencil, norm: float, gap: float, z: Array, energies: Array) -> float:
    """Bound the relative errors of the energies, if no eigenvalue of M lies below `gap`. Collective."""
    residuals = _residuals(pencil, z, energies)
    weighted_squares = dots(pencil.team, residuals, residuals) / gap
    return _energy_error(weighted_squares, energies, dots(pencil.team, z, z), norm)


def energy_error_by_factorization(h: StoredH, norm: float, v: Blocks, energies: Array) -> float:
    """Do the same by M = LLᴴ. Raises `NotDefiniteError` unless M is definite. Collective."""
    pencil = DensePencil(h)
    factor = cholesky(shifted_matrix(h, 0))
    z = pencil.from_blocks(v)
    weighted_squares = np.zeros(len(energies))
    for span in panel_spans(len(energies), _WHOLE_VECTORS):
        residuals = pencil.gathered(_residuals(pencil, z[:, span], energies[span]))
        weighted_squares[span] = np.linalg.norm(solve_triangular(factor, residuals, lower=True), axis=0) ** 2
    return _energy_error(pencil.team.max(weighted_squares), energies, squared_lengths(v), norm)


def _clear_of(energies: Array, margins: Array, end: float) -> float:
    """Return the first number from `end` on that is not within its margin of any ascending energy."""
    for energy, margin in zip(energies, margins, strict=True):
        if abs(end - energy) <= margin:
            end = energy + margin
    return end


def require_counts(
    h: StoredH, between: tuple[float, float], energies: Array, error: float, skipped: int
) -> None:
    """Check by two factorizations that these are all the states of a window, after so many `skipped` ones.

    An end that lies within the relative `error` of an energy is moved inward past it. Collective.
    """
    low, high = between
    margins = 2 * error * energies
    inner_low = _clear_of(energies, margins, low)
    inner_high = -_clear_of(-energies[::-1], margins[::-1], -high)
    for name, end in (("lower", inner_low), ("upper", inner_high)):
        claimed = skipped + int((energies < end).sum())
        counted = states_below(h, end) if end > 0 else 0
        if counted != claimed:
            raise VerificationError(
                f"the result failed verification: by its numbers, {claimed} states lie below the {name} end "
                f"of its window, but there are {counted}"
            )
