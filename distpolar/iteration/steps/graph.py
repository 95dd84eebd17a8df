"""The Halley term from a permuted graph basis of [I; √c X]: the paper's Algorithm 2."""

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
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale, set_diagonal
from distpolar.matrix.redistribute import assign_rows, permute_rows

# The last product is cut into this many parts, each of which skips the rows that are still zero.
_STAIRS = 6


def _staircase(triangle: DistMatrix, block: DistMatrix, rows: Array) -> tuple[DistMatrix, Array, Array]:
    """Rows of [triangle; block] sorted by their leading zeros, the counts of those, and the way back."""
    n = block.shape[1]
    zeros = np.where(rows < n, rows, 0)
    order = np.argsort(zeros, kind="stable")
    rows, stairs = rows[order], block.new(len(rows), n)
    assign_rows(stairs, np.flatnonzero(rows < n), triangle, rows[rows < n])
    assign_rows(stairs, np.flatnonzero(rows >= n), block, rows[rows >= n] - n)
    return stairs, zeros[order], np.argsort(order)


def term_from_basis(basis: GraphBasis, signs: Array) -> DistMatrix:
    """V₂ Z⁻¹ V₁ᴴ with Z = Vᴴ diag(signs) V, where V₁ is the first n rows of V. Overwrites the block.

    With Z = P L D Lᴴ Pᵀ and H = V P L⁻ᴴ, this is H₂ D⁻¹ H₁ᴴ. Solving with all of Z on one side would lose
    more. The identity rows of V give rows of the triangle L⁻ᴴ, whose zeros are skipped.
    """
    block, n, signs = basis.block, basis.block.shape[1], signs[basis.permutation]
    z = factor_ldl(add_to_diagonal(gram(block, signs[n:]), signs[:n]))
    z.divide_by_factor(block)
    triangle = set_diagonal(block.new(n, n), 1)
    solve_right(triangle, z.l, lower=True, adjoint=True, unit=True, triangular_x=True)
    d, rows = z.d, np.argsort(basis.permutation)
    rows[rows < n] = np.argsort(z.permutation)[rows[rows < n]]
    del z
    (h1, zeros1, back1), (h2, zeros2, back2) = (_staircase(triangle, block, r) for r in np.split(rows, [n]))
    del triangle
    d.divide(h2)
    result = block.zeros_like()
    width = block.block_size * -(-n // (_STAIRS * block.block_size))
    for start, stop in pairwise([*range(0, n, width), n]):
        # A 2 × 2 pivot of D lets a row of H₂ begin one column early.
        i, j, k = slice((zeros2 <= stop).sum()), slice((zeros1 < stop).sum()), slice(start, stop)
        multiply(h2[i, k], h1[j, k], adjoint_b=True, beta=1, out=result[i, j])
    del h1, h2
    permute_rows(result, back2)
    permute_rows(result.T, back1)
    return result


class GraphTerm:
    """X (I + c Σₙ Xᴴ Σₘ X)⁻¹ = V₂ (Vᴴ diag(Σₙ, Σₘ) V)⁻¹ V₁ᴴ Σₙ / √c, for any basis V of [I; √c X].

    Each call tries the swaps of the one before first.
    """

    def __init__(self, tau: float | None = None, pivoting: str = "tournament") -> None:
        self._tau = checked_tau(DEFAULT_TAU if tau is None else tau, RowSwaps.limit, "1")
        self._pivoting = checked_pivoting(pivoting)
        self._start: Array | None = None

    def basis(self, x: DistMatrix, c: float) -> GraphBasis:
        """The graph basis of [I; √c X]. That is one already, so swaps reach the bound without an LU."""
        basis = GraphBasis(np.arange(sum(x.shape)), x.copy())
        basis.block.local *= math.sqrt(c)
        fits = self._start is not None and len(self._start) == sum(x.shape)
        swap_until_bounded(RowSwaps(*basis, self._start if fits else None), self._tau, self._pivoting)
        return basis

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        basis = self.basis(x, c)
        self._start = basis.permutation
        term = term_from_basis(basis, np.concatenate([column_signs, row_signs]))
        return scale(term, columns=column_signs / math.sqrt(c))
