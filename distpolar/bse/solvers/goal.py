"""The residuals that LOBPCG aims at."""

from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, epsilon

# The goal of a residual, relative to its own energy, is this many times the tolerance, up to a largest value.
_GOAL_PER_TOLERANCE = 30
_LARGEST_RELATIVE_GOAL = 5e-4
# No residual is asked to be smaller than this, relative to ‖H‖₂.
_SMALLEST_GOAL = 8 * epsilon(float)


class Goal(NamedTuple):
    """The residual ‖Mz − ωΣz‖ that is asked of a pair: at most `tolerance` · `norm` · ‖z‖."""

    tolerance: float
    norm: float

    def residuals(self, energies: Array, lengths: Array) -> Array:
        """Return the largest residual that each pair may have.

        Beside a core level, the norm says little of a low energy. So the residual must also be small beside
        the pair's own Rayleigh quotient, ω / ‖z‖².
        """
        relative_goal = min(_GOAL_PER_TOLERANCE * self.tolerance, _LARGEST_RELATIVE_GOAL)
        beside_energy = relative_goal * energies / lengths**2
        beside_norm = self.tolerance * self.norm
        return lengths * np.maximum(np.minimum(beside_norm, beside_energy), _SMALLEST_GOAL * self.norm)

    def tightened(self, factor: float) -> "Goal":
        """Return the goal whose residuals are all at most this fraction of the present ones."""
        effective_tolerance = min(self.tolerance, _LARGEST_RELATIVE_GOAL / _GOAL_PER_TOLERANCE)
        return Goal(factor * effective_tolerance, self.norm)
