"""Bounds on the error of an unpaired spectrum, with energies in units of ‖H‖₂.

Let G(z) = Σ sⱼ / (ωⱼ − z) over the lines of both signs. As in `error_bounds`, Weyl's disc bounds the error of
G. The curves need its parts G₊ and G₋, of each sign alone. No line lies within the gap around zero, so a
wedge from the gap encloses all lines of one sign, and Cauchy's formula on that wedge gives

    Σ± sⱼ k(ωⱼ) = −(1/2πi) ∮ G(ζ) k(ζ) dζ

for any kernel k without a pole inside. For a z on one side, that bounds the part of the other side. The near
part is G less that. Then the Lorentzian absorption is Im G₊ / π, and χ is (G(z) − G(0)) / z.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distpolar.bse.optics import STRENGTH_FACTOR, Lines
from distpolar.bse.spectra.accuracy import EMPTY_WINDOW, Error, StaticErrors, Window, relative_error
from distpolar.bse.spectra.error_bounds import ResponseErrors, ray
from distpolar.bse.spectra.lanczos import GaussRule
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.kernels.arrays import Array, epsilon
from distpolar.units import in_hartree

# The edges of a wedge leave the real axis at this angle. They end at this multiple of ‖H‖₂.
_EDGE = np.exp(0.25j * np.pi)
_EDGE_LENGTH = 1e3
# Their nodes begin at this fraction of the gap. The error of G is smooth there, so the rest does not count.
_EDGE_START = 1e-8
# The errors of all steps amount to this many roundings.
_ROUNDINGS = 4
# A Gaussian line is cut off at this many nodes from its centre, which are half a width apart.
_GAUSSIAN_REACH = 20


@dataclass(frozen=True)
class Coefficients:
    """The recurrence, with a column for each start: α₀, α₁, … and β₁, β₂, …, and its quadrature `rules`.

    `totals` are the sums of the weights. No line lies within ±`lowest`, and nodes there are left out.
    `growth` is the largest ‖M‖₂ qᴴq. `mixing` has a 3 × 3 matrix for each start, if the tensor is wanted.
    """

    alphas: Array
    betas: Array
    totals: Array
    rules: list[GaussRule]
    lowest: float
    growth: float
    mixing: Array | None

    def _sum_of_squares(self, points: Array) -> Array:
        """Σₖ |pₖ(ζ)|² for the orthonormal polynomials. It is infinite where the quadrature is exact."""
        p = np.ones((len(points), len(self.totals)), complex)
        previous_term = np.zeros_like(p)
        squares = np.ones(p.shape)
        for alpha, beta in zip(self.alphas, self.betas, strict=False):
            following = ((points[:, None] - alpha) * p - previous_term) / beta
            previous_term = beta * p
            p = following
            squares += p.real**2 + p.imag**2
        return np.where(np.isnan(squares) | ~self.betas.all(axis=0), np.inf, squares)

    def errors_of_g(self, points: Array) -> Array:
        """Bound the error of G at points above the real axis, with a column for each start."""
        with np.errstate(all="ignore"):
            errors = self.totals / points.imag[:, None] / self._sum_of_squares(points)
        for column, (nodes, weights) in enumerate(self.rules):
            in_gap = np.abs(nodes) < self.lowest
            errors[:, column] += (weights[in_gap] / np.abs(nodes[in_gap] - points[:, None])).sum(axis=1)
        return errors

    @cached_property
    def _wedges(self) -> tuple[Array, Array]:
        """|ζ| at the nodes of an upper edge, and the errors of G on both wedges, times the nodes' weights."""
        apex = self.lowest / 2
        lengths, weights = ray(_EDGE_START * apex, _EDGE_LENGTH)
        zeta = apex + lengths * _EDGE
        on_right, on_left = np.split(self.errors_of_g(np.concatenate([zeta, -zeta.conj()])), 2)
        # Near the apex, neither G exceeds the total over the distance to the lines.
        largest = 4 * math.sqrt(2) * self.totals / apex
        errors = weights[:, None] * np.minimum(on_right + on_left, largest)
        return np.abs(zeta), errors

    def errors_at_zero(self, power: int) -> Array:
        """Bound the error of Σ sⱼ / |ωⱼ|^power for each start. The two edges of a wedge add up to 1/π."""
        moduli, errors = self._wedges
        return moduli**-power @ errors / math.pi

    def errors_of_parts(self, z: Array) -> Array:
        """Bound the errors of G₊ and of G₋ at these points, with a column for each start."""
        moduli, errors = self._wedges
        # From the far wedge, z is at least this far.
        distances = np.maximum(moduli, np.abs(z)[:, None]) / math.sqrt(2)
        return self.errors_of_g(z) + (1 / distances) @ errors / math.pi

    def rounding(self, width: float) -> float:
        """Return the allowance for rounding, relative to a curve whose lines have this width.

        An error of ε ‖M‖₂ in the products moves a line by that times the squared length of its vector.
        """
        return epsilon(float) * (_ROUNDINGS * self.growth / min(width, 1) + len(self.alphas))


