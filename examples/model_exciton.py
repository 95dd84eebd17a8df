"""The excitons of a model sheet with a million transitions, whose blocks of 16 TB are never formed.

    python model_exciton.py [POINTS]

There is one transition at each of POINTS × POINTS k-points. Electron and hole attract each other, which is a
convolution in k. So a product takes a few FFTs. Energies are in eV, and lengths in lattice constants.
"""

import sys

import numpy as np
from scipy import fft

from distpolar import bse

GAP = 2.5
HOPPING = 0.5
# The attraction is STRENGTH / √(r² + SCREENING²).
STRENGTH = 1.5
SCREENING = 2.0
# B has the same form as the attraction, with this factor.
COUPLING = 0.1


class Sheet:
    """A = diag(transition energies) − W and B = −COUPLING · W, for the convolution W with the attraction."""

    def __init__(self, points):
        self.shape = (points, points)
        dispersion = 2 * HOPPING * (1 - np.cos(2 * np.pi * fft.fftfreq(points)))
        self.transition_energies = (GAP + dispersion[:, None] + dispersion).ravel()
        distances = np.hypot(points * fft.fftfreq(points)[:, None], points * fft.rfftfreq(points))
        self.attraction = STRENGTH / np.hypot(distances, SCREENING)
        # Light creates electron and hole on the same site.
        self.dipoles = np.full((1, points**2), 1 / points)

    def convolved(self, vector):
        in_real_space = fft.rfft2(vector.reshape(self.shape))
        return fft.irfft2(self.attraction * in_real_space, self.shape).ravel()

    def multiply(self, x, y):
        """Return Ax + By and Bx + Ay."""
        top = self.transition_energies[:, None] * x
        bottom = self.transition_energies[:, None] * y
        for j in range(x.shape[1]):
            top[:, j] -= self.convolved(x[:, j] + COUPLING * y[:, j])
            bottom[:, j] -= self.convolved(y[:, j] + COUPLING * x[:, j])
        return top, bottom


def main(points=1000):
    sheet = Sheet(points)
    operator = bse.Operator(sheet.multiply, sheet.transition_energies)

    states = bse.solve(operator, count=10, dipoles=sheet.dipoles, unit="ev", tolerance=1e-6, progress=print)
    report = states.report
    print(f"\nAfter {report.products} products, no state is missing below {report.complete_below:.5f} eV.")
    for energy, strength in zip(states.energies, states.oscillator_strengths, strict=True):
        print(f"{energy:.6f} eV, bound by {GAP - energy:.6f} eV, f = {strength:.2e}")

    at = np.linspace(1.5, 2.7, 241)
    curve = bse.absorption(operator, dipoles=sheet.dipoles, unit="ev", broadening=0.05, at=at)
    print(f"\nThe absorption peaks at {at[curve.absorption.argmax()]:.2f} eV.")
    print(f"After {curve.steps} Lanczos steps, its error is below {curve.error:.0e} of that peak.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
