"""Bounds on the error of a spectrum from a Gauss quadrature, which hold however the lines lie.

With the strengths sⱼ at the energies ωⱼ, let g(ζ) = Σ sⱼ / (ωⱼ² − ζ). A quadrature with m nodes has the first
2m moments of those strengths. All spectra that share them have g(ζ) in one disc, Weyl's, whose diameter is

    Σ sⱼ / (|Im ζ| Σₖ |pₖ(ζ)|²)

for the orthonormal polynomials p₀ = 1, p₁, …, pₘ₋₁ of the recurrence. Near the real axis but away from the
lines, half the distance to them may replace |Im ζ|. Every curve is an integral of g, so this bounds them all.
"""

import math
from dataclasses import dataclass

import numpy as np

from distpolar.bse.optics import line
from distpolar.kernels.arrays import Array

# The integrals along a ray have nodes in this ratio.
_RATIO = 2**0.5
# A Gaussian line is integrated along Im z = these many widths, with nodes half a width apart, and cut off at
# so many nodes from its centre. A higher path needs fewer steps, but magnifies the bound.
_HEIGHTS, _REACH = (1, 2, 4), 20


def _ray(low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights for an integral from 0 to `high`, of a function that hardly changes below `low`."""
    nodes = high / _RATIO ** np.arange(math.ceil(math.log(high / low, _RATIO)) + 7)
    return nodes, nodes * (_RATIO - 1)


@dataclass(frozen=True)
class Moments:
    """What the Lanczos steps tell of the lines of each direction. Energies are in units of ‖H‖₂.

    `norms` are γ₁, γ₂, … of `lanczos`, and `totals` the sums of the weights. No line lies below `lowest`.
    With a `shift`, the steps were for the energies 1 / √(ω² + shift²), with the weights sⱼ / (ωⱼ² + shift²).
    For the tensor, `mixing` is that of `polarization`, and only the first three columns are directions.
    """

    norms: Array
    totals: Array
    lowest: float
    shift: float | None
    mixing: Array | None = None

    def _sum_of_squares(self, points: Array) -> Array:
        """Σₖ |pₖ|², by the steps' own recurrence. It is infinite where the quadrature is exact."""
        even = np.ones((len(points), len(self.totals)), complex)
        odd, squares = even / self.norms[0], np.ones(even.shape)
        for before, this, after in zip(self.norms[::2], self.norms[1::2], self.norms[2::2], strict=False):
            even = (points[:, None] * odd - before * even) * (1 / this)
            odd = (even - this * odd) * (1 / after)
            squares += even.real**2 + even.imag**2
        return np.where(np.isnan(squares) | ~self.norms.all(axis=0), np.inf, squares)

    def _errors_of_g(self, *parts: Array) -> list[Array]:
        """The bound at each ζ of each part, with a column for each direction."""
        zeta = np.concatenate(parts)
        clearance = np.where(zeta.real < self.lowest**2, np.abs(zeta - self.lowest**2) / 2, 0)
        with np.errstate(all="ignore"):
            if self.shift is None:
                points, distance = zeta, np.maximum(np.abs(zeta.imag), clearance)
            else:
                # g(ζ) is −u times the steps' own g(u), for u = 1 / (ζ + shift²). The distances are over |u|.
                points, edge = 1 / (zeta + self.shift**2), self.lowest**2 + self.shift**2
                distance = np.fmax(np.abs(zeta.imag * points), np.minimum(clearance / edge, 0.5) / 2**0.5)
            errors = self.totals / distance[:, None] / self._sum_of_squares(points)
        return np.split(errors, np.cumsum([len(part) for part in parts[:-1]]))

    def of_poles(
        self, energies: Array, width: float, resonant_only: bool = False
    ) -> tuple[float, Array, float]:
        """The largest error of the Lorentzian curve; and that of any entry of Σ sⱼ / ωⱼ [1 / (ωⱼ − z) +
        1 / (ωⱼ + z)], or of its first term, at each z = |E| + iη and at 0.

        The curve is (2/π) Im z g(z²), less the tails of lines at −ωⱼ. Those and the antiresonant sum follow
        from 1 / (ω (ω + z)) = (2/π) ∫ z / ((ω² + t²)(z² + t²)) dt, on the ray t² = iτ², which has no pole.
        """
        z = np.abs(energies.ravel()) + 1j * width
        tau, weights = _ray(min(self.lowest, width), 1e3 * max(1, np.abs(z).max()))
        at_z, on_ray, (at_zero,) = self._errors_of_g(z**2, 1j * tau**2, np.zeros(1, complex))
        # Each kernel is largest for the |z| nearest to τ.
        nearest = np.clip(tau, np.abs(z).min(), np.abs(z).max())
        kernel = 2 / math.pi * weights * nearest / np.maximum(tau, nearest) ** 2
        at_z_summed, on_ray_summed = (
            x[:, : None if self.mixing is None else 3].sum(axis=1) for x in (at_z, on_ray)
        )
        tails = 2 * width / math.pi * (kernel * (tau / np.maximum(tau, nearest)) ** 2) @ on_ray_summed
        curve = 2 / math.pi * (np.abs(z) * at_z_summed).max() + tails
        sums = 2 * at_z + (kernel @ on_ray if resonant_only else 0)
        if self.mixing is None:
            return float(curve), sums.max(axis=1), float(2 * at_zero.max())
        even, odd = (np.abs(part).reshape(len(part), -1) for part in (self.mixing.real, self.mixing.imag))
        # The imaginary part has a further 1 / ω². Partial fractions reduce that to the same sums, over z.
        entries = sums @ even + (sums + 3 * at_zero) / np.abs(z)[:, None] @ odd
        return float(curve), entries.max(axis=1), float(2 * (at_zero @ even).max())

    def of_gaussians(self, energies: Array, width: float) -> float:
        """The largest error of the Gaussian curve, by Cauchy's integral around the positive real axis."""
        centres, offsets = np.abs(energies.ravel()) / width, np.arange(-_REACH, _REACH + 1)
        cells = np.unique([np.floor(2 * centres), np.ceil(2 * centres)])
        nodes, places = np.unique(cells[:, None] + offsets, return_inverse=True)
        along = [width * (nodes / 2 + 1j * height) for height in _HEIGHTS]
        t, weights = _ray(min(self.lowest, width), width * max(_HEIGHTS))
        *parts, across = (x.sum(axis=1) for x in self._errors_of_g(*(z**2 for z in along), -(t**2) + 0j))
        # The path crosses the axis at 0, where the two halves cancel but for the line's slope.
        slope = 2 * math.log(2) * (centres * line(centres, "gaussian")).max() / width**2
        across *= slope * weights * t**2 * np.exp2((t / width) ** 2)
        bounds = []
        for height, z, errors in zip(_HEIGHTS, along, parts, strict=True):
            integrand = np.where(nodes >= 0, np.abs(z) * errors, 0)[places.reshape(len(cells), -1)]
            largest = (integrand @ line(offsets / 2, "gaussian")).max() / 2
            bounds.append(2 ** (height**2) * largest + across[t <= 1.01 * height * width].sum())
        return 2 / math.pi * float(min(bounds))
