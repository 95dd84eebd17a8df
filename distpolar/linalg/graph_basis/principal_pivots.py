"""Complete pivoting in the principal submatrix of a round's candidates, on one rank."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, column_maxima
from distpolar.kernels.flops import count_flops
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import BlockFactors, bunch_parlett


def _cholesky_pivots(principal: Array, alpha: float, threshold: float) -> BlockFactors | None:
    """The positive diagonal pivots above `threshold`, by LAPACK's Cholesky factorization with pivoting.

    Returns None unless complete pivoting would take them too, as it does in a positive definite matrix.
    """
    diagonal = principal.diagonal().real
    first_pivot_bound = max(threshold, alpha * column_maxima(principal).max())
    if diagonal.max() <= first_pivot_bound or diagonal.min() < -threshold:
        return None
    pstrf = get_lapack_funcs("pstrf", dtype=principal.dtype)
    factor, pivots, count, _ = pstrf(principal, tol=threshold, lower=True)
    count_flops((len(principal) ** 3 - (len(principal) - count) ** 3) / 3, principal.dtype)

    # The factor is L √D. Unlike `np.tril`, this keeps the triangle column-major.
    roots = factor.diagonal()[:count].real
    lower = np.triu(factor.T[:count]).T / roots
    if not alpha * column_maxima(lower).max() <= 1:
        return None
    d = BlockDiagonal.of_hermitian(roots**2, np.zeros(count - 1, principal.dtype))
    # LAPACK counts from 1.
    return BlockFactors(pivots[:count] - 1, lower[:count], d)


def principal_pivots(principal: Array, most: int, alpha: float, threshold: float) -> BlockFactors:
    """Do as `bunch_parlett` does, in one call of LAPACK if all pivots are positive and on the diagonal."""
    if most == len(principal):
        factors = _cholesky_pivots(principal, alpha, threshold)
        if factors is not None:
            return factors
    return bunch_parlett(principal, most, alpha, threshold)
