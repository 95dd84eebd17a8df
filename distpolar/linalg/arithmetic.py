"""What the operators of `DistMatrix` do. All are collective, take any views, and change no operand."""

from numbers import Integral, Number
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.linalg.product import multiply
from distpolar.matrix import redistribute
from distpolar.matrix.dask_arrays import warn_if_gathered
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, combine, divide, frobenius_norm, largest_magnitude

# Squares of entries outside this range could leave the range of double precision.
_SMALLEST_SAFE_ENTRY = 1e-100
_LARGEST_SAFE_ENTRY = 1e100


def _copy(a: DistMatrix, dtype: Any, block_size: int | None = None) -> DistMatrix:
    """A copy of a in the standard layout, with this dtype."""
    return redistribute.converted(redistribute.redistributed(a, block_size), dtype)


def _as_operand(a: DistMatrix, dtype: Any, block_size: int) -> DistMatrix:
    """a itself if it has this dtype and the standard layout with this block size, or else such a copy."""
    has_standard_layout = a.order == "F" and a.rows.offset == 0 and a.columns.offset == 0
    if has_standard_layout and a.dtype == dtype and a.block_size == block_size:
        return a
    return _copy(a, dtype, block_size)


def _require_compatible(a: Any, b: Any, verb: str, *, shapes_fit: bool) -> None:
    """Raise unless the shapes fit, and both operands lie on one grid if both are distributed."""
    if not shapes_fit:
        raise InputError(f"matrices of the shapes {a.shape} and {b.shape} cannot be {verb}")
    if isinstance(b, DistMatrix) and a.grid != b.grid:
        raise InputError(f"matrices on different grids cannot be {verb}")


def add(a: DistMatrix, b: object, sign: int) -> DistMatrix:
    """a + sign · b."""
    if not isinstance(b, DistMatrix):
        raise TypeError(
            "only a DistMatrix is added to a DistMatrix; make one with from_numpy or from_function"
        )
    _require_compatible(a, b, "added", shapes_fit=a.shape == b.shape)
    dtype = np.result_type(a.dtype, b.dtype)
    return combine(_copy(a, dtype), 1, _as_operand(b, dtype, a.block_size), sign)


def scaled(a: DistMatrix, factor: Any, operation: Any = np.multiply) -> DistMatrix:
    """a · factor, or a / factor if `operation` is `np.divide`."""
    if not isinstance(factor, Number):
        raise TypeError("a DistMatrix is multiplied or divided by a number; the matrix product is @")
    # A Python number makes the result complex if need be, and keeps the precision of a.
    python_number = 1j if np.iscomplexobj(factor) else 1.0  # type: ignore[arg-type]
    result = _copy(a, np.result_type(a.dtype, python_number))
    operation(result.local, factor, out=result.local)
    return result


def conjugate(a: DistMatrix) -> DistMatrix:
    result = _copy(a, a.dtype)
    np.conjugate(result.local, out=result.local)
    return result


def product(a: DistMatrix, b: Any) -> DistMatrix | Array:
    """a b. For an array b, which every rank holds, the result is such an array too."""
    if not isinstance(b, DistMatrix):
        warn_if_gathered(b, a.grid.everyone)
        b = np.asarray(b)
    shapes_fit = len(b.shape) in (1, 2) and a.shape[1] == b.shape[0]
    _require_compatible(a, b, "multiplied", shapes_fit=shapes_fit)
    dtype = np.result_type(a.dtype, b.dtype)
    with a.grid.threads():
        left = _as_operand(a, dtype, a.block_size)
        if isinstance(b, DistMatrix):
            result = multiply(left, _as_operand(b, dtype, a.block_size))
            return redistribute.contiguous(result)
        images = matvec(left, b.reshape(len(b), -1))
        return images[:, 0] if b.ndim == 1 else images


def _largest_column_sum(a: DistMatrix) -> float:
    """The 1-norm of a."""
    local_sums = np.zeros(a.columns.count)
    for span in a.strip_spans():
        local_sums[span] = np.abs(a.local[:, span]).sum(axis=0, dtype=float)
    column_sums = a.rows.team.sum(local_sums)
    return float(a.grid.everyone.max(column_sums.max(initial=0)))


def norm(a: DistMatrix, order: Any) -> float:
    """The 1-norm, the ∞-norm, or for an `order` of None or "fro" the Frobenius norm."""
    if order == 1:
        return _largest_column_sum(a)
    if order == np.inf:
        return _largest_column_sum(a.T)
    if order not in (None, "fro"):
        raise InputError(f"the norm of a DistMatrix is 'fro', 1 or inf, not {order!r}")
    unit = binary_scale(largest_magnitude(a))
    if _SMALLEST_SAFE_ENTRY < unit < _LARGEST_SAFE_ENTRY:
        return frobenius_norm(a)
    return unit * frobenius_norm(divide(a.copy(), unit))


def _is_index_or_slice(key: Any) -> bool:
    return isinstance(key, slice | Integral) and not isinstance(key, bool)


def _span_of(key: Any, a: DistMatrix, axis: int) -> slice:
    """The range that a slice or an index selects on this axis of a."""
    if isinstance(key, slice):
        return key
    size = a.shape[axis]
    if not -size <= key < size:
        raise IndexError(f"the index {key} lies outside a matrix of {a.shape[0]} × {a.shape[1]}")
    index = key % size
    return slice(index, index + 1)


def indexed(a: DistMatrix, key: Any) -> Any:
    """a[key]. Slices give a view. With an integer, the entry, row or column is returned on every rank."""
    keys = list(key) if isinstance(key, tuple) else [key]
    if len(keys) == 1:
        keys.append(slice(None))
    if len(keys) != 2 or not all(_is_index_or_slice(k) for k in keys):
        raise TypeError(
            "a DistMatrix is indexed by one or two integers or slices, as in a[2, 3] or a[:4, 1:]"
        )
    row_key, column_key = keys
    view = a[_span_of(row_key, a, axis=0), _span_of(column_key, a, axis=1)]
    if isinstance(row_key, slice) and isinstance(column_key, slice):
        return view
    # As in NumPy, an integer drops its axis.
    rows = slice(None) if isinstance(row_key, slice) else 0
    columns = slice(None) if isinstance(column_key, slice) else 0
    return view.to_numpy()[rows, columns]
