"""Swapping rows of a graph basis between its identity and its block."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, copy_rows, take_rows
from distpolar.kernels.blas import place_of_largest, subtract_outer_product, trsm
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
from distpolar.matrix.distmatrix import DistMatrix

# Complete pivoting scans its whole array for each pivot, so used rows and columns are dropped this often.
_PIVOTS_BETWEEN_COMPACTIONS = 32


class _Candidates(NamedTuple):
    """Indices of candidate rows and columns, this rank's part of each, and the submatrix where they cross."""

    rows: Array
    columns: Array
    row_panel: Array
    column_panel: Array
    crossing: Array


class _Factored(NamedTuple):
    """The pivots P = L U at the block's `rows` and `columns`, and the panels C U⁻¹ and (L⁻¹ R)ᵀ.

    `multipliers` has the largest of each pivot on this rank. No rank can have chosen more than `most` pivots.
    """

    rows: Array
    columns: Array
    l_inverse: Array
    u_inverse: Array
    left: Array
    right: Array
    multipliers: Array
    most: int


def _complete_pivoting(crossing: Array, threshold: float) -> tuple[Array, Array, Array, Array]:
    """Rows and columns of the pivots above `threshold`, at least one, and L and U of their submatrix."""
    rest = np.array(crossing, order="F")
    lower = np.zeros_like(rest)
    upper = np.zeros_like(rest, order="C")
    pivot_rows: list[int] = []
    pivot_columns: list[int] = []
    # The rows and columns of `crossing` that `rest` still has.
    kept_rows = np.arange(rest.shape[0])
    kept_columns = np.arange(rest.shape[1])
    for k in range(min(crossing.shape)):
        if k > 0 and k % _PIVOTS_BETWEEN_COMPACTIONS == 0:
            is_free_row = ~np.isin(kept_rows, pivot_rows)
            is_free_column = ~np.isin(kept_columns, pivot_columns)
            # Indexing the transpose copies whole columns at a time.
            rest = np.asfortranarray(rest.T[is_free_column][:, is_free_row].T)
            kept_rows = kept_rows[is_free_row]
            kept_columns = kept_columns[is_free_column]

        i, j = place_of_largest(rest)
        if k > 0 and not abs(rest[i, j]) > threshold:
            break
        pivot_rows.append(kept_rows[i])
        pivot_columns.append(kept_columns[j])

        # rest −= L(:, k) U(k, :)
        multipliers = rest[:, j] / rest[i, j]
        pivot_row = rest[i].copy()
        lower[:, k][kept_rows] = multipliers
        upper[k][kept_columns] = pivot_row
        subtract_outer_product(rest, multipliers, pivot_row)
        rest[i] = 0
        rest[:, j] = 0
    count = len(pivot_rows)
    return (
        np.array(pivot_rows),
        np.array(pivot_columns),
        lower[pivot_rows, :count],
        upper[:count, pivot_columns],
    )


