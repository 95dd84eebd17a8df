"""The Halley term from a permuted graph basis V = [V₁; V₂] of the column space of [I; √c X].

    X (I + c X^⋆X)⁻¹ = V₂ (Vᴴ diag(Σₙ, Σₘ) V)⁻¹ V₁ᴴ Σₙ / √c.

Up to a row permutation, V is an identity on top of a block whose entries are at most τ in modulus. The matrix
that is inverted therefore has moderate entries however large c is. This is Lemma 6.1 and Algorithm 2 of
Benner, Nakatsukasa and Penke. The update in that algorithm omits the factor 1/√c, which the lemma requires.
"""

import math
from itertools import pairwise

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.graph_basis.general import DEFAULT_TAU, GraphBasis
from distpolar.linalg.graph_basis.row_swaps import RowSwaps
from distpolar.linalg.graph_basis.swap_rounds import checked_tau, swap_until_bounded
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale, set_diagonal
from distpolar.matrix.redistribute import assign_rows, permute_rows, workspace, workspace_copy
from distpolar.runtime.tasks import TaskGraph

# The product H₂ D⁻¹ H₁ᴴ is summed over at most this many column panels, each without its zero rows.
_PRODUCT_PANELS = 16


def _sorted_by_leading_zeros(
    triangle: DistMatrix, block: DistMatrix, rows: Array
) -> tuple[DistMatrix, Array, Array]:
    """The given rows of [triangle; block], sorted by their number of leading zeros.

    Also returns those numbers, and the permutation that undoes the sorting. `triangle` is upper triangular.
    """
    n = block.shape[1]
    zeros = np.where(rows < n, rows, 0)
    order = np.argsort(zeros, kind="stable")
    rows, sorted_rows = rows[order], block.new(len(rows), n)
    assign_rows(sorted_rows, np.flatnonzero(rows < n), triangle, rows[rows < n])
    assign_rows(sorted_rows, np.flatnonzero(rows >= n), block, rows[rows >= n] - n)
    return sorted_rows, zeros[order], np.argsort(order)


def term_from_basis(basis: GraphBasis, signs: Array) -> DistMatrix:
    """V₂ Z⁻¹ V₁ᴴ with Z = Vᴴ diag(signs) V, where V₁ is the first n rows of V. Overwrites the block.

    With Z = P L D Lᴴ Pᵀ and H = V P L⁻ᴴ, this is H₂ D⁻¹ H₁ᴴ, which is more accurate than applying all of
    Z⁻¹ to one side. The identity rows of V give rows of the triangular L⁻ᴴ, whose zeros the product skips.
    """
    block, n, signs = basis.block, basis.block.shape[1], signs[basis.permutation]
    graph = TaskGraph("graph step")
    z = factor_ldl(gram(block, signs[n:], shift=signs[:n], graph=graph), graph)
    permute_rows(block.T, z.permutation)
    z.solve_adjoint_factor(block, graph)
    triangle = z.solve_adjoint_factor(set_diagonal(block.new(n, n), 1), graph, bandwidth=0)
    graph.run()
    d, rows = z.d, np.argsort(basis.permutation)
    rows[rows < n] = np.argsort(z.permutation)[rows[rows < n]]
    del z
    (h1, zeros1, inverse1), (h2, zeros2, inverse2) = (
        _sorted_by_leading_zeros(triangle, block, r) for r in np.split(rows, [n])
    )
    del triangle
    d.divide(h2, graph)
    result = workspace(block)
    width = block.block_size * -(-n // (_PRODUCT_PANELS * block.block_size))
    for start, stop in pairwise([*range(0, n, width), n]):
        # A 2 × 2 pivot of D lets a row of H₂ begin one column early.
        i, j, k = slice((zeros2 <= stop).sum()), slice((zeros1 < stop).sum()), slice(start, stop)
        multiply(h2[i, k], h1[j, k], adjoint_b=True, beta=1, out=result[i, j], graph=graph)
    graph.run()
    del h1, h2
    permute_rows(result, inverse2)
    permute_rows(result.T, inverse1)
    return result


class GraphTerm:
    """Evaluates the Halley term. Each call starts its search for a basis from the previous permutation."""

    def __init__(self, tau: float | None = None, pivoting: str = "tournament") -> None:
        self._tau = checked_tau(DEFAULT_TAU if tau is None else tau, RowSwaps.limit, "1")
        self._pivoting = checked_pivoting(pivoting)
        self._start: Array | None = None

    def basis(self, x: DistMatrix, c: float) -> GraphBasis:
        """A permuted graph basis of [I; √c X] with entries at most τ.

        [I; √c X] is itself a graph basis, so row swaps can start from it without an LU factorization.
        """
        basis = GraphBasis(np.arange(sum(x.shape)), workspace_copy(x))
        basis.block.local *= math.sqrt(c)
        fits = self._start is not None and len(self._start) == sum(x.shape)
        swap_until_bounded(RowSwaps(*basis, self._start if fits else None), self._tau, self._pivoting)
        return basis

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        basis = self.basis(x, c)
        self._start = basis.permutation
        term = term_from_basis(basis, np.concatenate([column_signs, row_signs]))
        return scale(term, columns=column_signs / math.sqrt(c))
