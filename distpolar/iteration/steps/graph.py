"""The Halley term from a permuted graph basis of [I; √c X]: the paper's Algorithm 2."""

import math

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.graph import DEFAULT_TAU, GraphBasis, basis_rows, find_basis, trusted_size
from distpolar.linalg.ldlh import LdlFactors, factor_ldl
from distpolar.linalg.lu_panel import checked_pivoting
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.row_swaps import RowSwaps
from distpolar.linalg.swap_rounds import checked_tau, find_peaks, swap_until_bounded
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale, set_diagonal
from distpolar.matrix.redistribute import adjoint, assign_rows, copy_into, selected_rows


def _sandwich(block: DistMatrix, z: LdlFactors, left: Array, right: Array) -> DistMatrix:
    """V[left] Z⁻¹ V[right]ᴴ for V = [I; block]. The identity rows on the right only pick columns."""
    n = block.shape[1]
    solved = z.divide(basis_rows(block, left))
    dense, unit = np.flatnonzero(right >= n), np.flatnonzero(right < n)
    part = multiply(solved, selected_rows(block, right[dense] - n), adjoint_b=True) if len(dense) else None
    result = block.new(len(left), len(right))
    assign_rows(result.T, unit, solved.T, right[unit])
    if part is not None:
        assign_rows(result.T, dense, part.T, np.arange(len(dense)))
    return result


def coupling(basis: GraphBasis, signs: Array) -> DistMatrix:
    """V₂ (Vᴴ diag(signs) V)⁻¹ V₁ᴴ, where V₁ is the first n rows of the basis V and V₂ the rest."""
    block, n, signs = basis.block, basis.block.shape[1], signs[basis.permutation]
    z = factor_ldl(add_to_diagonal(gram(block, signs[n:]), signs[:n]))
    first, second = np.split(np.argsort(basis.permutation), [n])
    # Whichever half has fewer rows from the block goes into the product.
    if 2 * np.count_nonzero(first >= n) <= n:
        return _sandwich(block, z, second, first)
    return adjoint(_sandwich(block, z, first, second))


class GraphTerm:
    """X (I + c Σₙ Xᴴ Σₘ X)⁻¹ = V₂ (Vᴴ diag(Σₙ, Σₘ) V)⁻¹ V₁ᴴ Σₙ / √c, for any basis V of [I; √c X].

    Each call starts from the permutation of the one before.
    """

    def __init__(self, tau: float | None = None, pivoting: str = "tournament") -> None:
        self._tau = checked_tau(DEFAULT_TAU if tau is None else tau, RowSwaps.limit, "1")
        self._pivoting = checked_pivoting(pivoting)
        self._start: Array | None = None

    def _basis(self, x: DistMatrix, root: float) -> GraphBasis:
        (m, n), block = x.shape, x.copy()
        block.local *= root
        peaks = find_peaks(block)
        if peaks.largest <= trusted_size(n):
            # [I; √c X] is a graph basis already, and no LU would give a more accurate one to swap from.
            basis = GraphBasis(np.arange(n + m), block)
            swap_until_bounded(RowSwaps(*basis), self._tau, self._pivoting, peaks)
            return basis
        stacked = set_diagonal(x.new(n + m, n), 1)
        copy_into(stacked[n:, :], block)
        del block
        fits = self._start is not None and len(self._start) == n + m
        return find_basis(stacked, self._tau, self._start if fits else None, self._pivoting)

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        basis = self._basis(x, math.sqrt(c))
        self._start = basis.permutation
        term = coupling(basis, np.concatenate([column_signs, row_signs]))
        return scale(term, columns=column_signs / math.sqrt(c))
