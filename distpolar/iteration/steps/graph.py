"""The Halley term from a permuted graph basis V = [V₁; V₂] of the column space of [I; √c X].

    X (I + c X^⋆X)⁻¹ = V₂ (Vᴴ diag(Σₙ, Σₘ) V)⁻¹ V₁ᴴ Σₙ / √c.

Up to a row permutation, V is an identity on top of a block whose entries are at most τ in modulus. The matrix
that is inverted therefore has moderate entries however large c is. This is Lemma 6.1 and Algorithm 2 of
Benner, Nakatsukasa and Penke. The update in that algorithm omits the factor 1/√c, which the lemma requires.
"""

import math
from typing import NamedTuple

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


class _SortedRows(NamedTuple):
    """Rows in ascending order of their `leading_zeros`. The permutation `unsort` restores their old order."""

    matrix: DistMatrix
    leading_zeros: Array
    unsort: Array


def _sorted_by_leading_zeros(triangle: DistMatrix, block: DistMatrix, rows: Array) -> _SortedRows:
    """Copy these `rows` of [triangle; block] and sort them. `triangle` is upper triangular."""
    n = block.shape[1]
    leading_zeros = np.where(rows < n, rows, 0)
    order = np.argsort(leading_zeros, kind="stable")
    rows = rows[order]
    in_triangle = rows < n
    in_block = ~in_triangle
    matrix = block.new(len(rows), n)
    assign_rows(matrix, np.flatnonzero(in_triangle), triangle, rows[in_triangle])
    assign_rows(matrix, np.flatnonzero(in_block), block, rows[in_block] - n)
    return _SortedRows(matrix, leading_zeros[order], unsort=np.argsort(order))


def _add_product(result: DistMatrix, left: _SortedRows, right: _SortedRows, graph: TaskGraph) -> None:
    """Add the tasks of result += left · rightᴴ to the graph, panel by panel and without the zero rows."""
    n = result.shape[1]
    blocks_per_panel = math.ceil(n / (_PRODUCT_PANELS * result.block_size))
    width = blocks_per_panel * result.block_size
    for start in range(0, n, width):
        stop = min(start + width, n)
        k = slice(start, stop)
        # A 2 × 2 pivot of D lets a row of H₂ D⁻¹ begin one column early.
        i = slice((left.leading_zeros <= stop).sum())
        j = slice((right.leading_zeros < stop).sum())
        multiply(left.matrix[i, k], right.matrix[j, k], adjoint_b=True, beta=1, out=result[i, j], graph=graph)


def term_from_basis(basis: GraphBasis, signs: Array) -> DistMatrix:
    """V₂ Z⁻¹ V₁ᴴ with Z = Vᴴ diag(signs) V, where V₁ is the first n rows of V. Overwrites the block.

    With Z = P L D Lᴴ Pᵀ and H = V P L⁻ᴴ, this is H₂ D⁻¹ H₁ᴴ, which is more accurate than applying all of
    Z⁻¹ to one side. The identity rows of V give rows of the triangular L⁻ᴴ, whose zeros the product skips.
    """
    block = basis.block
    n = block.shape[1]
    signs = signs[basis.permutation]
    graph = TaskGraph("graph step")
    factors = factor_ldl(gram(block, signs[n:], shift=signs[:n], graph=graph), graph)

    # Up to the order of its rows, H = [triangle; block].
    permute_rows(block.T, factors.permutation)
    factors.solve_adjoint_factor(block, graph)
    triangle = set_diagonal(block.new(n, n), 1)
    factors.solve_adjoint_factor(triangle, graph, bandwidth=0)
    graph.run()

    # Row i of H is row rows[i] of that stack.
    rows = np.argsort(basis.permutation)
    in_triangle = rows < n
    rows[in_triangle] = np.argsort(factors.permutation)[rows[in_triangle]]
    d = factors.d
    del factors
    h1 = _sorted_by_leading_zeros(triangle, block, rows[:n])
    h2 = _sorted_by_leading_zeros(triangle, block, rows[n:])
    del triangle

    # H₂ D⁻¹ H₁ᴴ
    d.divide(h2.matrix, graph)
    result = workspace(block)
    _add_product(result, h2, h1, graph)
    graph.run()
    row_order = h2.unsort
    column_order = h1.unsort
    del h1, h2
    permute_rows(result, row_order)
    permute_rows(result.T, column_order)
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
        m, n = x.shape
        basis = GraphBasis(np.arange(n + m), workspace_copy(x))
        basis.block.local *= math.sqrt(c)
        start = self._start
        if start is not None and len(start) != n + m:
            start = None
        swaps = RowSwaps(basis.permutation, basis.block, start)
        swap_until_bounded(swaps, self._tau, self._pivoting)
        return basis

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        basis = self.basis(x, c)
        self._start = basis.permutation
        term = term_from_basis(basis, np.concatenate([column_signs, row_signs]))
        return scale(term, columns=column_signs / math.sqrt(c))
