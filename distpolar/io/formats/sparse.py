"""Compressed sparse columns, as ELSI and MATLAB store them. Indices count from 0 here.

The entries are listed column by column. Those of column j lie from `starts[j]` up to `starts[j + 1]`.
"""

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array


def require_column_starts(starts: Array, rows: int) -> None:
    """Raise `InputError` unless the pointers begin at 0 and give each column between 0 and `rows` entries."""
    counts = np.diff(starts)
    if starts[0] != 0 or (counts < 0).any() or (counts > rows).any():
        raise InputError("it is damaged: its column pointers do not fit the matrix")


def dense_columns(starts: Array, row_indices: Array, values: Array, rows: int) -> Array:
    """The columns between consecutive `starts`, as the rows of an array."""
    if len(row_indices) and not 0 <= row_indices.min() <= row_indices.max() < rows:
        raise InputError("it is damaged: a row index lies outside the matrix")
    columns = np.zeros((len(starts) - 1, rows), values.dtype)
    column_indices = np.repeat(np.arange(len(columns)), np.diff(starts))
    columns[column_indices, row_indices] = values
    return columns
