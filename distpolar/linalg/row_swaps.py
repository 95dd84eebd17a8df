"""Swapping rows of a graph basis between its identity and its block."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import gemm, trsm
from distpolar.linalg.swap_rounds import Peaks, first_distinct, own_rows, owned, ranked
from distpolar.linalg.tournament import local_lu, pivot_order
from distpolar.matrix.distmatrix import DistMatrix


class _Candidates(NamedTuple):
    """Rows and columns of the block, their panels along its columns and rows, and where they cross."""

    rows: Array
    columns: Array
    row_panel: Array
    column_panel: Array
    crossing: Array


@dataclass
class RowSwaps:
    """Changes `permutation` and `block` in place, and keeps the subspace that they stand for."""

    permutation: Array
    block: DistMatrix
    limit = 1.0
    lower = False

    def gather(self, peaks: Peaks, count: int) -> _Candidates:
        b = self.block
        columns = ranked(peaks.of_columns)[:count]
        rows = first_distinct(np.concatenate([peaks.rows[columns], ranked(peaks.of_rows)]), count)
        column_panel = b.columns.team.sum(own_rows(b.local.T, b.columns, columns)).T
        both = b.rows.team.sum(np.hstack([own_rows(part, b.rows, rows) for part in (column_panel, b.local)]))
        return _Candidates(rows, columns, both[:, len(columns) :].T, column_panel, both[:, : len(columns)])

    def choose(self, candidates: _Candidates, threshold: float, most: int) -> Array:
        """Which candidate rows enter the identity, and then which candidate columns leave it."""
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

    def apply(self, candidates: _Candidates, chosen: Array) -> None:
        """[[P, R], [C, E]] ← [[P⁻¹, −P⁻¹ R], [C P⁻¹, E − C P⁻¹ R]], with the chosen pivots P."""
        b, n = self.block, self.block.shape[1]
        i, j = (np.flatnonzero(part) for part in np.split(chosen, [len(candidates.rows)]))
        lu, swaps = local_lu(candidates.crossing[np.ix_(i, j)])
        # The pairing comes from the candidates' order alone, so it does not depend on this rank's rounding.
        rows, columns, order = candidates.rows[i], candidates.columns[j], pivot_order(swaps, len(i))
        left, right = candidates.column_panel.T[j].T, candidates.row_panel.T[i].T
        places, stored = owned(b.columns, columns)
        right[stored] = -np.eye(len(j))[places]
        right = right.T[order].T
        trsm(left, lu, lower=False)
        trsm(right, lu.T, lower=False, unit=True)
        gemm(-1, left, right.T, 1, b.local)
        trsm(left, lu, lower=True, unit=True)
        trsm(right, lu.T, lower=True)
        b.local[:, stored] = left[:, np.argsort(order)[places]]
        places, stored = owned(b.rows, rows)
        b.local[stored] = -right.T[places]
        p = self.permutation
        p[columns], p[n + rows] = p[n + rows], p[columns]
