"""The Halley term from one or two pivoted LDLᴴ factorizations, after Benner, Nakatsukasa and Penke."""

import math

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.dividend import largest_advance
from distpolar.linalg.ldl.factorization import divide_by_hermitian
from distpolar.linalg.ldl.ldliqr import ldliqr_pass
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.qr.stack import stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import permute_rows, workspace_copy
from distpolar.runtime.tasks import TaskGraph


def ldl_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = X Z⁻¹ Σₙ, where Z = Σₙ + c XᴴΣₘX = P L D Lᴴ Pᵀ.

    This is the LDLᵀ-based iteration in Section 5.2 of the paper. Its error grows with the condition of Z.
    """
    graph = TaskGraph("ldl term")
    z = gram(x, row_signs, alpha=c, shift=column_signs, graph=graph)
    term = divide_by_hermitian(workspace_copy(x), z, graph)
    return scale(term, columns=column_signs)


def ldliqr2_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹ = H₁ Σ̂ H₂ᴴ Σₙ / √c, where [√c X; I] = [H₁; H₂] R.

    H = [H₁; H₂] satisfies Hᴴ diag(Σₘ, Σₙ) H = Σ̂, which is another signature (Section 5.2 of the paper). It
    is computed by LDLIQR2, Algorithm 1 there. Each of two passes factors the indefinite Gram matrix of the
    current basis and divides the basis by that factor, as CholeskyQR2 does in the definite case.
    """
    m = x.shape[0]
    graph = TaskGraph("ldliqr2")
    h = stacked_on_identity(x, math.sqrt(c))

    # First pass. It leaves the rows of H₂ in pivot order, in which H₂ is triangular but for one subdiagonal.
    z = gram(x, row_signs, alpha=c, shift=column_signs, graph=graph)
    order = ldliqr_pass(z, h, graph, ends_in_identity=True).permutation
    bandwidth = 1

    # Second pass. Its pivoting widens the band of H₂, and its 2 × 2 pivots add another subdiagonal.
    gram(h, np.concatenate([row_signs, column_signs[order]]), out=z, bandwidth=m + bandwidth, graph=graph)
    signs, permutation = ldliqr_pass(z, h, graph, bandwidth=m + bandwidth)
    bandwidth += largest_advance(permutation) + 1

    # The term is H₁ Σ̂ H₂ᴴ Σₙ / √c, once the permutation of the first pass is undone.
    term = z if z.shape == x.shape else x.new(*x.shape)
    h1 = h[:m, :]
    h2 = h[m:, :]
    alpha = 1 / math.sqrt(c)
    multiply(h1, h2, adjoint_b=True, weights=signs, alpha=alpha, out=term, bandwidths=(None, bandwidth))
    permute_rows(term.T, np.argsort(order))
    return scale(term, columns=column_signs)
