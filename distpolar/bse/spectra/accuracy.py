"""The error of the wanted curves, relative to their peaks: from truncation, and from rounding.

The truncation error is that of ending the Lanczos steps, and `error_bounds` bounds it. The allowance for
rounding estimates, to first order, how far each line may have moved and what that does to the curves.
Both are computed with energies in units of ‖H‖₂.
"""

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
# Moving a Gaussian line changes it by up to about this many times the allowance for a Lorentzian line.
_GAUSSIAN_STEEPNESS = 2
# A line has the strength s = ⅔ ω |t|², so its residue |t|² in χ is this multiple of s / ω.
_RESIDUE_FACTOR = 3 / 2


class Error(NamedTuple):
    """The error of the wanted curves, relative to their computed peaks.

    `truncation` is a bound, and `rounding` a first-order allowance. `static` bounds the relative error of
    ε − 1 at ω = 0.
    """

    truncation: float
    rounding: float
    static: float = 0.0

    @property
    def total(self) -> float:
        """The sum of both parts, relative to the true peak, which may be lower by the error."""
        both = self.truncation + self.rounding
        return both / (1 - both) if both < 1 else math.inf


@dataclass(frozen=True)
class Rounding:
    """A model of how far errors of `eps` ‖H‖₂ in ΣH move the lines. Energies are in units of ‖H‖₂.

    `coupling` is ‖B‖₂, and `inverse_norms` the product of the norms of the inverted maps, if any. `weight` is
    the error of the total strength.
    """

    eps: float
    coupling: float
    inverse_norms: float
    weight: float

    def _conditions(self, energies: Array, lowest: float) -> Array:
        """Bound the condition number ‖x‖² + ‖y‖² of each energy. `lowest` is at most λ_min(ΣH)."""
        # It is at most ‖H‖₂ / ω, and at most ω / λ_min(ΣH).
        by_norm = 1 / energies
        by_gap = energies / lowest
        # It equals (1 + r) / (1 − r) for r = ‖y‖² / ‖x‖², and ‖y‖ ≤ ‖B‖ ‖x‖ / ω. A weak coupling bounds that.
        r = np.minimum(self.coupling / energies, 1 - epsilon(float)) ** 2
        by_coupling = (1 + r) / (1 - r)
        smallest = np.minimum(np.minimum(by_norm, by_gap), by_coupling)
        return np.maximum(smallest, 1)

    def moves(self, moments: Moments, energies: Array, width: float) -> Array:
        """How far each line may have moved: by `eps` times its condition number, and more with inverses."""
        # The curve does not resolve energies below the width.
        resolved = np.maximum(energies, width)
        moves = self.eps * self._conditions(resolved, moments.lowest)
        if moments.shift is not None:
            # The steps find μ = 1 / (ω² + shift²), and δω = δμ (ω² + shift²)² / (2ω).
            error_of_mu = self.eps * self.inverse_norms
            moves += error_of_mu * (energies**2 + moments.shift**2) ** 2 / (2 * resolved)
        return moves

    def relative_changes(self, moments: Moments, energies: Array, window: Array, width: float) -> Array:
        """The relative change of each Lorentzian line's contribution to the window, up to at most 1."""
        nearest_in_window = np.clip(energies, window.min(), window.max())
        distances = np.abs(energies - nearest_in_window)
        # At the distance d, a Lorentzian has the relative slope 2d / (d² + width²) ≤ 1 / max(width, d / 2).
        decay_lengths = np.maximum(width, distances / 2)
        return np.minimum(self.moves(moments, energies, width) / decay_lengths, 1)


class _Window(NamedTuple):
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

    def peak(self, lines: Lines, line_shape: str) -> float:
        """The largest absorption of these lines, as strength per ‖H‖₂."""
        curve = replace(self.sampling, line_shape=line_shape).curve(lines)
        return self.norm * float(curve.absorption.max())

    def over_squared_distances(self, lines: Lines) -> Array:
        """Σ sⱼ / |ωⱼ − z|² at each z, in units of ‖H‖₂. That is π/η times the Lorentzian curve."""
        curve = replace(self.sampling, line_shape="lorentzian").curve(lines)
        return math.pi * self.norm / self.width * curve.absorption.ravel()


def _sensitivity(solid: Solid, lines: Lines, z: Array, unit: str | None) -> Array:
    """At each z, what an error of 1 in χ would do to ε and any loss function, relative to their peaks."""
    chi = solid.response(lines, z, unit)
    diagonal = solid.diagonal(solid.epsilon(chi))
    peak_of_epsilon = np.abs(diagonal - 1).max() or 1
    sensitivity = np.full(len(z), 1 / peak_of_epsilon)
    if solid.loss:
        # The loss function −Im 1/ε changes by up to |δε| / |ε|².
        peak_of_loss = np.abs(loss_function(diagonal)).max() or 1
        smallest_epsilon = np.abs(diagonal).min(axis=1)
        sensitivity = np.maximum(sensitivity, 1 / (peak_of_loss * smallest_epsilon**2))
    return sensitivity * solid.amplification(chi)


