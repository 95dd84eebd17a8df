"""What the operators of `DistMatrix` do. All are collective, take any views, and change no operand."""

from numbers import Integral, Number
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec
from distpolar.linalg.product import multiply
from distpolar.matrix import redistribute
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, combine, divide, frobenius_norm, largest_magnitude


def _copy(a: DistMatrix, dtype: Any, block_size: int | None = None) -> DistMatrix:
    return redistribute.converted(redistribute.redistributed(a, block_size), dtype)


def _as_operand(a: DistMatrix, dtype: Any, block_size: int) -> DistMatrix:
    """a itself if it has this dtype and the standard layout with this block size, or else such a copy."""
    standard = a.order == "F" and not a.rows.offset and not a.columns.offset
    usable = standard and a.dtype == dtype and a.block_size == block_size
    return a if usable else _copy(a, dtype, block_size)


def _require_fit(a: Any, b: Any, fit: bool, verb: str) -> None:
    if not fit:
        raise InputError(f"matrices of the shapes {a.shape} and {b.shape} cannot be {verb}")
    if isinstance(b, DistMatrix) and a.grid != b.grid:
        raise InputError(f"matrices on different grids cannot be {verb}")


def add(a: DistMatrix, b: object, sign: int) -> DistMatrix:
    if not isinstance(b, DistMatrix):
        raise TypeError(
            "only a DistMatrix is added to a DistMatrix; make one with from_numpy or from_function"
        )
    _require_fit(a, b, a.shape == b.shape, "added")
    dtype = np.result_type(a.dtype, b.dtype)
    return combine(_copy(a, dtype), 1, _as_operand(b, dtype, a.block_size), sign)


def scaled(a: DistMatrix, factor: Any, operation: Any = np.multiply) -> DistMatrix:
    if not isinstance(factor, Number):
        raise TypeError("a DistMatrix is multiplied or divided by a number; the matrix product is @")
    result = _copy(a, np.result_type(a.dtype, 1j if np.iscomplexobj(factor) else 1.0))  # type: ignore[arg-type]
    operation(result.local, factor, out=result.local)
    return result


def conjugate(a: DistMatrix) -> DistMatrix:
    result = _copy(a, a.dtype)
    np.conjugate(result.local, out=result.local)
    return result


def product(a: DistMatrix, b: Any) -> DistMatrix | Array:
    """a b. For an array b, which every rank holds, the result is such an array too."""
    b = b if isinstance(b, DistMatrix) else np.asarray(b)
    _require_fit(a, b, len(b.shape) in (1, 2) and a.shape[1] == b.shape[0], "multiplied")
    dtype = np.result_type(a.dtype, b.dtype)
    with a.grid.threads():
        left = _as_operand(a, dtype, a.block_size)
        if isinstance(b, DistMatrix):
            return redistribute.contiguous(multiply(left, _as_operand(b, dtype, a.block_size)))
        return matvec(left, b.reshape(len(b), -1)).reshape(a.shape[0], *b.shape[1:])


def norm(a: DistMatrix, order: Any) -> float:
    if order in (1, np.inf):
        view = a if order == 1 else a.T
        sums = np.zeros(view.columns.count)
        for span in view.strip_spans():
            sums[span] = np.abs(view.local[:, span]).sum(axis=0, dtype=float)
        return float(a.grid.everyone.max(view.rows.team.sum(sums).max(initial=0)))
    if order not in (None, "fro"):
        raise InputError(f"the norm of a DistMatrix is 'fro', 1 or inf, not {order!r}")
    # Squares of very large or small entries would leave the range of double precision.
    unit = binary_scale(largest_magnitude(a))
    return frobenius_norm(a) if 1e-100 < unit < 1e100 else unit * frobenius_norm(divide(a.copy(), unit))


def indexed(a: DistMatrix, key: Any) -> Any:
    """Slices give a view. With an integer, the entry, row or column is returned on every rank."""
    keys = (*key, slice(None))[: max(2, len(key))] if isinstance(key, tuple) else (key, slice(None))
    if len(keys) != 2 or not all(isinstance(k, slice | Integral) and not isinstance(k, bool) for k in keys):
        raise TypeError(
            "a DistMatrix is indexed by one or two integers or slices, as in a[2, 3] or a[:4, 1:]"
        )
    spans = []
    for k, size in zip(keys, a.shape, strict=True):
        if not isinstance(k, slice) and not -size <= k < size:
            raise IndexError(f"the index {k} lies outside a matrix of {a.shape[0]} × {a.shape[1]}")
        spans.append(k if isinstance(k, slice) else slice(k % size, k % size + 1))
    view = a[spans[0], spans[1]]
    picks = tuple(slice(None) if isinstance(k, slice) else 0 for k in keys)
    return view.to_numpy()[picks] if 0 in picks else view
