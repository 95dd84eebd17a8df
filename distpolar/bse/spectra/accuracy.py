"""The error of the wanted curves, relative to their peaks: from truncation, and from rounding."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Solid
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.kernels.arrays import Array, epsilon
from distpolar.units import in_hartree

# A Gaussian curve has no peak in a window without lines. Its peak counts as at least this fraction of that of
# the Lorentzian curve, whose tails reach every window.
_EMPTY_WINDOW = 0.01


class Error(NamedTuple):
    """`truncation` is a bound relative to the computed peak, and `rounding` a first-order allowance."""

    truncation: float
    rounding: float

    @property
    def total(self) -> float:
        """Relative to the true peak, which may be lower by the error."""
        both = self.truncation + self.rounding
        return both / (1 - both) if both < 1 else math.inf


@dataclass(frozen=True)
class Rounding:
    """How far errors of `eps` ‖H‖₂ in ΣH move the lines. Energies are in units of ‖H‖₂.

    `coupling` is ‖B‖₂, and `inverse_norms` the product of the norms of the inverted maps, if any. `weight` is
    the error of the total strength.
    """

    eps: float
    coupling: float
    inverse_norms: float
    weight: float

    def relative_changes(self, moments: Moments, energies: Array, window: Array, width: float) -> Array:
        """The relative change of each line's contribution to the window."""
        resolved = np.maximum(energies, width)
        # A line moves by eps (‖x‖² + ‖y‖²). That sum is at most 1 / ω, and at most ω / λ_min(ΣH). A weak
        # coupling bounds it too, since ‖y‖ ≤ ‖B‖ ‖x‖ / ω.
        ratios = np.minimum(self.coupling / resolved, 1 - epsilon(float)) ** 2
        sums = np.minimum(np.minimum(1 / resolved, resolved / moments.lowest), (1 + ratios) / (1 - ratios))
        moves = self.eps * np.maximum(sums, 1)
        if moments.shift is not None:
            moves += self.eps * self.inverse_norms * (energies**2 + moments.shift**2) ** 2 / (2 * resolved)
        distances = np.abs(energies - np.clip(energies, window.min(), window.max()))
        return np.minimum(moves / np.maximum(width, distances / 2), 1)


class Curves(NamedTuple):
    """The absorption and, with a `solid`, ε."""

    sampling: Sampling
    solid: Solid | None
    unit: str | None

    def _largest_susceptibility(self, lines: Lines, fixed: Sampling) -> float:
        assert self.solid is not None
        return float(np.abs(self.solid.dielectric(lines, fixed, self.unit).epsilon - 1).max())

    def error(self, lines: Lines, moments: Moments, rounding: Rounding, norm: float) -> Error:
        fixed = self.sampling.fixed_for([lines])
        assert fixed.at is not None
        assert fixed.broadening is not None
        window, width = fixed.at / norm, fixed.broadening / norm
        lorentzian = replace(fixed, line_shape="lorentzian")
        if not (peak := norm * float(lorentzian.curve(lines).absorption.max())):
            return Error(0, 0)
        changes = rounding.relative_changes(moments, lines.energies / norm, window, width)
        moved = norm * float(
            lorentzian.curve(Lines(lines.energies, changes * lines.strengths)).absorption.max()
        )
        allowance = moved / peak + rounding.weight / float(lines.strengths.sum())
        if fixed.line_shape == "gaussian":
            scale = max(norm * float(fixed.curve(lines).absorption.max()), _EMPTY_WINDOW * peak)
            return Error(moments.of_gaussians(window, width) / scale, 2 * allowance * peak / scale)
        of_curve, of_g, of_antiresonant = moments.of_poles(window, width)
        if self.solid is None:
            return Error(of_curve / peak, allowance)
        of_sums, largest = 2 * of_g, self._largest_susceptibility(lines, fixed) or 1
        if self.solid.resonant_only:
            # A line's resonant term has the factor 1 / ω, so a soft mode magnifies the error of its energy.
            assert lines.by_direction is not None
            changes = rounding.relative_changes(moments, lines.energies / norm, np.zeros(1), moments.lowest)
            changed = lines._replace(by_direction=changes[:, None] * lines.by_direction)
            allowance += self._largest_susceptibility(changed, fixed) / largest
            of_sums += of_antiresonant
        of_epsilon = 1.5 * self.solid.factor * float(of_sums.max()) / (norm * in_hartree(self.unit)) ** 2
        return Error(max(of_curve / peak, of_epsilon / largest), allowance)
