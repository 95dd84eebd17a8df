"""Symplectic swaps on the Hermitian block of a Lagrangian graph basis, kept in its lower triangle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows, take_rows
from distpolar.kernels.blas import trsm
from distpolar.linalg.graph_basis.maxima import Maxima
from distpolar.linalg.graph_basis.swap_rounds import (
    LARGEST_SWAP_MULTIPLIER,
    Exchange,
    agreed_multipliers,
    first_distinct,
    owned,
    ranked,
    summed_rows,
)
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import bounded_pivots, bunch_parlett
from distpolar.matrix.distmatrix import DistMatrix


class _Candidates(NamedTuple):
    """Candidate columns along the block's rows, and their principal submatrix."""

    indices: Array
    panel: Array
    principal: Array


class _Factored(NamedTuple):
    """The pivots P = L D Lᴴ at `indices`, and the panels C L⁻ᴴ and C L⁻ᴴ D⁻¹ along the block's rows."""

    indices: Array
    l_inverse_adjoint: Array
    d: BlockDiagonal
    ld: Array
    left: Array
    multipliers: Array
    most: int


@dataclass
class SymplecticSwaps:
    """Symplectic swaps that update `swaps` and `block` in place, and preserve the subspace.

    With the pivots P, they turn [[P, Cᴴ], [C, E]] into [[−P⁻¹, P⁻¹ Cᴴ], [C P⁻¹, E − C P⁻¹ Cᴴ]]. That is
    [[0, 0], [0, E]] − [−I; C] P⁻¹ [−I; C]ᴴ, one product.

    `start` holds earlier swaps, which are tried first.
    """

    swaps: Array
    block: DistMatrix
    start: Array | None = None
    limit = 2**0.5
    lower = True

    def _select_candidates(self, maxima: Maxima, threshold: float, count: int) -> Array:
        pending = self.swaps != (self.swaps if self.start is None else self.start)
        columns = ranked(maxima.of_columns, pending, threshold)[:count]
        return first_distinct(np.stack([columns, maxima.rows[columns]], axis=1).ravel(), max(count, 2))

    def gather(self, maxima: Maxima, threshold: float, count: int) -> _Candidates:
        b, indices = self.block, self._select_candidates(maxima, threshold, count)
        # Above the diagonal, a column is read from the row that mirrors it.
        rows = summed_rows(b.local, b.rows, indices, "F")
        panel = np.zeros((b.rows.count, len(indices)), b.dtype, "F")
        places, stored = owned(b.columns, b.row_indices)
        copy_rows(panel, places, conjugate(rows).T, stored)
        for column, index, first in zip(
            panel.T, indices, np.searchsorted(b.row_indices, indices), strict=True
        ):
            mine = b.columns.owner(index) == b.columns.team.rank
            column[first:] = b.local[first:, b.columns.count_before(index)] if mine else 0
        principal = summed_rows(b.columns.team.sum_in_place(panel), b.rows, indices, "F")
        np.fill_diagonal(principal, principal.diagonal().real)
        return _Candidates(indices, panel, principal)

    def factor(self, candidates: _Candidates, threshold: float) -> _Factored:
        """With μ > √2 the largest entry, a pivot is a diagonal entry of at least μ/√2, or else a 2 × 2 block
        whose determinant is at least μ²/2. Either way the pivot's determinant exceeds 1 in magnitude.
        """
        indices, panel, principal = candidates
        # Two candidates are one swap of partial pivoting, on one of them or on both.
        most = len(indices) if len(indices) > 2 else 1
        order, lower, d = bunch_parlett(principal, most, 1 / self.limit, threshold)
        ld, inverse = take_rows(panel.T, order, "C").T, np.eye(len(order), dtype=panel.dtype)
        for part in (ld, inverse):
            trsm(part, conjugate(lower).T, lower=False, unit=True)
        left = d.divide_panel(ld.copy(order="F"))
        multipliers = np.maximum(column_maxima(left), column_maxima(inverse))
        return _Factored(indices[order], inverse, d, ld, left, multipliers, most)

    def accept(self, factored: _Factored) -> Exchange:
        b, (indices, inverse, d, ld, left, multipliers, most) = self.block, factored
        if most > 1:
            pivots = np.column_stack([indices, np.isin(np.arange(len(indices)), d.firsts)])
            agreed = agreed_multipliers(b.grid.everyone, multipliers, pivots, most)
            # The first pivot was chosen from the largest entries of the block, so it is stable.
            agreed[: 1 + (0 in d.firsts)] = 0
            d = bounded_pivots(d, agreed, LARGEST_SWAP_MULTIPLIER)
        count = len(d.singles)
        indices, ld, left = indices[:count], ld[:, :count], left[:, :count]
        # Swapping an index twice negates its row and column, since J² = −I.
        pivot_rows = np.where(self.swaps[indices, None], inverse[:count, :count], -inverse[:count, :count])
        places, stored = owned(b.rows, indices)
        ld[stored], left[stored] = pivot_rows[places], d.divide_panel(pivot_rows[places])
        self.swaps[indices] ^= True
        return Exchange(indices, indices, left, conjugate(summed_rows(ld, b.rows, b.column_indices, "F")))
