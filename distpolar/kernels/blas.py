"""In-place level-3 BLAS on array views.

`scipy.linalg.blas` copies views and holds the GIL. The function pointers behind `cython_blas` take a
leading dimension, so we call those through ctypes. An operand may be row-major or column-major, which
makes `.T` free.
"""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, conjugate, packed
from distpolar.kernels.flops import InBlas, count_flops

# The rows and the columns of a part of an array, each an ascending range in steps of 1.
Rectangle = tuple[slice, slice]
WHOLE = (slice(None), slice(None))
# A transposition flag, an array and its leading dimension.
_Operand = tuple[bytes, Array, int]

_GEMM_ARGUMENTS = 13
_PREFIXES = {
    np.dtype(np.float32): "s",
    np.dtype(np.float64): "d",
    np.dtype(np.complex64): "c",
    np.dtype(np.complex128): "z",
}
# The types that the signatures of SciPy's routines give for integers. From 1.18 on, it may have the second.
_INTEGER_TYPES = {"int": ctypes.c_int, "int64_t": ctypes.c_int64}
# trsm may run at a third of the rate of gemm, so triangles above this order are split recursively.
_SOLVE_LEAF = 64
# For fewer rows than this, the extra calls would cost more than they save, so this order is the limit then.
_SHORT_SOLVE_LEAF = 256
# The strips of `narrow_product` have a multiple of this many columns.
_STRIP_MULTIPLE = 8

# Cython exports each routine as a capsule. These functions of Python's C API give its name and its address.
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _integer_type() -> Any:
    """The C type of the integers of SciPy's BLAS and LAPACK. Raises `InputError` for an unknown one."""
    # The name of a capsule is the routine's signature, here "void (INTEGER *, …)".
    signature = _capsule_name(cython_blas.__pyx_capi__["dcopy"]).decode()
    name = signature.removeprefix("void (").partition(" *")[0]
    if name not in _INTEGER_TYPES:
        raise InputError(
            f"this SciPy's BLAS takes integers of the unknown type {name}; install SciPy's wheel, or build "
            "it with -Dcython-blas-abi=lp64"
        )
    return _INTEGER_TYPES[name]


_C_INTEGER = _integer_type()
# The dtype of the arrays of integers that `call` is given.
INTEGER = np.dtype(_C_INTEGER)
_LARGEST_INTEGER = np.iinfo(INTEGER).max


@cache
def _routine(name: str, dtype: np.dtype[Any], argument_count: int) -> Callable[..., None]:
    """The BLAS or LAPACK routine `name` for this dtype, as a function that takes only pointers."""
    full_name = _PREFIXES[dtype] + name
    capsule = cython_blas.__pyx_capi__.get(full_name)
    if capsule is None:
        capsule = cython_lapack.__pyx_capi__[full_name]
    address = _capsule_pointer(capsule, _capsule_name(capsule))
    argument_types = [ctypes.c_void_p] * argument_count
    prototype = ctypes.CFUNCTYPE(None, *argument_types)
    return prototype(address)


@lru_cache(maxsize=4096)
def _integer_pointer(value: int) -> Any:
    """A pointer to a C integer of this value. The routines only read their integers, so calls share them."""
    if value > _LARGEST_INTEGER:
        raise OverflowError(f"a dimension of {value} does not fit the 32-bit integers of BLAS")
    return ctypes.byref(_C_INTEGER(value))


def _address(array: Array, name: str, dtype: np.dtype[Any]) -> int:
    """The address of an operand of the routine `name`, which works in `dtype`."""
    if array.dtype != dtype:
        raise TypeError(f"{name} got an operand of type {array.dtype}, but works in {dtype}")
    return array.ctypes.data


def call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Call a BLAS or LAPACK routine. Arrays of another dtype are passed as their `ctypes`."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, int):
            pointers.append(_integer_pointer(argument))
        elif isinstance(argument, np.ndarray):
            pointers.append(_address(argument, name, dtype))
        else:
            pointers.append(argument)
    routine = _routine(name, dtype, len(pointers))
    is_blas = _PREFIXES[dtype] + name in cython_blas.__pyx_capi__
    with InBlas() if is_blas else nullcontext():
        routine(*pointers)


def leading_dimension(a: Array) -> int:
    """The leading dimension of `a` if it is column-major, and otherwise 0."""
    rows, columns = a.shape
    row_stride, column_stride = a.strides
    itemsize = a.itemsize
    if (rows > 1 and row_stride != itemsize) or not a.flags.aligned:
        return 0
    if columns == 1:
        return rows
    if column_stride < rows * itemsize or column_stride % itemsize:
        return 0
    return column_stride // itemsize


