"""The projected problem of LOBPCG, on the grid.

For a basis S, the Ritz pairs are the eigenpairs of SᴴMS − ω SᴴΣS. The second matrix is indefinite and may be
singular, so the first is factored, as LLᴴ. Then L⁻¹ (SᴴΣS) L⁻ᴴ is Hermitian, with the eigenvalues 1 / ω.
"""

import numpy as np
from scipy.linalg import LinAlgError, eigh

from distpolar.bse.solvers.preconditioner import Eigensolver
from distpolar.errors import NotDefiniteError
from distpolar.kernels.arrays import Array
from distpolar.kernels.flops import count_flops
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.tall import store
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, scale
from distpolar.matrix.redistribute import adjoint
from distpolar.matrix.symmetry import mirror_lower


def _by_lapack(m: Array, sigma: Array, count: int) -> tuple[Array, Array]:
    """The `count` lowest eigenpairs of −sigma c = λ m c, with cᴴ m c = 1."""
    count_flops(16 * len(m) ** 3 / 3, m.dtype)
    try:
        values, vectors = eigh(-sigma, m, driver="gvd", check_finite=False)
    except LinAlgError:
        raise NotDefiniteError("ΣH is not positive definite on the search space") from None
    return values[:count], vectors[:, :count]


def _on_one_rank(m: DistMatrix, sigma: DistMatrix, count: int) -> tuple[Array, DistMatrix]:
    """The eigenpairs of `_by_lapack`, for matrices of a single block, which the first rank holds."""
    values, vectors = m.grid.everyone.on_root(lambda: _by_lapack(m.local, sigma.local, count))
    coefficients = m.new(*vectors.shape)
    store(coefficients, vectors)
    return values, coefficients


def _on_the_grid(
    m: DistMatrix, sigma: DistMatrix, count: int, eigensolver: Eigensolver
) -> tuple[Array, DistMatrix]:
    """The eigenpairs of `_by_lapack`, for distributed matrices, by reduction to a standard eigenproblem."""
    # m = LLᴴ
    factor = cholesky(m)

    # −L⁻¹ sigma L⁻ᴴ. Only its lower triangle is needed, but the solve has no way to leave out the other.
    half_reduced = solve_right(mirror_lower(sigma), factor, lower=True, adjoint=True)
    reduced = solve_right(adjoint(half_reduced), factor, lower=True, adjoint=True)
    reduced.local *= -1

    # Its eigenvectors q give c = L⁻ᴴq = (qᴴL⁻¹)ᴴ.
    pairs = eigensolver(reduced, count)
    coefficients = adjoint(solve_right(adjoint(pairs.vectors), factor, lower=True))
    return pairs.values, coefficients


def ritz_pairs(
    m: DistMatrix, sigma: DistMatrix, count: int, shift: float, eigensolver: Eigensolver
) -> tuple[Array, DistMatrix]:
    """Return the `count` lowest positive Ritz values, and the coefficients c of their vectors in S.

    `m` and `sigma` are the lower triangles of SᴴMS and SᴴΣS, and are overwritten. Rounding errors are
    relative to the largest 1 / ω, so a `shift` is added to all energies while they are solved for. Raises
    `NotDefiniteError` unless m + shift · sigma is definite.
    """
    # −sigma c = λ (m + shift · sigma) c, where λ = −1 / (ω + shift)
    combine(m, 1, sigma, shift, lower=True)
    if m.shape[0] <= m.block_size:
        values, coefficients = _on_one_rank(m, sigma, count)
    else:
        values, coefficients = _on_the_grid(m, sigma, count, eigensolver)
    if not values[-1] < 0:
        raise NotDefiniteError("the search space has lost a direction")

    # cᴴ sigma c is −λ, and is scaled to 1.
    shifted_energies = -1 / values
    scale(coefficients, columns=np.sqrt(shifted_energies))
    return shifted_energies - shift, coefficients
