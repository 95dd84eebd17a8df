"""Halley and Zolotarev terms for the identity signature, by Cholesky factorization.

    X (I + c XᴴX)⁻¹ = X L⁻ᴴ L⁻¹,  where I + c XᴴX = L Lᴴ.

This is the Cholesky variant of QDWH in Section 4 of Benner, Nakatsukasa and Penke. It is accurate only for
small c, since the condition number of I + c XᴴX can be as large as 1 + c.
"""

from collections.abc import Sequence

from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine
from distpolar.matrix.redistribute import workspace, workspace_copy
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.tasks import operation

# Up to this weight c, I + cXᴴX is so well conditioned that its Cholesky factorization is accurate.
LARGEST_CHOLESKY_WEIGHT = 100.0


def cholesky_term(x: DistMatrix, c: float, square: DistMatrix | None = None) -> DistMatrix:
    """X L⁻ᴴ L⁻¹, where L Lᴴ = I + c XᴴX. If XᴴX is known, it may be given as `square`, and is overwritten."""
    term = workspace_copy(x)
    if square is not None:
        square.local *= c
        add_to_diagonal(square, 1)
    with operation("cholesky step") as graph:
        factor = cholesky(square or gram(x, alpha=c, shift=1, graph=graph), graph)
        solve_right(term, factor, lower=True, adjoint=True, graph=graph)
        return solve_right(term, factor, lower=True, graph=graph)


def cholesky_terms(
    x: DistMatrix, terms: Sequence[tuple[float, float]], square: DistMatrix | None = None
) -> DistMatrix:
    """X times the sum of weight · (I + c XᴴX)⁻¹ over `terms`, for a Zolotarev step.

    Summing the explicit inverses first takes only one Gram product and one multiplication by X in all.
    """
    square = square or gram(x)
    total, inverse = workspace(square), workspace(square)
    for weight, c in terms:
        invert_definite(add_to_diagonal(combine(inverse, 0, square, c, lower=True), 1))
        combine(total, 1, inverse, weight, lower=True)
    del square, inverse
    return multiply(x, mirror_lower(total))
