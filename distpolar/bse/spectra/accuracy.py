"""The error of the wanted curves, relative to their peaks: from truncation, and from rounding.

The truncation error is that of ending the Lanczos steps, and `error_bounds` bounds it. The allowance for
rounding follows from the first-order model in `rounding`.
Both are computed with energies in units of ‖H‖₂.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import STRENGTH_FACTOR, Lines, Sampling
from distpolar.bse.spectra.dielectric import Solid, loss_function
from distpolar.bse.spectra.error_bounds import Moments, Response, ResponseErrors
from distpolar.bse.spectra.rounding import Rounding, Start
from distpolar.kernels.arrays import Array, epsilon
from distpolar.units import in_hartree

# A Gaussian curve has no peak in a window without lines. Its peak counts as at least this fraction of that of
# the Lorentzian curve, whose tails reach every window.
EMPTY_WINDOW = 0.01
# At x widths from its centre, a Gaussian line has the slope 2 ln 2 · x G(x). That is at most this many times
# a Gaussian line that is √2 times as wide.
_GAUSSIAN_STEEPNESS = 2 * math.sqrt(2 * math.log(2) / math.e)
# Rounding also mixes distant lines into a window. This many times the Lorentzian allowance stands for that.
_GAUSSIAN_TAILS = 2
# The growth of the Lanczos vectors varies slowly with the energy, so that about this many points suffice.
_POINTS_FOR_GROWTH = 64


class StaticErrors(NamedTuple):
    """The errors of the entries of χ at ω = 0, from truncation and from rounding."""

    truncation: Array | float = 0.0
    rounding: Array | float = 0.0


class Error(NamedTuple):
    """The error of the wanted curves, relative to their computed peaks.

    `truncation` is a bound, and `rounding` a first-order allowance. Neither covers the `static` ε.
    """

    truncation: float
    rounding: float
    static: StaticErrors = StaticErrors()

    @property
    def total(self) -> float:
        """The sum of both parts, relative to the true peak, which may be lower by the error."""
        both = self.truncation + self.rounding
        return both / (1 - both) if both < 1 else math.inf


class Steps(NamedTuple):
    """What the steps so far have given. The `starts` are those of the `moments`, with the dipoles first."""

    lines: Lines
    starts: list[Start]
    moments: Moments
    rounding: Rounding


class Window(NamedTuple):
    """The points and the width of the curves, which `sampling` fixes. `norm` is ‖H‖₂ in the input's unit."""

    sampling: Sampling
    norm: float

    @property
    def energies(self) -> Array:
        """The points E, in units of ‖H‖₂."""
        assert self.sampling.at is not None
        return self.sampling.at / self.norm

    @property
    def width(self) -> float:
        """The broadening η, in units of ‖H‖₂."""
        assert self.sampling.broadening is not None
        return self.sampling.broadening / self.norm

    @property
    def z(self) -> Array:
        """The points E + iη, in the input's unit."""
        assert self.sampling.at is not None
        assert self.sampling.broadening is not None
        return self.sampling.at.ravel() + 1j * self.sampling.broadening

    @property
    def mirrored_z(self) -> Array:
        """The points |E| + iη, in units of ‖H‖₂. Their bounds hold for −E too."""
        return np.abs(self.energies.ravel()) + 1j * self.width

    @property
    def sample(self) -> Array:
        """Some of `mirrored_z`, evenly spread among them."""
        z = np.sort(self.mirrored_z)
        places = np.linspace(0, len(z) - 1, min(len(z), _POINTS_FOR_GROWTH))
        return z[places.astype(int)]

    def peak(self, lines: Lines, line_shape: str, widening: float = 1) -> float:
        """The largest absorption of these lines, as strength per ‖H‖₂."""
        assert self.sampling.broadening is not None
        sampling = replace(
            self.sampling, line_shape=line_shape, broadening=widening * self.sampling.broadening
        )
        return self.norm * float(sampling.curve(lines).absorption.max())


def relative_error(solid: Solid, chi: Array, errors: ResponseErrors, chi_over_r: float) -> float:
    """What these errors of R do to ε and any loss function, relative to their peaks."""
    diagonal = solid.diagonal(solid.epsilon(chi))
    # Adding 1 to a small χ costs one rounding of 1.
    of_entries = solid.amplification(chi) * chi_over_r * errors.entries + epsilon(float)
    of_epsilon = float(of_entries.max() / (np.abs(diagonal - 1).max() or 1))
    if not solid.loss:
        return of_epsilon

    # A field mixes all entries of χ into the diagonal of ε.
    of_diagonal = chi_over_r * errors.diagonal if solid.field is None else of_entries
    # The loss function −Im 1/ε changes by up to |δε| / |ε|².
    changes_of_loss = of_diagonal / np.abs(diagonal).min(axis=1) ** 2
    of_loss = float(changes_of_loss.max() / (np.abs(loss_function(diagonal)).max() or 1))
    return max(of_epsilon, of_loss)


