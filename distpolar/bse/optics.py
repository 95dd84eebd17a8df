"""Oscillator strengths and broadened absorption spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.excitonic.checks import finite_numbers
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.units import in_hartree
from distpolar.wording import on_command_line

LINE_SHAPES = ("lorentzian", "gaussian")
# An oscillator strength is 2ω |t|², averaged over three directions.
STRENGTH_FACTOR = 2 / 3
# Lines are summed in batches of about this many values.
BATCH_ENTRIES = 1 << 20

# The default broadening fits this many times into the lowest energy or into the range, if that gives more.
# So it is small beside the lowest energy, but visible in a plot of the whole range.
_WIDTHS_IN_LOWEST_ENERGY = 100
_WIDTHS_IN_RANGE = 300
# The default energies extend this many widths beyond the outer lines, and resolve each width by some points.
_MARGIN_WIDTHS = 10
_POINTS_PER_WIDTH = 5
# These many points give a smooth plot, and still a table of a moderate size.
_MIN_POINTS = 1001
_MAX_POINTS = 100_001
# No table can show the lines in a range of more than this many widths, and no Lanczos run resolves them.
_MOST_WIDTHS = 1e9


class Spectrum(NamedTuple):
    """A broadened spectrum. `absorption` is oscillator strength per unit of energy, at each of `energies`."""

    energies: Array
    absorption: Array
    broadening: float


class SumRule(NamedTuple):
    """The exact sum of Im t tᴴ over all lines, which is Im conj(d) dᵀ. No line lies below `lowest`."""

    total: Array
    lowest: float


class Lines(NamedTuple):
    """The lines of a spectrum before they are broadened: their energies and oscillator strengths.

    `by_direction`, where known, has a column for each direction, and these add up to `strengths`.
    With the moments t of a line along three directions, `tensor` holds ⅔ ω t tᴴ. The nodes of a quadrature
    do not keep the `sum_rule` of that tensor, so they come with it.

    The negative eigenvalues of an unpaired H have lines of their own, which are `antiresonant`. Their
    energies are the moduli.
    """

    energies: Array
    strengths: Array
    by_direction: Array | None = None
    tensor: Array | None = None
    sum_rule: SumRule | None = None
    antiresonant: Any = None


def _moments(block: DistMatrix, dipoles: Array) -> Array:
    """Return blockᵀ dipolesᵀ, with a row for each state and a column for each direction. Collective."""
    directions = len(dipoles)
    # Dividing by the largest dipole keeps the product within the range of the block's precision.
    largest = float(np.abs(dipoles).max()) or 1.0
    # Real and imaginary parts are multiplied separately, since the block may be real.
    parts = np.vstack([dipoles.real, dipoles.imag]).T / largest
    products = matvec(block.T, parts).astype(complex)
    return largest * (products[:, :directions] + 1j * products[:, directions:])


def lines_of_moments(energies: Array, hartree: float, moments: Array) -> Lines:
    """Return the lines with the transition moments t, which have a column for each direction.

    `hartree` is the unit of the energies, in Hartree.
    """
    # ⅔ ω t tᴴ = ⅔ sign(ω) (√|ω| t) (√|ω| t)ᴴ, which holds for negative energies too.
    factors = STRENGTH_FACTOR * np.sign(energies)
    amplitudes = np.sqrt(np.abs(hartree * energies))[:, None] * moments
    by_direction = factors[:, None] * np.abs(amplitudes) ** 2
    tensor = None
    if moments.shape[1] == 3:
        tensor = np.einsum("j,ja,jb->jab", factors, amplitudes, amplitudes.conj())
    return Lines(energies, by_direction.sum(axis=1), by_direction, tensor)


def _transition_moments(dipoles: Array, x: DistMatrix, y: DistMatrix | None, sign: int = 1) -> Array:
    """Return conj(d) x + sign · d y. The dipoles of an unpaired H have columns for x, and then for y."""
    n = x.shape[0]
    resonant = _moments(x, dipoles[:, :n].conj())
    if y is None:
        return resonant
    return resonant + sign * _moments(y, dipoles[:, dipoles.shape[1] - y.shape[0] :])


def lines_of(
    energies: Array, hartree: float, dipoles: Array, x: DistMatrix, y: DistMatrix | None = None
) -> Lines:
    """Return the lines of the states [x; y], with t = conj(d) x + d y for each row d of the dipoles.

    Collective. `hartree` is the unit of the energies, in Hartree.
    """
    return lines_of_moments(energies, hartree, _transition_moments(dipoles, x, y))


def rotatory_strengths(dipoles: Array, magnetic_dipoles: Array, x: DistMatrix, y: DistMatrix) -> Array:
    """Return Rosenfeld's R = Im ⟨0|μ|state⟩ · ⟨state|m|0⟩, in atomic units. Collective.

    With μ = −r and m = −L / 2 = i (r × ∇) / 2, that is −½ Re t · conj(u). Here u = conj(l) x − l y for the
    `magnetic_dipoles` l, since r × ∇ is anti-Hermitian.
    """
    electric = _transition_moments(dipoles, x, y)
    magnetic = _transition_moments(magnetic_dipoles, x, y, sign=-1)
    return -(electric * magnetic.conj()).real.sum(axis=1) / 2


def independent_lines(transition_energies: Array, unit: str | None, dipoles: Array) -> Lines:
    """Return the lines of independent particles. Each transition is a state, so x = I and y = 0."""
    resonant = dipoles[:, : len(transition_energies)]
    return lines_of_moments(transition_energies, in_hartree(unit), resonant.conj().T)


def lines_in_unit(energies: Array, strengths: Array, unit: str | None, *, assumed: str | None) -> Lines:
    """Return the lines for energies in `unit`, from strengths that took them to be in the `assumed` one.

    A strength is proportional to its energy in Hartree.
    """
    return Lines(energies, in_hartree(unit) / in_hartree(assumed) * strengths)


def line(distance: Array, line_shape: str) -> Array:
    """Return the profile of a line of area 1 that has fallen to half its height at the distance 1."""
    with np.errstate(over="ignore"):
        if line_shape == "lorentzian":
            return 1 / (math.pi * (1 + distance**2))
        return math.sqrt(math.log(2) / math.pi) * np.exp2(-(distance**2))


@dataclass(frozen=True)
class Sampling:
    """How lines are broadened, and at which energies. What is None follows from the lines.

    The energies are those of `at`, or else so many evenly spaced `points` in the `window`.
    """

    broadening: float | None = None
    window: tuple[float, float] | None = None
    line_shape: str = "lorentzian"
    at: Array | None = None
    points: int | None = None

    @classmethod
    def of(cls, broadening: float | None, at: ArrayLike | None, line_shape: str) -> Sampling:
        """Return the sampling for a caller's arguments, which are checked."""
        if line_shape not in LINE_SHAPES:
            raise InputError(f"the line shape must be lorentzian or gaussian, not {line_shape!r}")
        if broadening is not None:
            if not isinstance(broadening, Real) or not 0 < float(broadening) < math.inf:
                raise InputError(f"the broadening must be a positive number, not {broadening!r}")
            broadening = float(broadening)
        energies = None
        if at is not None:
            energies = finite_numbers(at, "the energies of the spectrum", real=True).astype(float)
        return cls(broadening=broadening, line_shape=line_shape, at=energies)

    @property
    def highest(self) -> float | None:
        """The highest energy at which the curve is wanted, if that does not depend on the lines."""
        if self.at is not None:
            return float(np.abs(self.at).max())
        if self.window is not None:
            return self.window[1]
        return None

    def width(self, energies: Array) -> float:
        """Return the broadening, or its default for the window, or else for lines at these energies."""
        if self.broadening:
            return self.broadening
        covered = np.array(self.window or energies, float)
        by_lowest = abs(covered.min()) / _WIDTHS_IN_LOWEST_ENERGY
        by_range = np.ptp(covered) / _WIDTHS_IN_RANGE
        return float(max(by_lowest, by_range))

    def require_resolvable(self, extent: float) -> None:
        """Raise `InputError` if the lines are far too narrow for the window, or else for the `extent`.

        That is the range over which the lines are expected. Energies that the caller has fixed always pass.
        """
        has_fixed_energies = self.at is not None or bool(self.window and self.points)
        if not self.broadening or has_fixed_energies:
            return
        if self.window:
            extent = self.window[1] - self.window[0]
        if extent > _MOST_WIDTHS * self.broadening:
            remedy = "a narrow --window" if on_command_line.get() else "the energies, with at="
            raise InputError(
                f"the broadening {self.broadening:.3g} is too narrow for energies that span about "
                f"{extent:.3g}, since no curve could show its lines; give a wider one, or {remedy}"
            )

    def require_resolvable_for(self, diagonal: Array, count: int | None = None) -> None:
        """Test before a solve, taking the `diagonal` of A for the energies of the lowest `count` states.

        The kernel spreads even equal entries, so the extent is taken to be their size.
        """
        lowest = np.sort(diagonal.real)[:count]
        self.require_resolvable(float(np.abs(lowest).max()) if len(lowest) > 1 else 0.0)

    def fixed_for(self, curves: Sequence[Lines]) -> Sampling:
        """Return a sampling that leaves nothing open.

        It has the width for the first curve, and evenly spaced energies that resolve and cover all curves.
        """
        width = self.width(curves[0].energies)
        if not 0 < width < math.inf:
            raise InputError(f"the broadening must be a positive number, not {width!r}")
        if self.at is not None:
            return replace(self, broadening=width)
        low, high = self.window or _window_around(curves, width)
        self.require_resolvable(high - low)
        intervals = min(_POINTS_PER_WIDTH * ((high - low) / width), _MAX_POINTS - 1)
        count = self.points or max(math.ceil(intervals) + 1, _MIN_POINTS)
        return replace(self, broadening=width, at=np.linspace(low, high, count))

    def curve(self, lines: Lines) -> Spectrum:
        """Return the absorption Σ fⱼ g(E − ωⱼ), where g is a line of area 1."""
        fixed = self.fixed_for([lines])
        points = fixed.at
        width = fixed.broadening
        assert points is not None
        assert width is not None
        centres = lines.energies.astype(float)
        strengths = lines.strengths.astype(float)
        absorption = np.zeros(points.shape)
        batch_size = max(1, BATCH_ENTRIES // points.size)
        for start in range(0, len(centres), batch_size):
            batch = slice(start, start + batch_size)
            distances = (points[..., None] - centres[batch]) / width
            absorption += line(distances, self.line_shape) @ strengths[batch]
        return Spectrum(points, absorption / width, width)


def _window_around(curves: Sequence[Lines], width: float) -> tuple[float, float]:
    """Return a window with a margin around all lines. It reaches below 0 only if a line lies there."""
    energies = np.concatenate([lines.energies for lines in curves])
    low = energies.min() - _MARGIN_WIDTHS * width
    high = energies.max() + _MARGIN_WIDTHS * width
    if energies.min() >= 0:
        low = max(0.0, low)
    return low, high


def spectrum(
    energies: ArrayLike,
    oscillator_strengths: ArrayLike,
    broadening: float | None = None,
    *,
    at: ArrayLike | None = None,
    line_shape: str = "lorentzian",
) -> Spectrum:
    """Broaden lines into the absorption Σ fⱼ g(E − ωⱼ), where g has the area 1. It needs no communication.

    Parameters
    ----------
    energies, oscillator_strengths : array_like
        ωⱼ and fⱼ, as `solve` returns them.
    broadening : float, optional
        The half width at half maximum, in the unit of the energies. The default is the larger of 1/300 of
        their range and 1/100 of the lowest.
    at : array_like, optional
        The energies E. By default they are evenly spaced, and extend ten widths beyond the outer lines.
    line_shape : {"lorentzian", "gaussian"}
        The shape of g.

    Returns
    -------
    Spectrum
        It unpacks as (energies, absorption, broadening).

    Raises
    ------
    InputError
        If there are no strengths, or an argument is not valid.

    Examples
    --------
    >>> from distpolar import bse
    >>> bse.spectrum([1.0], [1.0], 0.1, at=[1.0, 1.1]).absorption.round(3)
    array([3.183, 1.592])
    """
    if oscillator_strengths is None:
        raise InputError("a spectrum needs oscillator strengths; give dipoles to the solver")
    centres = finite_numbers(energies, "the energies", real=True).astype(float)
    strengths = finite_numbers(oscillator_strengths, "the oscillator strengths", real=True).astype(float)
    if centres.ndim != 1 or centres.shape != strengths.shape:
        raise InputError(
            f"each energy needs one strength, but their shapes are {centres.shape} and {strengths.shape}"
        )
    return Sampling.of(broadening, at, line_shape).curve(Lines(centres, strengths))
