"""The Halley term by a linear solve with an LU factorization, which does not exploit symmetry.

    X (I + c X^⋆X)⁻¹ = X Z⁻¹ Σₙ,  where Z = Σₙ + c Xᴴ Σₘ X.

This is the direct evaluation in Section 5.2 of Benner, Nakatsukasa and Penke, "Backslash" in their Figure 1.
"""

from distpolar.kernels.arrays import Array
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.product import gram
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import workspace_copy
from distpolar.matrix.symmetry import mirror_lower


def lu_term(
    x: DistMatrix, row_signs: Array, column_signs: Array, c: float, pivoting: str = "tournament"
) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹. The error grows with the condition number of Z."""
    z = mirror_lower(gram(x, row_signs, alpha=c, shift=column_signs))
    factors = factor_lu(z, pivoting)
    quotient = factors.divide(workspace_copy(x))
    return scale(quotient, columns=column_signs)
