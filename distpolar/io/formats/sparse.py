"""Compressed sparse columns, as ELSI and MATLAB store them. Indices count from 0 here."""

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array


def require_column_starts(starts: Array, rows: int) -> None:
    counts = np.diff(starts)
    if starts[0] or (counts < 0).any() or (counts > rows).any():
        raise InputError("it is damaged: its column pointers do not fit the matrix")


def dense_columns(starts: Array, indices: Array, values: Array, rows: int) -> Array:
    """The columns between consecutive `starts`, as the rows of an array."""
    if len(indices) and not 0 <= indices.min() <= indices.max() < rows:
        raise InputError("it is damaged: a row index lies outside the matrix")
    columns = np.zeros((len(starts) - 1, rows), values.dtype)
    columns[np.repeat(np.arange(len(columns)), np.diff(starts)), indices] = values
    return columns
