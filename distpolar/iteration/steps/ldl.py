"""The Halley term from one or two pivoted LDLᴴ factorizations, after Benner, Nakatsukasa and Penke."""

import math

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.factorization import LdlFactors, factor_ldl
from distpolar.linalg.ldl.ldliqr import orthogonalize
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale, set_diagonal


def _factor_shifted_gram(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> LdlFactors:
    return factor_ldl(add_to_diagonal(gram(x, row_signs, alpha=c), column_signs))


def ldl_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = X Z⁻¹ Σₙ, where Z = Σₙ + c XᴴΣₘX = P L D Lᴴ Pᵀ.

    This is the LDLᵀ-based iteration in Section 5.2 of the paper. Its error grows with the condition of Z.
    """
    return scale(_factor_shifted_gram(x, row_signs, column_signs, c).divide(x.copy()), columns=column_signs)


def ldliqr2_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = H₁ Σ̂ H₂ᴴ Σₙ / √c, where [√c X; I] = [H₁; H₂] R.

    H = [H₁; H₂] satisfies Hᴴ diag(Σₘ, Σₙ) H = Σ̂, which is another signature (Section 5.2 of the paper). It
    is computed by LDLIQR2, Algorithm 1 there. Each of two passes factors the indefinite Gram matrix of the
    current basis and divides the basis by that factor, as CholeskyQR2 does in the definite case.
    """
    top, bottom = x.copy(), set_diagonal(x.new(x.shape[1], x.shape[1]), 1)
    top.local *= math.sqrt(c)
    orthogonalize([top, bottom], _factor_shifted_gram(x, row_signs, column_signs, c))
    signs = orthogonalize(
        [top, bottom], factor_ldl(gram(bottom, column_signs, beta=1, out=gram(top, row_signs)))
    )
    term = multiply(top, bottom, adjoint_b=True, weights=signs, alpha=1 / math.sqrt(c))
    return scale(term, columns=column_signs)
