"""A first-order model of what rounding errors do to the lines of a quadrature.

Errors of the size ε ‖H‖₂ in ΣH move an energy ω by up to ε ‖H‖₂ κ, where κ = ‖x‖² + ‖y‖² is its condition
number. Its strength has the factor ω, and changes by the same fraction, which is large for a soft mode.

A soft mode harms the other lines too. The Lanczos vectors have vᵀKv = 1, so they are long where they contain
it, and that product then has an error of ε ‖K‖₂ vᵀv. All lines drift by a mean of that over the steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import BATCH_ENTRIES
from distpolar.kernels.arrays import Array, epsilon

# The error of a single product is this fraction of `Rounding.eps`, which is that of the maps and all steps.
_PRODUCT_SHARE = 0.25


class Growth(NamedTuple):
    """The lengths ‖K‖₂ vᵀv of the Lanczos vectors: their sum, and their mean as it bears on the window."""

    total: float
    mean: float


class Start(NamedTuple):
    """The quadrature of one starting vector: the `energies` of its lines, and their `strengths`.

    `sum_error` is the error of the total strength. `growth` is None if the steps have not recorded it.
    """

    energies: Array
    strengths: Array
    sum_error: float
    growth: Growth | None


def _sum_over_poles(numerators: Array, poles: Array, zeta: Array) -> Array:
    """Return Σⱼ nⱼ / |poleⱼ − ζ|², with a row for each ζ and a column for each column n of the numerators."""
    total = np.zeros((len(zeta), numerators.shape[1]))
    batch_size = max(1, BATCH_ENTRIES // len(zeta))
    for start in range(0, len(poles), batch_size):
        batch = slice(start, start + batch_size)
        squared_distances = (poles[batch] - zeta.real[:, None]) ** 2 + zeta.imag[:, None] ** 2
        total += (1 / squared_distances) @ numerators[batch]
    return total


@dataclass(frozen=True)
class Rounding:
    """The effects of errors of `eps` ‖H‖₂ in ΣH. Energies are in units of ‖H‖₂.

    `coupling` is ‖B‖₂, and `lowest` is at most λ_min(ΣH). If the maps are inverted, `shift` is theirs and
    `inverse_norms` the product of their norms. Otherwise both are 0.
    """

    eps: float
    coupling: float
    lowest: float
    shift: float
    inverse_norms: float

    def _errors_by_condition(self, start: Start) -> Array:
        """Return ε κ / ω for each line."""
        energies = start.energies
        # κ is at most ‖H‖₂ / ω, and at most ω / λ_min(ΣH).
        by_norm = 1 / energies
        by_gap = energies / self.lowest
        # It equals (1 + r) / (1 − r) for r = ‖y‖² / ‖x‖², and ‖y‖ ≤ ‖B‖ ‖x‖ / ω. A weak coupling bounds that.
        r = np.minimum(self.coupling / energies, 1 - epsilon(float)) ** 2
        by_coupling = (1 + r) / (1 - r)
        conditions = np.minimum(np.minimum(by_norm, by_gap), by_coupling)
        if start.growth is not None and not self.shift:
            # The Ritz vectors have the squared lengths 2κ / ω, and are combinations of the Lanczos vectors.
            conditions = np.minimum(conditions, energies * start.growth.total / 2)
        return self.eps * np.maximum(conditions, 1) / energies

    def _drift(self, start: Start) -> float:
        """Return the relative error that the length of the Lanczos vectors gives to all nodes and weights."""
        if not len(start.energies):
            return 0.0
        if start.growth is None:
            # The Ritz vectors are as long on average. With inverses, the long ones are those of high lines.
            of_high_lines = self.eps * self.inverse_norms**0.5 * start.energies
            return _PRODUCT_SHARE * float(np.mean(self._errors_by_condition(start) + of_high_lines))
        return _PRODUCT_SHARE * self.eps * start.growth.mean

    def _relative_errors(self, start: Start) -> Array:
        """Return δω / ω for each line, but for the errors that are due to inverses."""
        drift = 0.0 if self.shift else self._drift(start)
        return np.maximum(self._errors_by_condition(start), drift)

    def _errors_of_inverses(self, start: Start) -> Array:
        """Return δμ / μ for each line. With inverses, the nodes are √μ for μ = 1 / (ω² + shift²)."""
        drift = self._drift(start) if self.shift else 0.0
        return np.maximum(self.eps * self.inverse_norms * (start.energies**2 + self.shift**2), 2 * drift)

    def _moves(self, start: Start) -> Array:
        """Return how far each line may have moved."""
        energies = start.energies
        # δ(ω²) = δμ / μ² moves ω by half of that over ω, and never by more than its square root.
        error_of_square = self._errors_of_inverses(start) * (energies**2 + self.shift**2)
        by_inverses = np.minimum(error_of_square / (2 * energies), np.sqrt(error_of_square))
        return self._relative_errors(start) * energies + by_inverses

    def _strength_errors(self, start: Start) -> Array:
        """Return the error of each strength."""
        # What the errors in ΣH do to one strength is at most what they do to the sum.
        by_condition = np.minimum(self._errors_by_condition(start) * start.strengths, start.sum_error)
        return np.maximum(by_condition, self._drift(start) * start.strengths)

    def _hidden_errors(self, start: Start) -> Array:
        """Return the error of any strength below the lowest node in the place of that node, and 0 elsewhere.

        The steps need not resolve a soft mode. By the inequalities of Chebyshev and Markov, the lines below
        the lowest node have at most its weight.
        """
        is_lowest = start.energies == start.energies.min(initial=np.inf)
        return np.where(is_lowest, np.minimum(self.eps / self.lowest * start.strengths, start.sum_error), 0)

    def absorption_changes(self, start: Start, window: Array, width: float) -> Array:
        """Return, for each line, the strength of a Lorentzian that bounds its change within the window."""
        nearest_in_window = np.clip(start.energies, window.min(), window.max())
        distances = np.abs(start.energies - nearest_in_window)
        # At the distance d, a Lorentzian has the relative slope 2d / (d² + width²) ≤ 1 / max(width, d / 2).
        decay_lengths = np.maximum(width, distances / 2)
        by_move = np.minimum(self._moves(start) / decay_lengths, 1) * start.strengths
        return np.max([by_move, self._strength_errors(start), self._hidden_errors(start)], axis=0)

    def errors_of_g(self, start: Start, zeta: Array) -> Array:
        """Return the error of g(ζ) = Σ s / (ω² − ζ) at each ζ.

        To first order, a change δM in ΣH changes χ by −vᴴ δM v, where v solves a system with ΣH − zΣ. In
        terms of the lines, that changes g by at most

            Σ (ω s δω + |ζ| δs) / |ω² − ζ|²,

        and the inverses add Σ (shift² + |ζ|) s (δμ / μ) / |ω² − ζ|².
        """
        squares = start.energies**2
        moduli = np.abs(zeta)
        of_inverses = self._errors_of_inverses(start)
        square_errors = self._relative_errors(start) * squares + of_inverses * self.shift**2
        constant_terms = square_errors * start.strengths
        factors_of_modulus = self._strength_errors(start) + of_inverses * start.strengths

        # Near ζ = 0, the error is largest for the lowest energy that a line may have.
        poles = np.maximum(squares - square_errors, self.lowest**2)
        sums = _sum_over_poles(np.column_stack([constant_terms, factors_of_modulus]), poles, zeta)
        of_hidden = self._hidden_errors(start).sum() / (poles.min(initial=np.inf) + moduli) ** 2
        return sums[:, 0] + moduli * (sums[:, 1] + of_hidden)