def _operand(a: Array) -> _Operand:
    """The transposition flag, storage and leading dimension under which BLAS reads `a`.

    The storage is a copy only if neither axis of `a` is contiguous.
    """
    lda = leading_dimension(a)
    if lda:
        return b"N", a, lda
    lda = leading_dimension(a.T)
    if lda:
        return b"T", a, lda
    return b"N", packed(a, "F"), a.shape[0]


def _require_output(c: Array) -> None:
    if not c.flags.writeable or not (leading_dimension(c) or leading_dimension(c.T)):
        raise ValueError("BLAS needs a writable output with one contiguous axis")


def _gemm_by_rectangles(
    alpha: complex, a: _Operand, b: _Operand, beta: complex, c: Array, rectangles: Iterable[Rectangle]
) -> None:
    """Call BLAS's gemm for each rectangle of a column-major c. Only three addresses differ between calls."""
    transa, a_array, lda = a
    transb, b_array, ldb = b
    dtype = c.dtype
    k = a_array.shape[1]
    routine = _routine("gemm", dtype, _GEMM_ARGUMENTS)
    scalars = np.array([alpha, beta], dtype)
    alpha_address = scalars.ctypes.data
    beta_address = alpha_address + dtype.itemsize
    a_address = _address(a_array, "gemm", dtype)
    b_address = _address(b_array, "gemm", dtype)
    c_address = c.ctypes.data
    ldc = leading_dimension(c)

    entries = 0
    for rows, columns in rectangles:
        top, bottom, _ = rows.indices(c.shape[0])
        left, right, _ = columns.indices(c.shape[1])
        arguments = (
            transa,
            transb,
            _integer_pointer(bottom - top),
            _integer_pointer(right - left),
            _integer_pointer(k),
            alpha_address,
            a_address + top * a_array.strides[0],
            _integer_pointer(lda),
            b_address + left * b_array.strides[1],
            _integer_pointer(ldb),
            beta_address,
            c_address + top * c.strides[0] + left * c.strides[1],
            _integer_pointer(ldc),
        )
        with InBlas():
            routine(*arguments)
        entries += (bottom - top) * (right - left)
    count_flops(2 * entries * k, dtype)


def gemm(
    alpha: complex,
    a: Array,
    b: Array,
    beta: complex,
    c: Array,
    *,
    conjugate_a: bool = False,
    within: Sequence[Rectangle] = (WHOLE,),
) -> None:
    """c ← alpha a b + beta c, `within` some rectangles of c. With `conjugate_a`, conj a takes a's place."""
    m, n = c.shape
    k = a.shape[1]
    if a.shape != (m, k) or b.shape != (k, n):
        raise ValueError(f"cannot multiply {a.shape} by {b.shape} into {c.shape}")
    if not c.size:
        return
    if not k:
        for rectangle in within:
            c[rectangle] = beta * c[rectangle] if beta else 0
        return
    _require_output(c)
    is_column_major = leading_dimension(c) > 0
    # BLAS conjugates only an operand that it also transposes.
    if conjugate_a and not (is_column_major and _operand(a)[0] == b"T"):
        a = conjugate(a)
        conjugate_a = False
    if not is_column_major:
        # Compute cᵀ ← alpha bᵀ aᵀ + beta cᵀ.
        a, b = b.T, a.T
        c = c.T
        within = [(columns, rows) for rows, columns in within]

    transa, a, lda = _operand(a)
    if conjugate_a:
        transa = b"C"
    _gemm_by_rectangles(alpha, (transa, a, lda), _operand(b), beta, c, within)


def _triangular(name: str, x: Array, t: Array, *, lower: bool, unit: bool) -> None:
    """Call BLAS's trsm or trmm, which take the same arguments, with the triangle t to the right of x."""
    if t.shape != (x.shape[1], x.shape[1]):
        raise ValueError(f"a triangle of shape {t.shape} does not fit {x.shape}")
    if not x.size:
        return
    _require_output(x)
    count_flops(x.size * len(t), x.dtype)
    side = b"R"
    if not leading_dimension(x):
        # x is row-major, so apply tᵀ to xᵀ from the left.
        side = b"L"
        x = x.T
        t = t.T
        lower = not lower
    trans, t, ldt = _operand(t)
    stored_lower = lower if trans == b"N" else not lower
    uplo = b"L" if stored_lower else b"U"
    diag = b"U" if unit else b"N"
    m, n = x.shape
    alpha = np.array(1, x.dtype)
    call(name, x.dtype, side, uplo, trans, diag, m, n, alpha, t, ldt, x, leading_dimension(x))


