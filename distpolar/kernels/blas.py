"""In-place level-3 BLAS on array views.

`scipy.linalg.blas` copies views and holds the GIL. The function pointers behind `cython_blas` take a
leading dimension, so we call those through ctypes. An operand may be row-major or column-major, which
makes `.T` free.
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack

from distpolar.kernels.arrays import Array, conjugate, packed
from distpolar.kernels.flops import InBlas, count_flops

_PREFIXES = {np.dtype(code): prefix for code, prefix in zip("fdFD", "sdcz", strict=True)}
_LARGEST_INTEGER = 2**31 - 1
# trsm may run at a third of the rate of gemm, so triangles above this order are split recursively. For fewer
# rows than the second number, the extra calls would cost more than they save, and that is the limit.
_SOLVE_LEAF, _SHORT_SOLVE_LEAF = 64, 256

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, dtype: np.dtype[Any], arguments: int) -> Callable[..., None]:
    full_name = _PREFIXES[dtype] + name
    capsule = cython_blas.__pyx_capi__.get(full_name) or cython_lapack.__pyx_capi__[full_name]
    address = _capsule_pointer(capsule, _capsule_name(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@lru_cache(maxsize=4096)
def _integer(value: int) -> Any:
    """A pointer to it. The routines only read their integers, so calls can share them."""
    return ctypes.byref(ctypes.c_int(value))


def call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Call a BLAS or LAPACK routine. Arrays of another dtype are passed as their `ctypes`."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, int):
            if argument > _LARGEST_INTEGER:
                raise OverflowError(f"a dimension of {argument} does not fit the 32-bit integers of BLAS")
            pointers.append(_integer(argument))
        elif isinstance(argument, np.ndarray):
            if argument.dtype != dtype:
                raise TypeError(f"{name} got an operand of type {argument.dtype}, but works in {dtype}")
            pointers.append(argument.ctypes.data)
        else:
            pointers.append(argument)
    with InBlas():
        _routine(name, dtype, len(pointers))(*pointers)


def leading_dimension(a: Array) -> int:
    """The leading dimension of `a` if it is column-major, and otherwise 0."""
    (rows, columns), (down, across), size = a.shape, a.strides, a.itemsize
    if (rows > 1 and down != size) or not a.flags.aligned:
        return 0
    if columns == 1:
        return rows
    return across // size if across >= rows * size and across % size == 0 else 0


def _operand(a: Array) -> tuple[bytes, Array, int]:
    """The transposition flag, storage and leading dimension under which BLAS reads `a`."""
    if leading := leading_dimension(a):
        return b"N", a, leading
    if leading := leading_dimension(a.T):
        return b"T", a, leading
    return b"N", packed(a, "F"), a.shape[0]


def _require_output(c: Array) -> None:
    if not c.flags.writeable or not (leading_dimension(c) or leading_dimension(c.T)):
        raise ValueError("BLAS needs a writable output with one contiguous axis")


def gemm(alpha: complex, a: Array, b: Array, beta: complex, c: Array, *, conjugate_a: bool = False) -> None:
    """c ← alpha a b + beta c. With `conjugate_a`, conj a takes the place of a."""
    (m, n), k = c.shape, a.shape[1]
    if a.shape != (m, k) or b.shape != (k, n):
        raise ValueError(f"cannot multiply {a.shape} by {b.shape} into {c.shape}")
    if not c.size:
        return
    if not k:
        c[...] = beta * c if beta else 0
        return
    _require_output(c)
    # BLAS conjugates only an operand that it also transposes.
    if conjugate_a and not (leading_dimension(c) and _operand(a)[0] == b"T"):
        a, conjugate_a = conjugate(a), False
    if not leading_dimension(c):
        a, b, c, m, n = b.T, a.T, c.T, n, m
    (flag_a, a, lda), (flag_b, b, ldb) = _operand(a), _operand(b)
    flag_a = b"C" if conjugate_a else flag_a
    scale, keep, ldc = np.array(alpha, c.dtype), np.array(beta, c.dtype), leading_dimension(c)
    call("gemm", c.dtype, flag_a, flag_b, m, n, k, scale, a, lda, b, ldb, keep, c, ldc)
    count_flops(2 * m * n * k, c.dtype)


def _triangular(name: str, x: Array, t: Array, lower: bool, unit: bool) -> None:
    if t.shape != (x.shape[1], x.shape[1]):
        raise ValueError(f"a triangle of shape {t.shape} does not fit {x.shape}")
    if not x.size:
        return
    _require_output(x)
    count_flops(x.size * len(t), x.dtype)
    side = b"R"
    if not leading_dimension(x):
        side, x, t, lower = b"L", x.T, t.T, not lower
    flag, t, ldt = _operand(t)
    stored = b"L" if lower == (flag == b"N") else b"U"
    diagonal, one = b"U" if unit else b"N", np.array(1, x.dtype)
    call(name, x.dtype, side, stored, flag, diagonal, *x.shape, one, t, ldt, x, leading_dimension(x))


def trsm(x: Array, t: Array, *, lower: bool, unit: bool = False) -> None:
    """x ← x t⁻¹ for triangular t. To solve from the left, pass `x.T` and `t.T`."""
    if len(t) <= (_SOLVE_LEAF if len(x) >= _SHORT_SOLVE_LEAF else _SHORT_SOLVE_LEAF):
        _triangular("trsm", x, t, lower, unit)
        return
    first, second = slice(None, len(t) // 2), slice(len(t) // 2, None)
    if lower:
        first, second = second, first
    trsm(x[:, first], t[first, first], lower=lower, unit=unit)
    gemm(-1, x[:, first], t[first, second], 1, x[:, second])
    trsm(x[:, second], t[second, second], lower=lower, unit=unit)


def trmm(x: Array, t: Array, *, lower: bool) -> None:
    """x ← x t for triangular t."""
    _triangular("trmm", x, t, lower, False)


def product(a: Array, b: Array) -> Array:
    """a b as a new column-major array. Unlike `@`, this counts its flops and uses SciPy's BLAS threads."""
    dtype = np.result_type(a, b)
    c = np.empty((a.shape[0], b.shape[1]), dtype, order="F")
    gemm(1, a.astype(dtype, copy=False), b.astype(dtype, copy=False), 0, c)
    return c