def _directions(steps: Steps) -> list[Start]:
    """Return the starts that are dipoles."""
    assert steps.lines.by_direction is not None
    return steps.starts[: steps.lines.by_direction.shape[1]]


def _changes_of_lines(steps: Steps, window: Window) -> Lines:
    """Return lines whose Lorentzian curve is the allowance for what rounding does to the single lines."""
    starts = _directions(steps)
    energies = window.norm * np.concatenate([start.energies for start in starts])
    changes = [steps.rounding.absorption_changes(start, window.energies, window.width) for start in starts]
    return Lines(energies, np.concatenate(changes))


def _evaluation_error(steps: Steps) -> float:
    """The relative error of computing the quadrature from the steps, which is done in double precision."""
    return len(steps.moments.norms) * epsilon(float)


def _absorption_allowance(steps: Steps, window: Window, peak: float) -> float:
    """The allowance for rounding in the Lorentzian absorption, relative to its `peak`."""
    from_lines = window.peak(_changes_of_lines(steps, window), "lorentzian") / peak
    from_sum = sum(start.sum_error for start in _directions(steps)) / float(steps.lines.strengths.sum())
    return from_lines + from_sum + _evaluation_error(steps)


def _gaussian_error(steps: Steps, window: Window, lorentzian_peak: float) -> Error:
    """The error of the Gaussian absorption."""
    peak = max(window.peak(steps.lines, "gaussian"), EMPTY_WINDOW * lorentzian_peak)
    truncation = steps.moments.of_gaussians(window.energies, window.width)
    changes = _changes_of_lines(steps, window)
    of_slopes = _GAUSSIAN_STEEPNESS * window.peak(changes, "gaussian", widening=math.sqrt(2))
    of_tails = _GAUSSIAN_TAILS * lorentzian_peak * _absorption_allowance(steps, window, lorentzian_peak)
    return Error(truncation / peak, max(of_slopes, of_tails) / peak)


class Curves(NamedTuple):
    """The curves that are wanted: the absorption and, with a `solid`, ε."""

    solid: Solid | None
    unit: str | None

    def _with_epsilon(self, steps: Steps, window: Window, peak: float) -> Error:
        """The error of the Lorentzian absorption, which has this `peak`, or that of ε if it is larger."""
        solid = self.solid
        assert solid is not None
        moments = steps.moments
        response = Response(
            window.mirrored_z, moments.lowest, moments.mixing, resonant_only=solid.resonant_only
        )
        of_absorption, bounds_of_g = moments.of_poles(window.mirrored_z, response.zeta)
        bounds = response.from_truncation(bounds_of_g)
        allowances_of_g = [steps.rounding.errors_of_g(start, response.zeta) for start in steps.starts]
        allowances = response.from_rounding(np.column_stack(allowances_of_g))

        # χ is this multiple of the sum R that `ResponseErrors` defines.
        chi_over_r = solid.factor / STRENGTH_FACTOR / (window.norm * in_hartree(self.unit)) ** 2
        chi = solid.response(steps.lines, window.z, self.unit)
        epsilon_truncation = relative_error(solid, chi, bounds, chi_over_r)
        epsilon_allowance = relative_error(solid, chi, allowances, chi_over_r) + _evaluation_error(steps)
        truncation = max(of_absorption / peak, epsilon_truncation)
        rounding = max(_absorption_allowance(steps, window, peak), epsilon_allowance)
        static = StaticErrors(chi_over_r * bounds.static, chi_over_r * allowances.static)

        # A field is refused for what χ(0) shows. If that may be due to its errors, they count in full.
        excess = solid.excess_along_field(steps.lines, self.unit)
        largest_truncation = np.max(static.truncation)
        largest_rounding = np.max(static.rounding)
        if 0 < excess <= largest_truncation + largest_rounding:
            truncation = max(truncation, largest_truncation / excess)
            rounding = max(rounding, largest_rounding / excess)
        return Error(float(truncation), float(rounding), static)

    def error(self, steps: Steps, window: Window) -> Error:
        """The error of the curves that the steps give."""
        peak = window.peak(steps.lines, "lorentzian")
        if peak == 0:
            return Error(truncation=0, rounding=0)

        if window.sampling.line_shape == "gaussian":
            return _gaussian_error(steps, window, peak)

        if self.solid is not None:
            return self._with_epsilon(steps, window, peak)

        bound, _ = steps.moments.of_poles(window.mirrored_z, further_points=np.empty(0))
        return Error(bound / peak, _absorption_allowance(steps, window, peak))
