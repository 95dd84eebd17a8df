"""The largest entry in each row and column of a distributed matrix, with one reduction."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

# A tile is scanned in strips of about this many entries, whose magnitudes then stay in cache.
_STRIP_ENTRIES = 1 << 16


class Maxima(NamedTuple):
    """The largest magnitude in each row and column, and the row in which each column has it."""

    of_rows: Array
    of_columns: Array
    best_rows: Array

    @property
    def largest(self) -> float:
        return float(self.of_rows.max(initial=0))


class TileMaxima(NamedTuple):
    """`Maxima` of the entries with the global indices `row_indices` and `column_indices`."""

    row_indices: Array
    column_indices: Array
    maxima: Maxima


def scan_tile(tile: Array, row_indices: Array, column_indices: Array, *, lower: bool) -> TileMaxima:
    """The maxima of one local tile. With `lower`, entries above the matrix's diagonal are ignored."""
    of_rows = np.zeros(len(row_indices))
    of_columns = np.zeros(len(column_indices))
    best_rows = np.zeros(len(column_indices), np.int64)
    width = max(1, _STRIP_ENTRIES // max(1, len(tile)))
    for start in range(0, tile.shape[1], width):
        span = slice(start, start + width)
        columns = column_indices[span]

        # The strip's rows before `top` lie above the diagonal, and those from `first_whole` on do not.
        top = 0
        first_whole = 0
        if lower:
            top, first_whole = np.searchsorted(row_indices, [columns[0], columns[-1]])
        if top >= len(tile):
            continue

        # This is transposed: each of its rows is a column of the strip.
        magnitudes = np.abs(tile[top:, span].T, order="C")
        if top < first_whole:
            above_diagonal = row_indices[top:first_whole] < columns[:, None]
            magnitudes[:, : first_whole - top][above_diagonal] = 0
        best = magnitudes.argmax(axis=1)
        of_columns[span] = magnitudes[np.arange(len(best)), best]
        best_rows[span] = row_indices[top + best]
        np.maximum(of_rows[top:], magnitudes.max(axis=0), out=of_rows[top:])
    return TileMaxima(row_indices, column_indices, Maxima(of_rows, of_columns, best_rows))


def _sort_keys(magnitudes: Array) -> Array:
    """The bit patterns of nonnegative doubles, which sort as the numbers do. NaN counts as infinite."""
    return np.where(np.isnan(magnitudes), np.inf, magnitudes).view(np.int64)


def reduce_maxima(a: DistMatrix, tiles: Iterable[TileMaxima]) -> Maxima:
    """The maxima of a, from those of the tiles of all ranks."""
    m, n = a.shape
    # With the row index in the low bits of a column's maximum, MPI_MAX has the effect of MPI_MAXLOC.
    row_mask = (1 << m.bit_length()) - 1
    # One message has the keys of the m rows, and then those of the n columns.
    keys = np.zeros(m + n, np.int64)
    for i, j, maxima in tiles:
        row_keys = _sort_keys(maxima.of_rows)
        column_keys = (_sort_keys(maxima.of_columns) & ~row_mask) | maxima.best_rows
        keys[i] = np.maximum(keys[i], row_keys)
        keys[m + j] = np.maximum(keys[m + j], column_keys)
    keys = a.grid.everyone.max(keys)
    of_rows = keys[:m].view(np.float64)
    of_columns = (keys[m:] & ~row_mask).view(np.float64)
    best_rows = keys[m:] & row_mask
    return Maxima(of_rows, of_columns, best_rows)


def find_maxima(a: DistMatrix, *, lower: bool = False) -> Maxima:
    """The maxima of a, or of its lower triangle."""
    local_maxima = scan_tile(a.local, a.row_indices, a.column_indices, lower=lower)
    return reduce_maxima(a, [local_maxima])
