"""Local array types, and copies that stay fast when they change the memory order."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from distpolar.errors import InputError

Array = NDArray[Any]
Order = Literal["C", "F"]

FLOATING_DTYPES = tuple(np.dtype(code) for code in "fdFD")

# A square tile of this order stays in cache while it is transposed.
_TILE = 128
# Slices beat fancy indexing once consecutive indices come in runs this long.
_SHORTEST_RUN = 8
# Rows of this many entries are copied one by one, which needs no temporary.
_LONG_ROW = 1024
# Columns that are a multiple of this period apart fall into the same cache sets, which slows `gemm` down.
_CACHE_PERIOD, _PADDING = 128, 40


def epsilon(dtype: Any) -> float:
    return float(np.finfo(np.dtype(dtype)).eps)


def double_of(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def single_of(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def conjugate(array: Array) -> Array:
    """The complex conjugate; a real array is returned as it is, without a copy."""
    return array.conj() if array.dtype.kind == "c" else array


def order_of(array: Array) -> Order:
    return "F" if array.strides[0] <= array.strides[1] else "C"


def assign(target: Array, source: Array) -> None:
    """`target[...] = source`, in tiles if their memory orders differ."""
    rows, columns = target.shape
    if order_of(target) == order_of(source) or min(rows, columns) <= 32:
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
    return np.zeros((rows + _PADDING * (rows % _CACHE_PERIOD == 0), columns), dtype, order="F")[:rows]


def packed(source: Array, order: Order) -> Array:
    """A contiguous copy."""
    copy = np.empty(source.shape, source.dtype, order=order)
    assign(copy, source)
    return copy


def _runs(target_index: Array, source_index: Array) -> list[tuple[Any, Any]]:
    """Pairs of slices that cover the two index lists, or the lists themselves if runs are short."""
    count = len(target_index)
    jumps = (target_index[1:] != target_index[:-1] + 1) | (source_index[1:] != source_index[:-1] + 1)
    breaks = jumps.nonzero()[0] + 1
    if len(breaks) and count < _SHORTEST_RUN * len(breaks):
        return [(target_index, source_index)]
    starts = [0, *breaks.tolist()]
    stops, firsts = [*starts[1:], count], (target_index[starts].tolist(), source_index[starts].tolist())
    runs = zip(starts, stops, *firsts, strict=True)
    return [(slice(t, t + stop - start), slice(s, s + stop - start)) for start, stop, t, s in runs]


def copy_rows(target: Array, target_rows: Array, source: Array, source_rows: Array) -> None:
    """`target[target_rows] = source[source_rows]`, for arrays that do not overlap."""
    if not len(target_rows) or not target.shape[1]:
        return
    for to, of in _runs(target_rows, source_rows):
        if isinstance(to, slice):
            assign(target[to], source[of])
        elif order_of(source) == "F" == order_of(target):
            # A few columns at a time stay in cache while their rows are copied.
            for j in range(0, target.shape[1], 32):
                target.T[j : j + 32, to] = np.take(source.T[j : j + 32], of, axis=1)
        elif target.shape[1] >= _LONG_ROW and order_of(source) == order_of(target):
            for i, k in zip(to.tolist(), of.tolist(), strict=True):
                target[i] = source[k]
        else:
            target[to] = source[of]


def take_rows(source: Array, rows: Array, order: Order) -> Array:
    """A contiguous copy of `source[rows]`."""
    taken = np.empty((len(rows), source.shape[1]), source.dtype, order=order)
    copy_rows(taken, np.arange(len(rows)), source, rows)
    return taken


def copy_entries(
    target: Array, target_index: tuple[Array, Array], source: Array, source_index: tuple[Array, Array]
) -> None:
    """`target[np.ix_(*target_index)] = source[np.ix_(*source_index)]`."""
    if not len(target_index[0]) or not len(target_index[1]):
        return
    for to, of in _runs(target_index[1], source_index[1]):
        if isinstance(to, slice):
            copy_rows(target[:, to], target_index[0], source[:, of], source_index[0])
        else:
            target[np.ix_(*target_index)] = source[np.ix_(*source_index)]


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
        matrix = np.asarray(array.toarray() if hasattr(array, "toarray") else array)
    except ValueError as error:
        raise InputError(f"not a matrix: {error}") from error
    floating_dtype(matrix.dtype)
    if matrix.ndim != 2:
        raise InputError(f"a matrix has 2 dimensions, but this array has shape {matrix.shape}")
    return matrix


def column_maxima(array: Array) -> Array:
    """The largest magnitude in each column, or 0 if there are no rows. NaN is kept."""
    if array.dtype.kind == "c":
        return np.abs(array).max(axis=0, initial=0)
    return np.maximum(array.max(axis=0, initial=0), -array.min(axis=0, initial=0))
