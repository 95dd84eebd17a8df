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


def ray(low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights for an integral from 0 to `high`, of a function that hardly changes below `low`."""
    count = math.ceil(math.log(high / low, _RAY_RATIO)) + _LOW_NODES
    nodes = high / _RAY_RATIO ** np.arange(count)
    # Each weight is the distance to the next larger node.
    weights = nodes * (_RAY_RATIO - 1)
    return nodes, weights


def _infinite_ray(z: Array, lowest: float) -> tuple[Array, Array]:
    """Nodes and weights for an integral of g from 0 to infinity, whose kernel depends on these z."""
    return ray(min(lowest, z.imag.min()), _RAY_LENGTH * max(1, np.abs(z).max()))


def tail_errors(z: Array, t: Array, errors_of_g: Array) -> Array:
    """Bound the error of the Lorentzian tails of the lines at −ωⱼ, at each z = E + iη with E ≥ 0.

    `errors_of_g` are those of g(−t²), at points t that ascend from 0. The tails are

        (η/π) Σ sⱼ / |ωⱼ + z|² = (2/π²) ∫ g(−t²) 2Eη t² / |z² + t²|² dt.

    The kernel is positive, and has the integral πη/2. For E ≪ η, all of that lies in a peak at t = η.
    """
    whole_integral = math.pi / 2 * z.imag
    squares = z**2
    total = np.zeros(len(z))
    for k in range(len(t) - 1):
        # Between two points, the kernel's denominator is smallest at the t² nearest to −Re z².
        nearest = np.clip(-squares.real, t[k] ** 2, t[k + 1] ** 2)
        integral_of_numerator = squares.imag * (t[k + 1] ** 3 - t[k] ** 3) / 3
        with np.errstate(all="ignore"):
            integral = np.fmin(integral_of_numerator / np.abs(squares + nearest) ** 2, whole_integral)
        total += integral * errors_of_g[k : k + 2].max()
    return 2 / math.pi**2 * total


class ResponseErrors(NamedTuple):
    """The errors of R(z) = Σ sⱼ / ωⱼ [1 / (ωⱼ − z) + 1 / (ωⱼ + z)], which is χ up to a constant factor.

    At each z, `entries` has the largest error of any entry, and `diagonal` that of any on the diagonal.
    `static` has the error of each entry at z = 0.
    """

    entries: Array
    diagonal: Array
    static: Array


class Response:
    """How errors in the g of the starts become errors in R, at the points z = |E| + iη.

    The errors of g are needed at the points `zeta`. `lowest` and `mixing` are those of `Moments`. With
    `resonant_only`, R lacks its antiresonant terms,

        Σ sⱼ / (ωⱼ (ωⱼ + z)) = (2/π) ∫ z g(−t²) / (z² + t²) dt.

    The integral runs from 0 to infinity on the ray t² = iτ². That has no pole, since |z² + t²| is at least
    max(|z|, τ)² there.
    """

    def __init__(self, z: Array, lowest: float, mixing: Array | None, *, resonant_only: bool) -> None:
        self._moduli = np.abs(z)
        self._lowest = lowest
        self._mixing = mixing
        self._resonant_only = resonant_only
        self._tau, self._weights = _infinite_ray(z, lowest)
        point_sets = [z**2, np.zeros(1)]
        if resonant_only:
            # The errors at conjugate points are the same.
            point_sets.append(1j * self._tau**2)
        self.zeta = np.concatenate(point_sets)

    def _of_starts(self, errors_of_g: Array) -> tuple[Array, Array]:
        """Return the errors of each start's own R, at each z and at 0."""
        count = len(self._moduli)
        at_z = errors_of_g[:count]
        at_zero = errors_of_g[count]
        on_ray = errors_of_g[count + 1 :]
        # R(z) = 2 g(z²). At z = 0, the resonant terms are half of that.
        if not self._resonant_only:
            return 2 * at_z, 2 * at_zero

        # The integral has the kernel (2/π) |z| / max(|z|, τ)². It is largest for the |z| nearest to τ.
        nearest = np.clip(self._tau, self._moduli.min(), self._moduli.max())
        kernel = 2 / math.pi * self._weights * nearest / np.maximum(self._tau, nearest) ** 2
        return 2 * at_z + kernel @ on_ray, at_zero

    def _of_entries(self, at_z: Array, at_zero: Array, imaginary_sums: Array) -> ResponseErrors:
        """Combine the errors of the starts. `imaginary_sums` are those of their terms in Im C / ω."""
        if self._mixing is None:
            return ResponseErrors(at_z.max(axis=1), at_z.max(axis=1), at_zero)
        starts = len(self._mixing)
        real_mixing = np.abs(self._mixing.real).reshape(starts, -1)
        imaginary_mixing = np.abs(self._mixing.imag).reshape(starts, -1)
        of_entries = at_z @ real_mixing + imaginary_sums @ imaginary_mixing
        of_diagonal = at_z[:, :3]
        # R(0) is real.
        static = (at_zero @ real_mixing).reshape(3, 3)
        return ResponseErrors(of_entries.max(axis=1), of_diagonal.max(axis=1), static)

    def from_truncation(self, errors_of_g: Array) -> ResponseErrors:
        """Return the errors of R, if those of g at the points `zeta` come from ending the steps."""
        at_z, at_zero = self._of_starts(errors_of_g)
        # By partial fractions, the sum for the imaginary part of the tensor is (R(z) − R(0)) / z. Above
        # `lowest`, the sum rule stands in for R(0), so that its error drops out.
        moduli = self._moduli[:, None]
        of_constant = np.where(moduli > self._lowest, 0, at_zero)
        return self._of_entries(at_z, at_zero, (at_z + of_constant) / moduli)

    def from_rounding(self, errors_of_g: Array) -> ResponseErrors:
        """Return the errors of R, if those of g at the points `zeta` come from changes in the lines."""
        at_z, at_zero = self._of_starts(errors_of_g)
        # Below `lowest`, the sum is taken line by line. Its terms change by at most 2 / ω times those of R.
        moduli = self._moduli[:, None]
        factors = np.where(moduli > self._lowest, 1 / moduli, 2 / self._lowest)
        return self._of_entries(at_z, at_zero, factors * at_z)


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
        # The sets may have points in common.
        zeta, places = np.unique(np.concatenate(point_sets), return_inverse=True)
        with np.errstate(all="ignore"):
            points, distances = self._points_and_distances(zeta)
            diameters = self.totals / distances[:, None] / self._sum_of_squares(points)
        ends = np.cumsum([len(point_set) for point_set in point_sets])
        return np.split(diameters[places], ends[:-1])

    def _over_directions(self, errors: Array) -> Array:
        """Add up the columns that are directions, as the absorption does."""
        if self.mixing is None:
            return errors.sum(axis=1)
        return errors[:, :3].sum(axis=1)

    def largest_means(self, values: Array, z: Array) -> Array:
        """For each start, the mean of a value of each step, with the weights that the step has in g(z²).

        The weights are |yⱼ|², where Σ yⱼvⱼ solves the system with H − z. The largest mean at any z counts.
        """
        # The yⱼ follow the recurrence of the vⱼ, at the energy 1 / w of the steps' own problem.
        w = 1 / z if self.shift is None else np.sqrt(z**2 + self.shift**2)
        w = w[:, None]
        ratio = np.zeros((len(z), len(self.totals)), complex)
        weights = np.ones(ratio.shape)
        weighted_values = weights * values[-1]
        next_norm = 0.0
        for step in reversed(range(len(self.norms))):
            # The ratio is yⱼ₊₁ / yⱼ, and the sums over the steps from j on are in units of |yⱼ|².
            ratio = self.norms[step] * w / (1 - next_norm * ratio * w)
            squared_ratio = ratio.real**2 + ratio.imag**2
            weights = 1 + squared_ratio * weights
            weighted_values = values[step] + squared_ratio * weighted_values
            next_norm = self.norms[step]
        return (weighted_values / weights).max(axis=0)

    def of_poles(self, z: Array, further_points: Array) -> tuple[float, Array]:
        """Bound the largest error of the Lorentzian curve at the points z = |E| + iη.

        It also returns the errors of g at some further points ζ, which share the run of the recurrence.
        """
        descending, _ = _infinite_ray(z, self.lowest)
        t = np.append(0, descending[::-1])
        at_z, on_axis, at_further_points = self._errors_of_g(z**2, -(t**2), further_points)

        # The curve is (2/π) Im z g(z²), and the tails of lines at −ωⱼ.
        of_main_term = 2 / math.pi * np.abs(z) * self._over_directions(at_z)
        of_tails = tail_errors(z, t, self._over_directions(on_axis))
        return float((of_main_term + of_tails).max()), at_further_points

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
        t, weights = ray(min(self.lowest, width), width * max(_HEIGHTS))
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
