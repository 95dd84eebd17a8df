"""Bounds on the error of a spectrum from a Gauss quadrature, which hold however the lines lie.

With the strengths sⱼ at the energies ωⱼ, let g(ζ) = Σ sⱼ / (ωⱼ² − ζ). A quadrature with m nodes has the first
2m moments of those strengths. All spectra that share them have g(ζ) in one disc, Weyl's, whose diameter is

    Σ sⱼ / (|Im ζ| Σₖ |pₖ(ζ)|²)

for the orthonormal polynomials p₀ = 1, p₁, …, pₘ₋₁ of the recurrence. Near the real axis but away from the
lines, half the distance to them may replace |Im ζ|. Every curve is an integral of g, so this bounds them all.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.bse.optics import line
from distpolar.kernels.arrays import Array

# The nodes of an integral along a ray form a geometric sequence with this ratio.
_RAY_RATIO = 2**0.5
# This many of them lie at or below the scale on which the integrand changes, down to an eighth of it.
_LOW_NODES = 7
# An integral to infinity ends at this multiple of ‖H‖₂, or of the largest |z| if that is greater.
_RAY_LENGTH = 1e3

# A Gaussian line is integrated along Im z = height × width, and the best of these heights counts. A higher
# path needs fewer steps, but magnifies the bound.
_HEIGHTS = (1, 2, 4)
# The nodes on such a path are half a width apart, and a line is cut off at so many nodes from its centre.
_NODES_PER_WIDTH = 2
_REACH = 20
# A node of the path's vertical part lies at each height. This factor keeps rounding from excluding it.
_HEIGHT_MARGIN = 1.01


def _ray(low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights for an integral from 0 to `high`, of a function that hardly changes below `low`."""
    count = math.ceil(math.log(high / low, _RAY_RATIO)) + _LOW_NODES
    nodes = high / _RAY_RATIO ** np.arange(count)
    # Each weight is the distance to the next larger node.
    weights = nodes * (_RAY_RATIO - 1)
    return nodes, weights


class PoleErrors(NamedTuple):
    """Bounds on the errors of the curves that are sums over poles, at the points z = |E| + iη.

    `curve` is the largest error of the Lorentzian absorption. `response` has, for each z, the largest error
    of any entry of R(z) = Σ sⱼ / ωⱼ [1 / (ωⱼ − z) + 1 / (ωⱼ + z)], which is χ up to a constant factor.
    `static_response` is the same at z = 0.
    """

    curve: float
    response: Array
    static_response: float