def _largest_strengths(lines: Lines) -> Array:
    """For each line, a bound on its strength in any one entry of χ."""
    if lines.tensor is None:
        return lines.strengths
    return np.abs(lines.tensor).max(axis=(1, 2))


def _absorption_allowance(
    lines: Lines, moments: Moments, rounding: Rounding, window: _Window, peak: float
) -> float:
    """The allowance for rounding in the Lorentzian absorption, relative to its `peak`."""
    changes = rounding.relative_changes(moments, lines.energies / window.norm, window.energies, window.width)
    from_moves = window.peak(Lines(lines.energies, changes * lines.strengths), "lorentzian") / peak
    from_strengths = rounding.weight / float(lines.strengths.sum())
    return from_moves + from_strengths


def _change_by_moved_poles(lines: Lines, moments: Moments, rounding: Rounding, window: _Window) -> Array:
    """At each z, how much the moves δωⱼ change R of `PoleErrors`: by Σ δωⱼ sⱼ / (ωⱼ |ωⱼ − z|²)."""
    energies = lines.energies / window.norm
    moves = rounding.moves(moments, energies, window.width)
    numerators = moves * _largest_strengths(lines) / np.maximum(energies, window.width)
    return window.over_squared_distances(Lines(lines.energies, numerators))


class Curves(NamedTuple):
    """The curves that are wanted: the absorption and, with a `solid`, ε."""

    sampling: Sampling
    solid: Solid | None
    unit: str | None

    def _change_by_resonant_residues(
        self, lines: Lines, moments: Moments, rounding: Rounding, window: _Window
    ) -> Array:
        """At each z, how much the moves change a χ of resonant terms alone, through their residues.

        A residue has the factor 1 / ω, so a soft mode magnifies the error of its energy.
        """
        assert self.solid is not None
        # Seen from a window at 0, a line changes by 2 δω / ω, or by δω / `lowest` if that is less.
        energies = lines.energies / window.norm
        relative_changes = rounding.relative_changes(moments, energies, np.zeros(1), moments.lowest)
        changes = _largest_strengths(lines) * relative_changes

        # The change in χ is the response of lines that have those changes as their strengths.
        changed_lines = Lines(lines.energies, changes, by_direction=changes[:, None])
        plain_solid = Solid(self.solid.volume, self.solid.kpoints, resonant_only=True)
        return np.abs(plain_solid.response(changed_lines, window.z, self.unit)[:, 0])

    def _with_epsilon(
        self, lines: Lines, moments: Moments, rounding: Rounding, window: _Window, peak: float
    ) -> Error:
        """The error of the Lorentzian absorption, which has this `peak`, together with that of ε.

        The truncation error is the larger of the two, and the allowances for rounding add up.
        """
        solid = self.solid
        assert solid is not None
        # χ is this multiple of the sum R that `PoleErrors` defines.
        chi_over_r = _RESIDUE_FACTOR * solid.factor / (window.norm * in_hartree(self.unit)) ** 2
        sensitivity_to_chi = _sensitivity(solid, lines, window.z, self.unit)
        sensitivity_to_r = sensitivity_to_chi * chi_over_r

        bounds = moments.of_poles(window.energies, window.width, resonant_only=solid.resonant_only)
        absorption_truncation = bounds.curve / peak
        epsilon_truncation = float((sensitivity_to_r * bounds.response).max())

        absorption_allowance = _absorption_allowance(lines, moments, rounding, window, peak)
        epsilon_allowance = 0.0
        if solid.needs_tensor or solid.loss:
            change_of_r = _change_by_moved_poles(lines, moments, rounding, window)
            epsilon_allowance += float((sensitivity_to_r * change_of_r).max())
        if solid.resonant_only:
            change_of_chi = self._change_by_resonant_residues(lines, moments, rounding, window)
            epsilon_allowance += float((sensitivity_to_chi * change_of_chi).max())

        static_sensitivity = _sensitivity(replace(solid, loss=False), lines, np.zeros(1), self.unit).item()
        return Error(
            truncation=max(absorption_truncation, epsilon_truncation),
            rounding=absorption_allowance + epsilon_allowance,
            static=chi_over_r * bounds.static_response * static_sensitivity,
        )

    def error(self, lines: Lines, moments: Moments, rounding: Rounding, norm: float) -> Error:
        """The error of the curves that the quadrature's `lines` give. `norm` is ‖H‖₂ in the input's unit."""
        window = _Window(self.sampling.fixed_for([lines]), norm)
        peak = window.peak(lines, "lorentzian")
        if peak == 0:
            return Error(truncation=0, rounding=0)

        if self.sampling.line_shape == "gaussian":
            gaussian_peak = max(window.peak(lines, "gaussian"), _EMPTY_WINDOW * peak)
            truncation = moments.of_gaussians(window.energies, window.width) / gaussian_peak
            allowance = _absorption_allowance(lines, moments, rounding, window, peak)
            return Error(truncation, _GAUSSIAN_STEEPNESS * allowance * peak / gaussian_peak)

        if self.solid is not None:
            return self._with_epsilon(lines, moments, rounding, window, peak)

        truncation = moments.of_poles(window.energies, window.width).curve / peak
        return Error(truncation, _absorption_allowance(lines, moments, rounding, window, peak))