def narrow_product(a: Array, vectors: Array, cached_bytes: int) -> Array:
    """aᵀ · vectors, for a real, contiguous a and up to about four vectors.

    `gemm` would spend most of its time on packing a. Here each strip of a is read from memory once, and from
    the cache for the other vectors.
    """
    gemv, stored = blas.get_blas_funcs("gemv", dtype=a.dtype), a if a.flags.f_contiguous else a.T
    result = np.zeros((a.shape[1], vectors.shape[1]), a.dtype, order="F")
    pairs = list(zip(np.asfortranarray(vectors, a.dtype).T, result.T, strict=True))
    width = 8 * max(1, cached_bytes // max(1, 8 * len(stored) * a.itemsize))
    with InBlas():
        for start in range(0, stored.shape[1] if a.size else 0, width):
            span = slice(start, start + width)
            for vector, image in pairs:
                if stored is a:
                    image[span] = gemv(1, stored[:, span], vector, trans=1)
                else:
                    gemv(1, stored[:, span], vector[span], 1, image, overwrite_y=True)
    count_flops(2 * a.size * vectors.shape[1], a.dtype)
    return result


def laswp(a: Array, swaps: Array) -> None:
    """Exchange rows i and swaps[i] of a column-major array, for i = 0, 1, …"""
    if a.size:
        pivots = (swaps + 1).astype(np.intc)
        call("laswp", a.dtype, a.shape[1], a, leading_dimension(a), 1, len(pivots), pivots.ctypes, 1)


def place_of_largest(a: Array) -> tuple[int, int]:
    """The row and column of the largest magnitude in a contiguous column-major array."""
    flat = a.reshape(-1, order="F")
    # For complex entries, BLAS would compare |re| + |im|.
    largest = (
        np.abs(flat).argmax() if a.dtype.kind == "c" else getattr(blas, f"i{_PREFIXES[a.dtype]}amax")(flat)
    )
    column, row = divmod(int(largest), len(a))
    return row, column


def subtract_outer_product(a: Array, column: Array, row: Array) -> None:
    """a −= column · rowᵀ for a contiguous column-major a, with less overhead than `gemm`."""
    getattr(blas, _PREFIXES[a.dtype] + ("geru" if a.dtype.kind == "c" else "ger"))(
        -1, column, row, a=a, overwrite_a=True
    )
    count_flops(2 * a.size, a.dtype)
