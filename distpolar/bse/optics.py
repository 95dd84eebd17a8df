"""Oscillator strengths and broadened absorption spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.excitonic.checks import finite_numbers
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.units import in_hartree

LINE_SHAPES = ("lorentzian", "gaussian")
_POINTS_PER_WIDTH = 5
_MIN_POINTS, _MAX_POINTS = 1001, 100_001
# Lines are summed in batches of about this many values.
BATCH_ENTRIES = 1 << 20


def _moments(block: DistMatrix, dipoles: Array) -> Array:
    """blockᵀ dipolesᵀ. Real and imaginary parts are multiplied separately, since the block may be real."""
    size = float(np.abs(dipoles).max()) or 1.0
    parts = matvec(block.T, np.vstack([dipoles.real, dipoles.imag]).T / size).astype(complex)
    return size * (parts[:, : len(dipoles)] + 1j * parts[:, len(dipoles) :])


class Spectrum(NamedTuple):
    """`absorption` is oscillator strength per unit of energy, at each of `energies`."""

    energies: Array
    absorption: Array
    broadening: float


class Lines(NamedTuple):
    """`by_direction`, where known, has a column for each direction, and these add up to `strengths`.

    With the moments t of a line along three directions, `tensor` holds ⅔ ω t tᴴ.
    """

    energies: Array
    strengths: Array
    by_direction: Array | None = None
    tensor: Array | None = None


def lines_of_moments(energies: Array, hartree: float, moments: Array) -> Lines:
    """`moments` has a column for each direction. `hartree` is the unit of the energies, in Hartree."""
    signs, amplitudes = 2 / 3 * np.sign(energies), np.sqrt(np.abs(hartree * energies))[:, None] * moments
    by_direction, tensor = signs[:, None] * np.abs(amplitudes) ** 2, None
    if moments.shape[1] == 3:
        tensor = np.einsum("j,ja,jb->jab", signs, amplitudes, amplitudes.conj())
    return Lines(energies, by_direction.sum(axis=1), by_direction, tensor)


def lines_of(
    energies: Array, hartree: float, dipoles: Array, x: DistMatrix, y: DistMatrix | None = None
) -> Lines:
    """With the strengths ⅔ ω |conj(d) x + d y|² for each row d of the dipoles. Collective."""
    moments = _moments(x, dipoles.conj()) + (0 if y is None else _moments(y, dipoles))
    return lines_of_moments(energies, hartree, moments)


def independent_lines(transition_energies: Array, unit: str | None, dipoles: Array) -> Lines:
    """Return the lines of independent particles. Each transition is a state, so x = I and y = 0."""
    return lines_of_moments(transition_energies, in_hartree(unit), dipoles.conj().T)


def lines_in_unit(energies: Array, strengths: Array, unit: str | None, *, assumed: str | None) -> Lines:
    """Return the lines for energies in `unit`, from strengths that took them to be in the `assumed` one.

    A strength is proportional to its energy in Hartree.
    """
    return Lines(energies, in_hartree(unit) / in_hartree(assumed) * strengths)


def line(distance: Array, line_shape: str) -> Array:
    """A line of area 1 that has fallen to half its height at the distance 1."""
    with np.errstate(over="ignore"):
        if line_shape == "lorentzian":
            return 1 / (math.pi * (1 + distance**2))
        return math.sqrt(math.log(2) / math.pi) * np.exp2(-(distance**2))


@dataclass(frozen=True)
class Sampling:
    """How lines are broadened, and at which energies. What is None follows from the lines."""

    broadening: float | None = None
    window: tuple[float, float] | None = None
    line_shape: str = "lorentzian"
    at: Array | None = None
    points: int | None = None

    @classmethod
    def of(cls, broadening: float | None, at: ArrayLike | None, line_shape: str) -> Sampling:
        """From a caller's arguments, which are checked."""
        if line_shape not in LINE_SHAPES:
            raise InputError(f"the line shape must be lorentzian or gaussian, not {line_shape!r}")
        if broadening is not None and not (isinstance(broadening, Real) and 0 < float(broadening) < math.inf):
            raise InputError(f"the broadening must be a positive number, not {broadening!r}")
        points = (
            None
            if at is None
            else finite_numbers(at, "the energies of the spectrum", real=True).astype(float)
        )
        return cls(broadening and float(broadening), None, line_shape, points)

    @property
    def highest(self) -> float | None:
        """The highest energy at which the curve is wanted, if that does not depend on the lines."""
        return float(np.abs(self.at).max()) if self.at is not None else self.window and self.window[1]

    def width(self, energies: Array) -> float:
        """The default is small relative to the lowest energy, but visible in a plot of the whole range."""
        ends = np.array(self.window or energies, float)
        return self.broadening or float(max(abs(ends.min()) / 100, np.ptp(ends) / 300))

    def fixed_for(self, curves: Sequence[Lines]) -> Sampling:
        """With the width for the first curve, and evenly spaced energies that resolve and cover all."""
        width, everything = self.width(curves[0].energies), np.concatenate([c.energies for c in curves])
        if not 0 < width < math.inf:
            raise InputError(f"the broadening must be a positive number, not {width!r}")
        if self.at is not None:
            return replace(self, broadening=width)
        low, high = self.window or (everything.min() - 10 * width, everything.max() + 10 * width)
        if not self.window and everything.min() >= 0:
            low = max(0.0, low)
        needed = min(_POINTS_PER_WIDTH * ((high - low) / width), _MAX_POINTS - 1)
        count = self.points or max(math.ceil(needed) + 1, _MIN_POINTS)
        return replace(self, broadening=width, at=np.linspace(low, high, count))

    def curve(self, lines: Lines) -> Spectrum:
        fixed, (centres, weights) = self.fixed_for([lines]), (x.astype(float) for x in lines[:2])
        points, width = fixed.at, fixed.broadening
        assert points is not None
        assert width is not None
        absorption, batch = np.zeros(points.shape), max(1, BATCH_ENTRIES // points.size)
        for start in range(0, len(centres), batch):
            j = slice(start, start + batch)
            absorption += line((points[..., None] - centres[j]) / width, self.line_shape) @ weights[j]
        return Spectrum(points, absorption / width, width)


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
    weights = finite_numbers(oscillator_strengths, "the oscillator strengths", real=True).astype(float)
    if centres.ndim != 1 or centres.shape != weights.shape:
        raise InputError(
            f"each energy needs one strength, but their shapes are {centres.shape} and {weights.shape}"
        )
    return Sampling.of(broadening, at, line_shape).curve(Lines(centres, weights))
