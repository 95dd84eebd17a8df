"""Swapping rows of a graph basis between its identity and its block."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import gemm, trsm
from distpolar.linalg.graph_basis.swap_rounds import (
    Maxima,
    Plan,
    first_distinct,
    largest_in,
    own_rows,
    owned,
    ranked,
)
from distpolar.linalg.lu.tournament import local_lu, pivot_order
from distpolar.matrix.distmatrix import DistMatrix


class _Candidates(NamedTuple):
    """Indices of candidate rows and columns, this rank's part of each, and the submatrix where they cross."""

    rows: Array
    columns: Array
    row_panel: Array
    column_panel: Array
    crossing: Array


@dataclass
class RowSwaps:
    """Row swaps that update `permutation` and `block` in place, and preserve the subspace.

    `start` is an earlier permutation. Swaps that lead to it are tried first.
    """

    permutation: Array
    block: DistMatrix
    start: Array | None = None
    limit = 1.0
    lower = False

    def gather(self, maxima: Maxima, count: int) -> _Candidates:
        b, n = self.block, self.block.shape[1]
        in_start_identity = np.isin(
            self.permutation, (self.permutation if self.start is None else self.start)[:n]
        )
        columns = ranked(maxima.of_columns, ~in_start_identity[:n])[:count]
        rows = first_distinct(
            np.concatenate([maxima.rows[columns], ranked(maxima.of_rows, in_start_identity[n:])]), count
        )
        column_panel = b.columns.team.sum(own_rows(b.local.T, b.columns, columns)).T
        both = b.rows.team.sum(np.hstack([own_rows(part, b.rows, rows) for part in (column_panel, b.local)]))
        return _Candidates(rows, columns, both[:, len(columns) :].T, column_panel, both[:, : len(columns)])

    def choose(self, candidates: _Candidates, threshold: float, most: int) -> Array:
        """A mask of the candidate rows that enter the identity, followed by the columns that leave it."""
        b = np.array(candidates.crossing, order="C")
        height, labels = len(b), np.arange(sum(b.shape))
        for swap in range(most):
            i, j = divmod(int(np.abs(b).argmax()), b.shape[1])
            if swap and not abs(b[i, j]) > threshold:
                break
            pivot, row, column = b[i, j], b[i].copy(), b[:, j] / b[i, j]
            gemm(-1, column[:, None], row[None, :], 1, b)
            b[:, j], b[i], b[i, j] = column, -row / pivot, 1 / pivot
            labels[[i, height + j]] = labels[[height + j, i]]
        moved = np.zeros(len(labels), bool)
        moved[labels] = (labels < height) != (np.arange(len(labels)) < height)
        return moved

    def plan(self, candidates: _Candidates, chosen: Array) -> Plan:
        """[[P, R], [C, E]] ← [[P⁻¹, −P⁻¹ R], [C P⁻¹, E − C P⁻¹ R]], with the chosen pivots P."""
        b, n = self.block, self.block.shape[1]
        i, j = (np.flatnonzero(part) for part in np.split(chosen, [len(candidates.rows)]))
        lu, swaps = local_lu(candidates.crossing[np.ix_(i, j)])
        # Rows are paired with columns in the candidates' order, not the LU's, which may differ between ranks.
        rows, columns, order = candidates.rows[i], candidates.columns[j], pivot_order(swaps, len(i))
        (my_rows, at_rows), (my_columns, at_columns) = owned(b.rows, rows), owned(b.columns, columns)
        left, right = candidates.column_panel.T[j].T, candidates.row_panel.T[i[order]].T
        right[at_columns] = -np.eye(len(j))[np.ix_(my_columns, order)]
        # With P = L U, these are C U⁻¹ and (L⁻¹ R)ᵀ, and then C P⁻¹ and (P⁻¹ R)ᵀ.
        trsm(left, lu, lower=False)
        trsm(right, lu.T, lower=False, unit=True)
        new_columns, new_rows = left.copy(order="F"), right.copy(order="F")
        trsm(new_columns, lu, lower=True, unit=True)
        trsm(new_rows, lu.T, lower=True)

        def apply() -> None:
            gemm(-1, left, right.T, 1, b.local)
            b.local[:, at_columns] = new_columns[:, np.argsort(order)[my_columns]]
            b.local[at_rows] = -new_rows.T[my_rows]
            p = self.permutation
            p[columns], p[n + rows] = p[n + rows], p[columns]

        return Plan(largest_in(new_columns, new_rows), apply)
