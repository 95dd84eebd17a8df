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
    """The pivots P = L U at the block's `rows` and `columns`, and the panels C U⁻¹ and (L⁻¹ R)ᵀ."""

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
    rest, rows, columns = np.array(crossing, order="F"), list[int](), list[int]()
    lower, upper = np.zeros_like(rest), np.zeros_like(rest, order="C")
    kept_rows, kept_columns = np.arange(rest.shape[0]), np.arange(rest.shape[1])
    for k in range(min(rest.shape)):
        if k and not k % _PIVOTS_BETWEEN_COMPACTIONS:
            free_rows, free_columns = ~np.isin(kept_rows, rows), ~np.isin(kept_columns, columns)
            rest = np.asfortranarray(rest.T[free_columns][:, free_rows].T)
            kept_rows, kept_columns = kept_rows[free_rows], kept_columns[free_columns]
        i, j = place_of_largest(rest)
        if k and not abs(rest[i, j]) > threshold:
            break
        multipliers, pivot_row = rest[:, j] / rest[i, j], rest[i].copy()
        lower[:, k][kept_rows], upper[k][kept_columns] = multipliers, pivot_row
        subtract_outer_product(rest, multipliers, pivot_row)
        rest[i], rest[:, j] = 0, 0
        rows.append(kept_rows[i])
        columns.append(kept_columns[j])
    return np.array(rows), np.array(columns), lower[rows, : len(rows)], upper[: len(rows), columns]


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

    def gather(self, maxima: Maxima, threshold: float, count: int) -> _Candidates:
        b, n = self.block, self.block.shape[1]
        in_start_identity = np.isin(
            self.permutation, (self.permutation if self.start is None else self.start)[:n]
        )
        columns = ranked(maxima.of_columns, ~in_start_identity[:n], threshold)[:count]
        others = ranked(maxima.of_rows, in_start_identity[n:], threshold)
        rows = first_distinct(np.concatenate([maxima.rows[columns], others]), count)
        column_panel = summed_rows(b.local.T, b.columns, columns, "C").T
        # The crossing travels with the rows, in one message.
        places, stored = owned(b.rows, rows)
        both = np.zeros((len(rows), len(columns) + b.columns.count), b.dtype, "F")
        copy_rows(both[:, : len(columns)], places, column_panel, stored)
        copy_rows(both[:, len(columns) :], places, b.local, stored)
        b.rows.team.sum_in_place(both)
        return _Candidates(rows, columns, both[:, len(columns) :].T, column_panel, both[:, : len(columns)])

    def factor(self, candidates: _Candidates, threshold: float) -> _Factored:
        i, j, lower, upper = _complete_pivoting(candidates.crossing, threshold)
        left = take_rows(candidates.column_panel.T, j, "C").T
        right = take_rows(candidates.row_panel.T, i, "F").T
        u_inverse, l_inverse = np.eye(len(i), dtype=left.dtype), np.eye(len(i), dtype=left.dtype)
        for panel in (left, u_inverse):
            trsm(panel, upper, lower=False)
        for panel in (right, l_inverse.T):
            trsm(panel, lower.T, lower=False, unit=True)
        # With U = D Û, the update multiplies C U⁻¹ by D⁻¹L⁻¹R, and each of these by L⁻¹ or Û⁻¹.
        sizes = np.abs(upper.diagonal())
        parts = left, l_inverse.T, u_inverse * sizes
        multipliers = np.max([column_maxima(right) / sizes, *map(column_maxima, parts)], axis=0)
        rows, columns, most = candidates.rows[i], candidates.columns[j], min(candidates.crossing.shape)
        return _Factored(rows, columns, l_inverse, u_inverse, left, right, multipliers, most)

    def accept(self, factored: _Factored) -> Exchange:
        b, n, p = self.block, self.block.shape[1], self.permutation
        rows, columns, l_inverse, u_inverse, left, right, multipliers, most = factored
        # The first pivot is the largest entry of the block, so it is stable whatever the test says.
        count = 1
        if most > 1:
            agreed = agreed_multipliers(b.grid.everyone, multipliers, np.column_stack([rows, columns]), most)
            count = max(1, int(np.cumprod(agreed <= LARGEST_SWAP_MULTIPLIER).sum()))
        rows, columns, left, right = rows[:count], columns[:count], left[:, :count], right[:, :count]
        (my_rows, at_rows), (my_columns, at_columns) = owned(b.rows, rows), owned(b.columns, columns)
        left[at_rows], right[at_columns] = u_inverse[my_rows, :count], -l_inverse.T[my_columns, :count]
        p[columns], p[n + rows] = p[n + rows], p[columns]
        return Exchange(rows, columns, left, right)
