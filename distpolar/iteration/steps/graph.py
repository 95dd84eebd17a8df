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
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.elimination import eliminate
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.qr.stack import stacked_on_identity
from distpolar.matrix.axis import Axis, group_by
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import assign_rows, workspace_copy
from distpolar.runtime.tasks import TaskGraph, operation

# The product H₂ D⁻¹ H₁ᴴ is summed over at most this many column panels, each without its zero rows.
_PRODUCT_PANELS = 16


class _SortedRows(NamedTuple):
    """Rows that begin with so many `leading_zeros`. The permutation `unsort` restores their old order."""

    matrix: DistMatrix
    leading_zeros: Array
    unsort: Array

    def nonzero_before(self, column: int) -> slice:
        """The leading rows, up to the last that has an entry before this column."""
        nonzero_rows = np.flatnonzero(self.leading_zeros < column)
        return slice(nonzero_rows.max(initial=-1) + 1)


def _sorted_by_leading_zeros(h: DistMatrix, rows: Array, axis: Axis, out: DistMatrix) -> _SortedRows:
    """Copy these `rows` of h into `out`, those with few leading zeros first. h ends in a triangle.

    Only rows that `axis` gives to the same rank change places, so no message is needed to undo the sorting.
    """
    dense_rows = h.shape[0] - h.shape[1]
    # A 2 × 2 pivot of D lets a row of H D⁻¹ begin one column early.
    leading_zeros = np.maximum(rows - dense_rows - 1, 0)
    places = np.arange(len(rows))
    order = np.empty_like(places)
    for own in group_by(axis.owners(places)).values():
        order[own] = own[np.argsort(leading_zeros[own], kind="stable")]
    assign_rows(out, places, h, rows[order])
    return _SortedRows(out, leading_zeros[order], unsort=np.argsort(order))


def _unscaled(d: BlockDiagonal) -> BlockDiagonal:
    """The identity of d's order and type."""
    return BlockDiagonal(np.ones_like(d.singles), d.firsts[:0], d.pairs[:0])


def _divided_product(left: _SortedRows, d: BlockDiagonal, right: _SortedRows, out: DistMatrix) -> None:
    """out ← left · d⁻¹ · rightᴴ, panel by panel and without the zero rows. Overwrites left."""
    n = d.size
    blocks_per_panel = math.ceil(n / (_PRODUCT_PANELS * out.block_size))
    out.local[...] = 0
    with operation("graph step") as graph:
        d.divide(left.matrix, graph)
        for k in out.columns.blocks(blocks_per_panel * out.block_size):
            i = left.nonzero_before(k.stop)
            j = right.nonzero_before(k.stop)
            x = left.matrix[i, k]
            y = right.matrix[j, k]
            multiply(x, y, adjoint_b=True, beta=1, out=out[i, j], graph=graph)


def term_from_basis(permutation: Array, h: DistMatrix, signs: Array) -> DistMatrix:
    """V₂ Z⁻¹ V₁ᴴ with Z = Vᴴ diag(signs) V, where V₁ is the first n rows of the graph basis V.

    V is given by its `permutation`, and by h = [block; I], which is overwritten.

    With Z = P L D Lᴴ Pᵀ and H = V P L⁻ᴴ, this is H₂ D⁻¹ H₁ᴴ. That is more accurate than applying all of Z⁻¹
    to one side, or a root of D⁻¹ to each. The identity rows of V give rows of the triangular L⁻ᴴ, whose zeros
    the product skips.
    """
    n = h.shape[1]
    m = h.shape[0] - n
    signs = signs[permutation]
    graph = TaskGraph("graph step")
    z = gram(h[:m, :], signs[n:], shift=signs[:n], graph=graph)
    dividend = Dividend(h, _unscaled, bandwidth=m, ends_in_identity=True)
    d, pivot_order = eliminate(z, dividend, graph, keeps_factor=False)

    # Row i of H is h[rows[i]]: h has the block's rows, and then those of the identity in pivot order.
    origins = np.concatenate([permutation[n:], permutation[pivot_order]])
    rows = np.argsort(origins)

    # H₁ takes the memory of z, and the product that of h.
    term = h[:m, :]
    h1 = _sorted_by_leading_zeros(h, rows[:n], term.columns, out=z)
    h2 = _sorted_by_leading_zeros(h, rows[n:], term.rows, out=h.new(m, n))
    _divided_product(h2, d, h1, out=term)

    # Undo the sorting of the rows, and then that of the columns.
    scratch = h2.matrix
    assign_rows(scratch, np.arange(m), term, h2.unsort)
    assign_rows(term.T, np.arange(n), scratch.T, h1.unsort)
    return term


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
        permutation, block = self.basis(x, c)
        self._start = permutation
        stack = stacked_on_identity(block)
        del block
        term = term_from_basis(permutation, stack, np.concatenate([column_signs, row_signs]))
        return scale(term, columns=column_signs / math.sqrt(c))
