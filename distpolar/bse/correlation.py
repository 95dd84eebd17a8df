"""The correlation energy ½(Σω − tr A) of the random-phase approximation, and its accuracy.

The two sums nearly cancel unless the coupling is strong. But A = XΩXᴴ + conj(Y) Ω Yᵀ and ‖x‖² = 1 + ‖y‖², so
the correlation energy is also −Σ ω‖y‖², whose terms all have one sign. For an unpaired H, it is the mean of
that and of the same for its negative eigenvalues and D.
"""

import math

import numpy as np

from distpolar.kernels.arrays import Array, double_of
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime.team import Team


def from_energies(diagonal: Array, energies: Array) -> float:
    """Return ½(Σω − tr A) as it is defined, from the diagonal of A and all the energies."""
    # The two sums nearly cancel, so all terms are added exactly.
    return math.fsum([*energies, *-diagonal]) / 2


def from_basis(b: DistMatrix, basis: DistMatrix) -> float:
    """Return it without any energy, from the basis [C; V₂] of the positive subspace. Collective.

    With T = YX⁻¹ = V₂C⁻¹, the top block row of H [X; Y] = [X; Y] Ω gives Σω = tr(A + BT). So the correlation
    energy is ½ tr BT, in which nothing cancels. C is lower triangular.
    """
    n = b.shape[0]
    c = redistributed(basis[:n, :], b.block_size)
    t = solve_right(redistributed(basis[n:, :], b.block_size), c, lower=True)
    # B is symmetric, so tr BT is the sum of the products of their entries.
    own_part = np.einsum("ij,ij", b.local, t.local, dtype=double_of(t.dtype)).real
    return float(b.grid.everyone.agreed_sum(np.array([own_part]))[0]) / 2


def _sensitivity(energies: Array, correlation: float, norm_w: float) -> float:
    """Bound the first-order error of −Σ ω‖y‖², as a multiple of the bound η on the energies' errors.

    The partners [conj Y; conj X] add at most η ‖X‖₂ / 2 to each y, where ‖X‖₂² = (‖W‖₂ + 1) / 2. With that,
    Σ ω‖y‖ ≤ √(Σω · Σ ω‖y‖²) gives the first term. The errors of ω and of the length of y give the second.
    """
    total = float(np.abs(energies).sum(dtype=float))
    norm_of_x = math.sqrt((norm_w + 1) / 2)
    return norm_of_x * math.sqrt(total) * math.sqrt(abs(correlation)) + 2 * abs(correlation)


def _sensitivity_of_definition(energies: Array) -> float:
    return float(np.abs(energies).sum(dtype=float)) / 2


def _suits_vectors(energies: Array, correlation: float, norm_w: float) -> bool:
    """Tell whether −Σ ω‖y‖² holds, as it does without zero modes, and is the more accurate form."""
    if not energies.all():
        return False
    return _sensitivity(energies, correlation, norm_w) < _sensitivity_of_definition(energies)


def correlation_energy(team: Team, diagonal: Array, energies: Array, weights: Array, norm_w: float) -> float:
    """Return the correlation energy from all energies, their `weights` ‖y‖², and ‖sign H‖₂. Collective."""
    if not weights.any():
        # Without coupling there is no correlation, whatever the energies are.
        return 0.0
    from_vectors = -math.fsum(energies * weights)
    if team.any(not _suits_vectors(energies, from_vectors, norm_w)):
        return from_energies(diagonal, energies)
    return from_vectors


def correlation_error(energies: Array, correlation: float, norm_w: float, energy_error: float) -> float:
    """Bound the error of `correlation_energy`, if each energy is right to the fraction `energy_error`."""
    of_definition = energy_error * _sensitivity_of_definition(energies)
    if not _suits_vectors(energies, correlation, norm_w):
        return of_definition
    second_order = energy_error * of_definition
    return energy_error * _sensitivity(energies, correlation, norm_w) + second_order


def error_from_basis(
    n: int, correlation: float, bounds: tuple[float, float], norm_w: float, residual: float
) -> float:
    """Estimate the error of `from_basis`, from the basis's residual and the `bounds` on the energies."""
    lowest, highest = bounds
    # The residual turns the subspace as much as it would if each energy had this relative error.
    relative_error = residual * highest / lowest
    return relative_error * _sensitivity(np.full(n, highest), correlation, norm_w)