def _absorption_error(coefficients: Coefficients, window: Window, directions: int) -> float:
    """Bound the error of the absorption, as strength per ‖H‖₂."""
    energies = window.energies.ravel()
    factor = 1 / math.pi
    if window.sampling.line_shape == "gaussian":
        # The curve is Im ∫ g(E − z) G₊(z) dz / π on the line Im z = η, where |g| has the integral 2.
        centres = np.unique(np.round(2 * energies / window.width))
        offsets = np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH + 1)
        energies = np.unique(centres[:, None] + offsets) * window.width / 2
        factor *= 2
    errors = coefficients.errors_of_parts(energies + 1j * window.width)
    return factor * float(errors[:, :directions].sum(axis=1).max())


def _response_errors(coefficients: Coefficients, window: Window) -> ResponseErrors:
    """Bound the errors of Σ sⱼ / (ωⱼ (ωⱼ − z)), over the lines of either sign or of both."""
    z = window.energies.ravel() + 1j * window.width
    at_z = (coefficients.errors_of_parts(z) + coefficients.errors_at_zero(1)) / np.abs(z)[:, None]
    at_zero = coefficients.errors_at_zero(2)
    if coefficients.mixing is None:
        return ResponseErrors(at_z.max(axis=1), at_z.max(axis=1), at_zero)
    shares = np.abs(coefficients.mixing).reshape(len(at_zero), -1)
    return ResponseErrors(
        (at_z @ shares).max(axis=1), at_z[:, :3].max(axis=1), (at_zero @ shares).reshape(3, 3)
    )


def error_of_curves(
    coefficients: Coefficients, lines: Lines, window: Window, request: SpectrumRequest
) -> Error:
    """Return the error of the absorption and of any ε, relative to their computed peaks."""
    directions = len(request.dipoles)
    if not coefficients.totals.any():
        return Error(truncation=0, rounding=0)
    peak = window.peak(lines, "lorentzian")
    if window.sampling.line_shape == "gaussian":
        peak = max(window.peak(lines, "gaussian"), EMPTY_WINDOW * peak)
    # Dipoles that reach no positive line give a curve of zeros, to rounding.
    peak = max(peak, epsilon(float) * float(coefficients.totals.sum()) / window.width)
    truncation = _absorption_error(coefficients, window, directions) / peak
    rounding = coefficients.rounding(window.width)
    solid = request.solid
    if solid is None:
        return Error(truncation, rounding)

    chi_over_r = solid.factor / STRENGTH_FACTOR / (window.norm * in_hartree(request.unit)) ** 2
    chi = solid.response(lines, window.z, request.unit)
    bounds = _response_errors(coefficients, window)
    truncation = max(truncation, relative_error(solid, chi, bounds, chi_over_r))
    # At ω = 0, the distance to the lowest line takes the place of the width.
    static_chi = np.abs(solid.response(lines, np.zeros(1), request.unit)).max()
    static_rounding = coefficients.rounding(lines.energies.min() / window.norm) * static_chi
    amplified = rounding * float(np.max(solid.amplification(chi)))
    return Error(truncation, amplified, StaticErrors(chi_over_r * bounds.static, static_rounding))