@dataclass(frozen=True)
class Moments:
    """What the Lanczos steps tell of the lines, with a column for each start. Energies are in units of ‖H‖₂.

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
        """Σₖ |pₖ(ζ)|² at each of the points ζ. It is infinite where the quadrature is exact.

        The polynomials follow the recurrence of the steps, with p for the even steps and q for the odd ones:

            γ₂ₖ pₖ = ζ qₖ₋₁ − γ₂ₖ₋₁ pₖ₋₁,   γ₂ₖ₊₁ qₖ = pₖ − γ₂ₖ qₖ₋₁,   p₀ = 1,   q₀ = 1 / γ₁.
        """
        p = np.ones((len(points), len(self.totals)), complex)
        q = p / self.norms[0]
        squares = np.ones(p.shape)
        for step in range(1, len(self.norms) - 1, 2):
            previous_norm, norm, next_norm = self.norms[step - 1 : step + 2]
            p = (points[:, None] * q - previous_norm * p) * (1 / norm)
            q = (p - norm * q) * (1 / next_norm)
            squares += p.real**2 + p.imag**2

        # A norm of zero shows an invariant subspace, and NaN comes from polynomials that have overflowed.
        broke_down = ~self.norms.all(axis=0)
        return np.where(np.isnan(squares) | broke_down, np.inf, squares)

    def _points_and_distances(self, zeta: Array) -> tuple[Array, Array]:
        """For each ζ, the argument of the polynomials, and the distance that the bound has for |Im ζ|."""
        # Left of all lines, the clearance is half the distance to the lowest ω² that is possible.
        is_left = zeta.real < self.lowest**2
        clearance = np.where(is_left, np.abs(zeta - self.lowest**2) / 2, 0)
        if self.shift is None:
            return zeta, np.maximum(np.abs(zeta.imag), clearance)

        # g(ζ) is −u times the steps' own g(u), for u = 1 / (ζ + shift²). So distances are divided by |u|.
        u = 1 / (zeta + self.shift**2)
        from_axis = np.abs(zeta.imag * u)
        # The distance from u to a line is then |ζ − ω²| / (ω² + shift²). Left of all lines, that is at least
        # 1 / √2 times the smaller of its values at the lowest ω and at infinity, where it is 1.
        lowest_shifted = self.lowest**2 + self.shift**2
        from_lines = np.minimum(clearance / lowest_shifted, 0.5) / 2**0.5
        return u, np.fmax(from_axis, from_lines)

    def _errors_of_g(self, *point_sets: Array) -> list[Array]:
        """Bound the error of g by the diameter of Weyl's disc, in one run of the recurrence for all sets.

        For each set of points, it returns an array with a row for each ζ and a column for each start.
        """
        zeta = np.concatenate(point_sets)
        with np.errstate(all="ignore"):
            points, distances = self._points_and_distances(zeta)
            diameters = self.totals / distances[:, None] / self._sum_of_squares(points)
        ends = np.cumsum([len(point_set) for point_set in point_sets])
        return np.split(diameters, ends[:-1])

    def _over_directions(self, errors: Array) -> Array:
        """Add up the columns that are directions, as the absorption does."""
        if self.mixing is None:
            return errors.sum(axis=1)
        return errors[:, :3].sum(axis=1)

    def _of_tensor(self, z: Array, of_response: Array, at_zero: Array) -> tuple[Array, float]:
        """The largest error of any entry of the tensor R, at each z and at 0.

        `of_response` bounds the error of each start's own R(z), and `at_zero` that of its g(0).
        """
        assert self.mixing is not None
        starts = len(self.mixing)
        real_mixing = np.abs(self.mixing.real).reshape(starts, -1)
        imaginary_mixing = np.abs(self.mixing.imag).reshape(starts, -1)

        # The imaginary part of the tensor has a further 1 / ω². By partial fractions, its sum over the lines
        # is (R(z) − c g(0)) / z, with c = 2, or c = 1 for the resonant terms alone. 3 is above both.
        of_imaginary_sum = (of_response + 3 * at_zero) / np.abs(z)[:, None]
        of_entries = of_response @ real_mixing + of_imaginary_sum @ imaginary_mixing

        # R(0) = 2 g(0), which is real.
        of_static_entries = 2 * (at_zero @ real_mixing)
        return of_entries.max(axis=1), float(of_static_entries.max())

    def of_poles(self, energies: Array, width: float, resonant_only: bool = False) -> PoleErrors:
        """Bound the errors of the Lorentzian curve and of R, at these energies E and for the width η.

        With `resonant_only`, R lacks its antiresonant terms, those in ωⱼ + z. What g(z²) does not give
        follows from

            Σ sⱼ / (ωⱼ (ωⱼ + z)) = (2/π) ∫ z g(−t²) / (z² + t²) dt,
            Σ sⱼ / (ωⱼ + z) = (2/π) ∫ t² g(−t²) / (z² + t²) dt.

        The integrals run from 0 to infinity on the ray t² = iτ². That has no pole, since |z² + t²| is at
        least max(|z|, τ)² there.
        """
        z = np.abs(energies.ravel()) + 1j * width
        moduli = np.abs(z)
        tau, weights = _ray(min(self.lowest, width), _RAY_LENGTH * max(1, moduli.max()))
        at_z, on_ray, (at_zero,) = self._errors_of_g(z**2, 1j * tau**2, np.zeros(1, complex))

        # The first integral has the kernel (2/π) |z| / max(|z|, τ)². It is largest for the |z| nearest to τ,
        # and so is the kernel of the tails.
        nearest = np.clip(tau, moduli.min(), moduli.max())
        larger = np.maximum(tau, nearest)
        antiresonant_kernel = 2 / math.pi * weights * nearest / larger**2

        # The curve is (2/π) Im z g(z²), less the tails of lines at −ωⱼ. Those are η/π times the derivative
        # of the second integral in z, whose kernel is that of the first times 2t² / (z² + t²).
        of_main_term = 2 / math.pi * (moduli * self._over_directions(at_z)).max()
        tail_kernel = 2 * width / math.pi * (antiresonant_kernel * (tau / larger) ** 2)
        of_tails = tail_kernel @ self._over_directions(on_ray)
        of_curve = float(of_main_term + of_tails)

        # R(z) = 2 g(z²). For the resonant terms alone, the first integral is subtracted.
        of_response = 2 * at_z
        if resonant_only:
            of_response += antiresonant_kernel @ on_ray

        if self.mixing is None:
            return PoleErrors(of_curve, of_response.max(axis=1), float(2 * at_zero.max()))
        of_entries, of_static_entries = self._of_tensor(z, of_response, at_zero)
        return PoleErrors(of_curve, of_entries, of_static_entries)

    def of_gaussians(self, energies: Array, width: float) -> float:
        """Bound the largest error of the Gaussian curve at these energies E.

        For the line shape G, the curve is Cauchy's integral of G(E − z) 2z g(z²) around the positive real
        axis. The lower half of the path mirrors the upper, so the curve is

            (2/π) Im ∫ G(E − z) z g(z²) dz,

        on a path that rises from 0 along the imaginary axis, and then runs parallel to the real axis.
        """
        # Nodes are numbered from Re z = 0. Each E is replaced by the two nodes around it, its centres, and
        # `reached` has the places in `nodes` of those within reach of each centre.
        in_widths = np.abs(energies.ravel()) / width
        in_nodes = _NODES_PER_WIDTH * in_widths
        centres = np.unique([np.floor(in_nodes), np.ceil(in_nodes)])
        offsets = np.arange(-_REACH, _REACH + 1)
        nodes, reached = np.unique(centres[:, None] + offsets, return_inverse=True)
        reached = reached.reshape(len(centres), -1)

        # The horizontal part of each path, and the vertical part z = it, which all paths share.
        paths = [width * (nodes / _NODES_PER_WIDTH + 1j * height) for height in _HEIGHTS]
        t, weights = _ray(min(self.lowest, width), width * max(_HEIGHTS))
        squared_paths = [z**2 for z in paths]
        *on_paths, on_vertical = self._errors_of_g(*squared_paths, -(t**2) + 0j)

        # On the vertical part g is real, so only |Im G(E − it)| ≤ |G′(E)| t 2^((t / width)²) counts.
        slope = 2 * math.log(2) * (in_widths * line(in_widths, "gaussian")).max() / width**2
        vertical_kernel = slope * weights * t**2 * np.exp2((t / width) ** 2)
        vertical_terms = on_vertical.sum(axis=1) * vertical_kernel

        line_at_offsets = line(offsets / _NODES_PER_WIDTH, "gaussian")
        bounds = []
        for height, z, on_path in zip(_HEIGHTS, paths, on_paths, strict=True):
            # On the horizontal part, |G(E − z)| = 2^(height²) G(E − Re z). It has no nodes left of 0.
            integrand = np.where(nodes >= 0, np.abs(z) * on_path.sum(axis=1), 0)
            largest_integral = (integrand[reached] @ line_at_offsets).max() / _NODES_PER_WIDTH
            horizontal = 2 ** (height**2) * largest_integral
            vertical = vertical_terms[t <= _HEIGHT_MARGIN * height * width].sum()
            bounds.append(horizontal + vertical)
        return 2 / math.pi * float(min(bounds))
