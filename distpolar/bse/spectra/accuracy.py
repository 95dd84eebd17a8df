"""The error of the wanted curves, relative to their peaks: from truncation, and from rounding."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import Lines, Sampling
from distpolar.bse.spectra.dielectric import Solid, loss_function
from distpolar.bse.spectra.error_bounds import Moments
from distpolar.kernels.arrays import Array, epsilon
from distpolar.units import in_hartree

# A Gaussian curve has no peak in a window without lines. Its peak counts as at least this fraction of that of
# the Lorentzian curve, whose tails reach every window.
_EMPTY_WINDOW = 0.01


class Error(NamedTuple):
    """`truncation` is a bound relative to the computed peak, and `rounding` a first-order allowance.

    `static` bounds the relative error of ε − 1 at ω = 0.
    """

    truncation: float
    rounding: float
    static: float = 0.0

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

    def moves(self, moments: Moments, energies: Array, width: float) -> Array:
        resolved = np.maximum(energies, width)
        # A line moves by eps (‖x‖² + ‖y‖²). That sum is at most 1 / ω, and at most ω / λ_min(ΣH). A weak
        # coupling bounds it too, since ‖y‖ ≤ ‖B‖ ‖x‖ / ω.
        ratios = np.minimum(self.coupling / resolved, 1 - epsilon(float)) ** 2
        sums = np.minimum(np.minimum(1 / resolved, resolved / moments.lowest), (1 + ratios) / (1 - ratios))
        moves = self.eps * np.maximum(sums, 1)
        if moments.shift is not None:
            moves += self.eps * self.inverse_norms * (energies**2 + moments.shift**2) ** 2 / (2 * resolved)
        return moves

    def relative_changes(self, moments: Moments, energies: Array, window: Array, width: float) -> Array:
        """The relative change of each line's contribution to the window."""
        distances = np.abs(energies - np.clip(energies, window.min(), window.max()))
        return np.minimum(self.moves(moments, energies, width) / np.maximum(width, distances / 2), 1)


class Curves(NamedTuple):
    """The absorption and, with a `solid`, ε."""

    sampling: Sampling
    solid: Solid | None
    unit: str | None

    def _sensitivity(self, lines: Lines, z: Array) -> Array:
        """At each z, what an error of 1 in χ would do to the wanted curves, relative to their peaks."""
        assert self.solid is not None
        chi = self.solid.response(lines, z, self.unit)
        epsilon = self.solid.epsilon(chi)
        diagonal = self.solid.diagonal(epsilon)
        sensitivity = np.full(len(z), 1 / (np.abs(diagonal - 1).max() or 1))
        if self.solid.loss:
            peak = np.abs(loss_function(diagonal)).max() or 1
            sensitivity = np.maximum(sensitivity, 1 / (peak * np.abs(diagonal).min(axis=1) ** 2))
        return sensitivity * self.solid.amplification(chi)

    def _of_epsilon(
        self, lines: Lines, moments: Moments, rounding: Rounding, norm: float, fixed: Sampling, peak: float
    ) -> Error:
        """With the truncation of the absorption, which has this `peak`, but without its allowance."""
        solid, energies = self.solid, lines.energies / norm
        assert solid is not None
        assert fixed.at is not None
        assert fixed.broadening is not None
        z, width = fixed.at.ravel() + 1j * fixed.broadening, fixed.broadening / norm
        of_curve, of_sums, at_zero = moments.of_poles(fixed.at / norm, width, solid.resonant_only)
        sensitivity = self._sensitivity(lines, z)
        to_chi = 1.5 * solid.factor / (norm * in_hartree(self.unit)) ** 2
        sizes = lines.strengths if lines.tensor is None else np.abs(lines.tensor).max(axis=(1, 2))
        allowance = 0.0
        if solid.needs_tensor or solid.loss:
            # A line that moves changes χ by its residue times the move over |ω − z|², which is a Lorentzian.
            slopes = rounding.moves(moments, energies, width) * sizes / np.maximum(energies, width)
            shifted = math.pi * norm / width * fixed.curve(Lines(lines.energies, slopes)).absorption.ravel()
            allowance += float((sensitivity * to_chi * shifted).max())
        if solid.resonant_only:
            # A line's resonant term has the factor 1 / ω, so a soft mode magnifies the error of its energy.
            changes = sizes * rounding.relative_changes(moments, energies, np.zeros(1), moments.lowest)
            changed = Lines(lines.energies, changes, changes[:, None])
            of_changes = Solid(solid.volume, solid.kpoints, True).response(changed, z, self.unit)[:, 0]
            allowance += float((sensitivity * np.abs(of_changes)).max())
        static = self._replace(solid=replace(solid, loss=False))._sensitivity(lines, np.zeros(1))
        truncation = max(of_curve / peak, float((sensitivity * to_chi * of_sums).max()))
        return Error(truncation, allowance, to_chi * at_zero * static.item())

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
        if self.solid is None:
            return Error(moments.of_poles(window, width)[0] / peak, allowance)
        error = self._of_epsilon(lines, moments, rounding, norm, fixed, peak)
        return error._replace(rounding=allowance + error.rounding)
