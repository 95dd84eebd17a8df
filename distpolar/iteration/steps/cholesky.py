"""Halley and Zolotarev terms for the identity signature, by Cholesky factorization.

    X (I + c XᴴX)⁻¹ = X L⁻ᴴ L⁻¹,  where I + c XᴴX = L Lᴴ.

This is the Cholesky variant of QDWH in Section 4 of Benner, Nakatsukasa and Penke. It is accurate only for
small c, since the condition number of I + c XᴴX can be as large as 1 + c.
"""

from collections.abc import Sequence

from distpolar.linalg.cholesky import cholesky, invert_definite
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine
from distpolar.matrix.redistribute import copy_into, workspace
from distpolar.matrix.symmetry import mirror_lower


def cholesky_term(x: DistMatrix, c: float) -> DistMatrix:
    """X L⁻ᴴ L⁻¹, where L Lᴴ = I + c XᴴX."""
    factor = cholesky(add_to_diagonal(gram(x, alpha=c), 1))
    half = solve_right(copy_into(workspace(x), x), factor, lower=True, adjoint=True)
    return solve_right(half, factor, lower=True)


def cholesky_terms(x: DistMatrix, terms: Sequence[tuple[float, float]]) -> DistMatrix:
    """X times the sum of weight · (I + c XᴴX)⁻¹ over `terms`, for a Zolotarev step.

    Summing the explicit inverses first takes only one Gram product and one multiplication by X in all.
    """
    square = gram(x)
    total, inverse = square.zeros_like(), square.zeros_like()
    for weight, c in terms:
        invert_definite(add_to_diagonal(combine(inverse, 0, square, c, lower=True), 1))
        combine(total, 1, inverse, weight, lower=True)
    return multiply(x, mirror_lower(total))