@dataclass
class RowSwaps:
    """Row swaps that update `permutation` and `block` in place, and preserve the subspace.

    With the pivots P, they turn [[P, R], [C, E]] into [[P⁻¹, −P⁻¹ R], [C P⁻¹, E − C P⁻¹ R]]. That is
    [[0, 0], [0, E]] − [I; C] P⁻¹ [−I, R], one product.

    `start` is an earlier permutation. Swaps that lead to it are tried first.
    """

    permutation: Array
    block: DistMatrix
    start: Array | None = None
    limit = 1.0
    lower = False

    def _select_candidates(self, maxima: Maxima, threshold: float, count: int) -> tuple[Array, Array]:
        """The rows and the columns of the block that have the largest entries."""
        n = self.block.shape[1]
        start = self.permutation if self.start is None else self.start
        # A swap moves a column's row of the basis out of the identity, and a row of the block into it.
        in_start_identity = np.isin(self.permutation, start[:n])
        should_leave = ~in_start_identity[:n]
        should_enter = in_start_identity[n:]
        columns = ranked(maxima.of_columns, should_leave, threshold)[:count]
        ranked_rows = ranked(maxima.of_rows, should_enter, threshold)
        # The rows in which those columns have their largest entries come first.
        rows = first_distinct(np.concatenate([maxima.best_rows[columns], ranked_rows]), count)
        return rows, columns

    def gather(self, maxima: Maxima, threshold: float, count: int) -> _Candidates:
        """Select candidate rows and columns, and send them along the process columns and rows."""
        block = self.block
        rows, columns = self._select_candidates(maxima, threshold, count)
        column_panel = summed_rows(block.local.T, block.columns, columns, "C").T

        # The crossing travels with the rows, in one message.
        message = np.zeros((len(rows), len(columns) + block.columns.count), block.dtype, "F")
        crossing = message[:, : len(columns)]
        row_panel = message[:, len(columns) :]
        places, local_rows = owned(block.rows, rows)
        copy_rows(crossing, places, column_panel, local_rows)
        copy_rows(row_panel, places, block.local, local_rows)
        block.rows.team.sum_in_place(message)
        return _Candidates(rows, columns, row_panel.T, column_panel, crossing)

    def factor(self, candidates: _Candidates, threshold: float) -> _Factored:
        """Choose pivots in the crossing by complete pivoting, and divide the panels by their factors."""
        i, j, lower, upper = _complete_pivoting(candidates.crossing, threshold)

        # left = C U⁻¹
        left = take_rows(candidates.column_panel.T, j, "C").T
        u_inverse = np.eye(len(i), dtype=left.dtype)
        trsm(left, upper, lower=False)
        trsm(u_inverse, upper, lower=False)

        # right = (L⁻¹ R)ᵀ
        right = take_rows(candidates.row_panel.T, i, "F").T
        l_inverse = np.eye(len(i), dtype=left.dtype)
        trsm(right, lower.T, lower=False, unit=True)
        trsm(l_inverse.T, lower.T, lower=False, unit=True)

        # With U = D Û, the update multiplies C U⁻¹ by D⁻¹L⁻¹R, and each of these by L⁻¹ or Û⁻¹.
        d = np.abs(upper.diagonal())
        maxima_of_factors = [
            column_maxima(right) / d,
            column_maxima(left),
            column_maxima(l_inverse.T),
            column_maxima(u_inverse * d),
        ]
        return _Factored(
            rows=candidates.rows[i],
            columns=candidates.columns[j],
            l_inverse=l_inverse,
            u_inverse=u_inverse,
            left=left,
            right=right,
            multipliers=np.max(maxima_of_factors, axis=0),
            most=min(candidates.crossing.shape),
        )

    def _stable_count(self, factored: _Factored) -> int:
        """The number of leading pivots that are stable on all ranks.

        The first pivot is the largest entry of the block, so it is stable whatever the test says.
        """
        if factored.most <= 1:
            return 1
        pivots = np.column_stack([factored.rows, factored.columns])
        multipliers = agreed_multipliers(
            self.block.grid.everyone, factored.multipliers, pivots, factored.most
        )
        is_stable = multipliers <= LARGEST_SWAP_MULTIPLIER
        if is_stable.all():
            return len(pivots)
        first_unstable = int(np.flatnonzero(~is_stable)[0])
        return max(1, first_unstable)

    def accept(self, factored: _Factored) -> Exchange:
        """Record the stable pivots in the permutation, and return the update that swaps them."""
        block = self.block
        count = self._stable_count(factored)
        rows = factored.rows[:count]
        columns = factored.columns[:count]

        # left = [I; C] U⁻¹
        left = factored.left[:, :count]
        places, local_rows = owned(block.rows, rows)
        left[local_rows] = factored.u_inverse[places, :count]

        # right = (L⁻¹ [−I, R])ᵀ
        right = factored.right[:, :count]
        places, local_columns = owned(block.columns, columns)
        right[local_columns] = -factored.l_inverse.T[places, :count]

        # The permutation lists the n rows of the identity, and then those of the block.
        p = self.permutation
        n = block.shape[1]
        p[columns], p[n + rows] = p[n + rows], p[columns]
        return Exchange(rows, columns, left, right)
