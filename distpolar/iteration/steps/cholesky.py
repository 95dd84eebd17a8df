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


def cholesky_term(x: DistMatrix, c: float, gram_matrix: DistMatrix | None = None) -> DistMatrix:
    """X L⁻ᴴ L⁻¹, where L Lᴴ = I + c XᴴX. A known XᴴX may be given as `gram_matrix`, and is overwritten."""
    term = workspace_copy(x)
    with operation("cholesky step") as graph:
        if gram_matrix is None:
            shifted = gram(x, alpha=c, shift=1, graph=graph)
        else:
            gram_matrix.local *= c
            shifted = add_to_diagonal(gram_matrix, 1)
        factor = cholesky(shifted, graph)
        solve_right(term, factor, lower=True, adjoint=True, graph=graph)
        return solve_right(term, factor, lower=True, graph=graph)


def cholesky_terms(
    x: DistMatrix, terms: Sequence[tuple[float, float]], gram_matrix: DistMatrix | None = None
) -> DistMatrix:
    """X times the sum of weight · (I + c XᴴX)⁻¹ over `terms`, for a Zolotarev step.

    Summing the explicit inverses first takes only one Gram product and one multiplication by X in all.
    """
    if gram_matrix is None:
        gram_matrix = gram(x)
    total = workspace(gram_matrix)
    inverse = workspace(gram_matrix)
    for weight, c in terms:
        combine(inverse, 0, gram_matrix, c, lower=True)
        add_to_diagonal(inverse, 1)
        invert_definite(inverse)
        combine(total, 1, inverse, weight, lower=True)
    del gram_matrix, inverse
    return multiply(x, mirror_lower(total))