def trsm(x: Array, t: Array, *, lower: bool, unit: bool = False) -> None:
    """x ← x t⁻¹ for triangular t. To solve from the left, pass `x.T` and `t.T`."""
    leaf_order = _SOLVE_LEAF if len(x) >= _SHORT_SOLVE_LEAF else _SHORT_SOLVE_LEAF
    if len(t) <= leaf_order:
        _triangular("trsm", x, t, lower=lower, unit=unit)
        return
    # x₁ ← x₁ t₁₁⁻¹ and x₂ ← (x₂ − x₁ t₁₂) t₂₂⁻¹. For a lower triangle, the right half of x comes first.
    half = len(t) // 2
    first = slice(None, half)
    second = slice(half, None)
    if lower:
        first, second = second, first
    trsm(x[:, first], t[first, first], lower=lower, unit=unit)
    gemm(-1, x[:, first], t[first, second], 1, x[:, second])
    trsm(x[:, second], t[second, second], lower=lower, unit=unit)


def trmm(x: Array, t: Array, *, lower: bool) -> None:
    """x ← x t for triangular t."""
    _triangular("trmm", x, t, lower=lower, unit=False)


def product(a: Array, b: Array) -> Array:
    """a b as a new column-major array. Unlike `@`, this counts its flops and uses SciPy's BLAS threads."""
    dtype = np.result_type(a, b)
    c = np.empty((a.shape[0], b.shape[1]), dtype, order="F")
    gemm(1, a.astype(dtype, copy=False), b.astype(dtype, copy=False), 0, c)
    return c


def narrow_product(a: Array, vectors: Array, cached_bytes: int) -> Array:
    """aᵀ · vectors, for a real, contiguous a and up to about four vectors.

    `gemm` would spend most of its time on packing a. Here each strip of a is read from memory once, and from
    the cache for the other vectors. A strip holds about `cached_bytes`.
    """
    gemv = blas.get_blas_funcs("gemv", dtype=a.dtype)
    is_column_major = a.flags.f_contiguous
    stored = a if is_column_major else a.T
    vectors = np.asfortranarray(vectors, a.dtype)
    result = np.zeros((a.shape[1], vectors.shape[1]), a.dtype, order="F")
    if not a.size:
        return result

    vectors_and_images = list(zip(vectors.T, result.T, strict=True))
    column_bytes = len(stored) * a.itemsize
    width = _STRIP_MULTIPLE * max(1, cached_bytes // (_STRIP_MULTIPLE * column_bytes))
    with InBlas():
        for start in range(0, stored.shape[1], width):
            span = slice(start, start + width)
            strip = stored[:, span]
            for vector, image in vectors_and_images:
                if is_column_major:
                    # image(span) ← a(:, span)ᵀ vector
                    image[span] = gemv(1, strip, vector, trans=1)
                else:
                    # image += a(span, :)ᵀ vector(span)
                    gemv(1, strip, vector[span], beta=1, y=image, overwrite_y=True)
    count_flops(2 * a.size * vectors.shape[1], a.dtype)
    return result


def laswp(a: Array, swaps: Array) -> None:
    """Exchange rows i and swaps[i] of a column-major array, for i = 0, 1, …"""
    if a.size:
        # LAPACK counts rows from 1.
        pivots = (swaps + 1).astype(INTEGER)
        call("laswp", a.dtype, a.shape[1], a, leading_dimension(a), 1, len(pivots), pivots.ctypes, 1)


def place_of_largest(a: Array) -> tuple[int, int]:
    """The row and column of the largest magnitude in a contiguous column-major array."""
    flat = a.reshape(-1, order="F")
    if a.dtype.kind == "c":
        # For complex entries, BLAS would compare |re| + |im|.
        place = np.abs(flat).argmax()
    else:
        iamax = getattr(blas, f"i{_PREFIXES[a.dtype]}amax")
        place = iamax(flat)
    column, row = divmod(int(place), len(a))
    return row, column


def subtract_outer_product(a: Array, column: Array, row: Array) -> None:
    """a −= column · rowᵀ for a contiguous column-major a, with less overhead than `gemm`."""
    name = "geru" if a.dtype.kind == "c" else "ger"
    ger = getattr(blas, _PREFIXES[a.dtype] + name)
    ger(-1, column, row, a=a, overwrite_a=True)
    count_flops(2 * a.size, a.dtype)
