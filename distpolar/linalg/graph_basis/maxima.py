"""The largest entry in each row and column of a distributed matrix, with one reduction."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

# A tile is scanned in strips of about this many entries, whose magnitudes then stay in cache.
_STRIP_ENTRIES = 1 << 15


class Maxima(NamedTuple):
    """The largest magnitude in each row and column, and the row in which each column has it."""

    of_rows: Array
    of_columns: Array
    rows: Array

    @property
    def largest(self) -> float:
        return float(self.of_rows.max(initial=0))


class TileMaxima(NamedTuple):
    """`Maxima` of the entries with the global indices `row_indices` and `column_indices`."""

    row_indices: Array
    column_indices: Array
    maxima: Maxima


def scan_tile(tile: Array, row_indices: Array, column_indices: Array, lower: bool) -> TileMaxima:
    """With `lower`, entries above the matrix's diagonal are ignored."""
    of_rows, of_columns = np.zeros(len(row_indices)), np.zeros(len(column_indices))
    rows, width = np.zeros(len(column_indices), np.int64), max(1, _STRIP_ENTRIES // max(1, len(tile)))
    for start in range(0, tile.shape[1], width):
        span = slice(start, start + width)
        j = column_indices[span]
        top, whole = np.searchsorted(row_indices, j[[0, -1]]) if lower else (0, 0)
        if top < len(tile):
            magnitudes = np.abs(tile[top:, span].T, order="C")
            if top < whole:
                magnitudes[:, : whole - top][row_indices[top:whole] < j[:, None]] = 0
            best = magnitudes.argmax(axis=1)
            of_columns[span], rows[span] = magnitudes[np.arange(len(best)), best], row_indices[top + best]
            np.maximum(of_rows[top:], magnitudes.max(axis=0), out=of_rows[top:])
    return TileMaxima(row_indices, column_indices, Maxima(of_rows, of_columns, rows))


def _sort_keys(sizes: Array) -> Array:
    """Nonnegative floats sort as their bit patterns do. NaN counts as infinite."""
    return np.where(np.isnan(sizes), np.inf, sizes).view(np.int64)


def reduce_maxima(a: DistMatrix, tiles: Iterable[TileMaxima]) -> Maxima:
    """Combine the tiles of all ranks."""
    (m, n), row_bits = a.shape, a.shape[0].bit_length()
    keys = np.zeros(m + n, np.int64)
    for i, j, (of_rows, of_columns, rows) in tiles:
        keys[i] = np.maximum(keys[i], _sort_keys(of_rows))
        # With the row index in the low bits of a column's maximum, MPI_MAX has the effect of MPI_MAXLOC.
        keys[m + j] = np.maximum(keys[m + j], _sort_keys(of_columns) >> row_bits << row_bits | rows)
    keys = a.grid.everyone.max(keys)
    rows = keys[m:] & ((1 << row_bits) - 1)
    return Maxima(keys[:m].view(np.float64), (keys[m:] - rows).view(np.float64), rows)


def find_maxima(a: DistMatrix, lower: bool = False) -> Maxima:
    """The maxima of a, or of its lower triangle."""
    return reduce_maxima(a, [scan_tile(a.local, a.row_indices, a.column_indices, lower)])
