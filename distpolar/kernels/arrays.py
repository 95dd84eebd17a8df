"""Local array types, and copies that stay fast when they change the memory order."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from distpolar.errors import InputError

Array = NDArray[Any]
Order = Literal["C", "F"]

FLOATING_DTYPES = (
    np.dtype(np.float32),
    np.dtype(np.float64),
    np.dtype(np.complex64),
    np.dtype(np.complex128),
)

# A square tile of this order stays in cache while it is transposed.
_TILE = 128
# So many columns, or rows, stay in cache while they are copied across their memory order.
_NARROW = 32
# Slices beat fancy indexing once consecutive indices come in runs this long.
_SHORTEST_RUN = 8
# Rows of this many entries are copied one by one, which needs no temporary.
_LONG_ROW = 1024
# Columns that are a multiple of this period apart fall into the same cache sets, which slows `gemm` down.
_CACHE_PERIOD = 128
# The unused entries that are added to each column of such an array.
_PADDING = 40


def epsilon(dtype: Any) -> float:
    """The machine epsilon of a real or complex dtype."""
    return float(np.finfo(np.dtype(dtype)).eps)


def double_of(dtype: DTypeLike) -> np.dtype[Any]:
    """The dtype of double precision that is real or complex as `dtype` is."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def single_of(dtype: DTypeLike) -> np.dtype[Any]:
    """The dtype of single precision that is real or complex as `dtype` is."""
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def conjugate(array: Array) -> Array:
    """The complex conjugate; a real array is returned as it is, without a copy."""
    return array.conj() if array.dtype.kind == "c" else array


def order_of(array: Array) -> Order:
    """The memory order of a two-dimensional array, which need not be contiguous."""
    return "F" if array.strides[0] <= array.strides[1] else "C"


def assign(target: Array, source: Array) -> None:
    """Set `target[...] = source`, in tiles if their memory orders differ."""
    rows, columns = target.shape
    if order_of(target) == order_of(source) or min(rows, columns) <= _NARROW:
        target[...] = source
        return
    for i in range(0, rows, _TILE):
        for j in range(0, columns, _TILE):
            # The contiguous copy avoids cache conflicts between columns a power of two apart.
            target[i : i + _TILE, j : j + _TILE] = source[i : i + _TILE, j : j + _TILE].copy(order="K")


def padded_zeros(shape: tuple[int, ...], dtype: DTypeLike, order: Order = "F") -> Array:
    """Zeros with a leading dimension that avoids cache conflicts."""
    if order == "C":
        return padded_zeros(shape[::-1], dtype).T
    rows, columns = shape
    leading_dimension = rows + _PADDING if rows % _CACHE_PERIOD == 0 else rows
    return np.zeros((leading_dimension, columns), dtype, order="F")[:rows]


def packed(source: Array, order: Order) -> Array:
    """A contiguous copy."""
    copy = np.empty(source.shape, source.dtype, order=order)
    assign(copy, source)
    return copy


def _common_runs(target_index: Array, source_index: Array) -> list[tuple[slice, slice]] | None:
    """Pairs of slices that cover two index lists, or None if runs of consecutive indices are short."""
    count = len(target_index)
    target_jumps = target_index[1:] != target_index[:-1] + 1
    source_jumps = source_index[1:] != source_index[:-1] + 1
    breaks = (target_jumps | source_jumps).nonzero()[0] + 1
    if count < _SHORTEST_RUN * len(breaks):
        return None

    starts = [0, *breaks.tolist()]
    stops = [*starts[1:], count]
    target_firsts = target_index[starts].tolist()
    source_firsts = source_index[starts].tolist()
    runs = []
    for start, stop, in_target, in_source in zip(starts, stops, target_firsts, source_firsts, strict=True):
        length = stop - start
        runs.append((slice(in_target, in_target + length), slice(in_source, in_source + length)))
    return runs


def _as_slice_if_consecutive(indices: Array) -> Array | slice:
    """The same index as a slice, if there is one. NumPy assigns to a slice many times faster."""
    if (np.diff(indices) == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


def copy_rows(target: Array, target_rows: Array, source: Array, source_rows: Array) -> None:
    """Set `target[target_rows] = source[source_rows]`, for arrays that do not overlap."""
    columns = target.shape[1]
    if not len(target_rows) or not columns:
        return
    runs = _common_runs(target_rows, source_rows)
    if runs is not None:
        for target_run, source_run in runs:
            assign(target[target_run], source[source_run])
    elif order_of(source) == order_of(target) == "F":
        # A few columns at a time stay in cache while their rows are copied.
        places = _as_slice_if_consecutive(target_rows)
        for j in range(0, columns, _NARROW):
            strip = slice(j, j + _NARROW)
            target.T[strip, places] = np.take(source.T[strip], source_rows, axis=1)
    elif columns >= _LONG_ROW and order_of(source) == order_of(target):
        for target_row, source_row in zip(target_rows.tolist(), source_rows.tolist(), strict=True):
            target[target_row] = source[source_row]
    else:
        target[target_rows] = source[source_rows]


def take_rows(source: Array, rows: Array, order: Order) -> Array:
    """A contiguous copy of `source[rows]`."""
    taken = np.empty((len(rows), source.shape[1]), source.dtype, order=order)
    copy_rows(taken, np.arange(len(rows)), source, rows)
    return taken


def all_entries(array: Array) -> tuple[Array, Array]:
    """The indices of all rows and of all columns, as `copy_entries` takes them."""
    rows, columns = array.shape
    return np.arange(rows), np.arange(columns)


def copy_entries(
    target: Array, target_index: tuple[Array, Array], source: Array, source_index: tuple[Array, Array]
) -> None:
    """Set `target[np.ix_(*target_index)] = source[np.ix_(*source_index)]`."""
    target_rows, target_columns = target_index
    source_rows, source_columns = source_index
    if not len(target_rows) or not len(target_columns):
        return
    runs = _common_runs(target_columns, source_columns)
    if runs is None:
        target[np.ix_(target_rows, target_columns)] = source[np.ix_(source_rows, source_columns)]
        return
    for target_run, source_run in runs:
        copy_rows(target[:, target_run], target_rows, source[:, source_run], source_rows)


def floating_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The dtype in which data of this type is computed: integers in float64, half precision in float32."""
    native = np.dtype(dtype).newbyteorder("=")
    if native in FLOATING_DTYPES:
        return np.dtype(native.char)
    if native.kind in "biu":
        return np.dtype(np.float64)
    if native == np.float16:
        return np.dtype(np.float32)
    raise InputError(
        f"entries of type {native} are not supported; use float32, float64, complex64 or complex128"
    )


def as_matrix(array: ArrayLike) -> Array:
    """`array` as a two-dimensional NumPy array of numbers, without a copy if it is one."""
    if np.ma.is_masked(array):
        raise InputError("the matrix has masked entries")
    try:
        if hasattr(array, "toarray"):
            # A sparse matrix.
            array = array.toarray()
        matrix = np.asarray(array)
    except ValueError as error:
        raise InputError(f"not a matrix: {error}") from error
    # This raises for entries that are not supported.
    floating_dtype(matrix.dtype)
    if matrix.ndim != 2:
        raise InputError(f"a matrix has 2 dimensions, but this array has shape {matrix.shape}")
    return matrix


def column_maxima(array: Array) -> Array:
    """The largest magnitude in each column, or 0 if there are no rows. NaN is kept."""
    if array.dtype.kind == "c":
        return np.abs(array).max(axis=0, initial=0)
    return np.maximum(array.max(axis=0, initial=0), -array.min(axis=0, initial=0))
