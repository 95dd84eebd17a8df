"""The Halley term by a plain linear solve, the paper's "Backslash"."""

from distpolar.kernels.arrays import Array
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.product import gram
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale
from distpolar.matrix.symmetry import mirror_lower


def lu_term(
    x: DistMatrix, row_signs: Array, column_signs: Array, c: float, pivoting: str = "tournament"
) -> DistMatrix:
    """X (I + c Σₙ Xᴴ Σₘ X)⁻¹ = X Z⁻¹ Σₙ with Z = Σₙ + c Xᴴ Σₘ X. Its error grows with the condition of Z."""
    z = mirror_lower(add_to_diagonal(gram(x, row_signs, alpha=c), column_signs))
    return scale(factor_lu(z, pivoting).divide(x.copy()), columns=column_signs)
