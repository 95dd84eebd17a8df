"""The Halley term from one or two pivoted LDLᴴ factorizations, after Benner, Nakatsukasa and Penke."""

import math

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.factorization import LdlFactors, factor_ldl
from distpolar.linalg.ldl.ldliqr import normalizer_of
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale, set_diagonal
from distpolar.matrix.redistribute import permute_rows
from distpolar.runtime.tasks import TaskGraph


def _factor_shifted_gram(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> LdlFactors:
    """Factor Z = Σₙ + c XᴴΣₘX."""
    graph = TaskGraph("shifted gram")
    return factor_ldl(gram(x, row_signs, alpha=c, shift=column_signs, graph=graph), graph)


def ldl_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = X Z⁻¹ Σₙ, where Z = Σₙ + c XᴴΣₘX = P L D Lᴴ Pᵀ.

    This is the LDLᵀ-based iteration in Section 5.2 of the paper. Its error grows with the condition of Z.
    """
    factors = _factor_shifted_gram(x, row_signs, column_signs, c)
    return scale(factors.divided(x), columns=column_signs)


def ldliqr2_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = H₁ Σ̂ H₂ᴴ Σₙ / √c, where [√c X; I] = [H₁; H₂] R.

    H = [H₁; H₂] satisfies Hᴴ diag(Σₘ, Σₙ) H = Σ̂, which is another signature (Section 5.2 of the paper). It
    is computed by LDLIQR2, Algorithm 1 there. Each of two passes factors the indefinite Gram matrix of the
    current basis and divides the basis by that factor, as CholeskyQR2 does in the definite case.
    """
    n = x.shape[1]
    graph = TaskGraph("ldliqr2")

    # First pass: H₁ = √c X P L⁻ᴴ N and H₂ = P L⁻ᴴ N. `bottom` is PᵀH₂, triangular but for N's blocks.
    factors = _factor_shifted_gram(x, row_signs, column_signs, c)
    normalizer, _ = normalizer_of(factors)
    order = factors.permutation
    top = factors.permuted(x)
    bottom = set_diagonal(x.new(n, n), 1)
    top.local *= math.sqrt(c)
    normalizer.multiply(factors.solve_adjoint_factor(top, graph), graph)
    normalizer.multiply(factors.solve_adjoint_factor(bottom, graph, bandwidth=0), graph)

    # Second pass. Its pivoting widens the band of `bottom` by as far as it moves a column to the left.
    # Each result takes the memory of the last L, which the waiting tasks would keep alive anyway.
    square = gram(top, row_signs, out=factors.l, graph=graph)
    gram(bottom, column_signs[order], beta=1, out=square, bandwidth=1, graph=graph)
    factors = factor_ldl(square, graph)
    normalizer, signs = normalizer_of(factors)
    bandwidth = 1 + int((factors.permutation - np.arange(n)).max())
    for part, band in ((top, None), (bottom, bandwidth)):
        permute_rows(part.T, factors.permutation)
        normalizer.multiply(factors.solve_adjoint_factor(part, graph, band), graph)

    # The term is H₁ Σ̂ H₂ᴴ Σₙ / √c, once the permutation of the first pass is undone.
    term = square if square.shape == x.shape else x.new(*x.shape)
    alpha = 1 / math.sqrt(c)
    bands = (None, bandwidth + 1)
    multiply(top, bottom, adjoint_b=True, weights=signs, alpha=alpha, out=term, bandwidths=bands, graph=graph)
    graph.run()
    permute_rows(term.T, np.argsort(order))
    return scale(term, columns=column_signs)
