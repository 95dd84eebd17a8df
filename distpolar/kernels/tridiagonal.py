"""LAPACK's tridiagonal and bidiagonal routines, in place on arrays with any leading dimension."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky_banded, eigh_tridiagonal

from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array, conjugate, padded_zeros
from distpolar.kernels.blas import INTEGER, call, leading_dimension, trsm
from distpolar.kernels.flops import count_flops

# Below this fraction of the eigenpairs, computing only those is faster than computing all.
SUBSET_FRACTION = 0.1
# The workspaces of `hetrd` and `unmtr` allow them panels of up to this many columns.
_REDUCTION_BLOCK = 64


def _checked_call(name: str, dtype: np.dtype, order: int, arguments: tuple[object, ...]) -> None:
    """Call a LAPACK routine with all `arguments` but the last, INFO, and raise if that reports a failure."""
    info = np.zeros(1, INTEGER)
    call(name, dtype, *arguments, info.ctypes)
    if info[0]:
        raise ConvergenceError(
            f"LAPACK's {name} failed on a matrix of order {order}, with the code {info[0]}"
        )


def tridiagonalize(a: Array) -> tuple[Array, Array, Array]:
    """Reduce the lower triangle of a column-major a to tridiagonal form in place, by LAPACK's `hetrd`.

    Returns the diagonal, the subdiagonal, and the factors tau of the reflectors.
    """
    n = len(a)
    name = "hetrd" if a.dtype.kind == "c" else "sytrd"
    diagonal = np.zeros(n, a.real.dtype)
    below = np.zeros(n, a.real.dtype)
    tau = np.zeros(n, a.dtype)
    work = np.empty(_REDUCTION_BLOCK * n, a.dtype)
    arguments = (b"L", n, a, leading_dimension(a), diagonal.ctypes, below.ctypes, tau, work, len(work))
    _checked_call(name, a.dtype, n, arguments)
    count_flops(4 * n**3 / 3, a.dtype)
    return diagonal, below[:-1], tau


def _lowest_by_bisection(diagonal: Array, below: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of a tridiagonal matrix, by LAPACK's bisection and inverse iteration."""
    # Bisection squares the entries, and unlike `stedc` does not scale them first. A power of two is exact.
    _, exponent = np.frexp(max(abs(diagonal).max(), abs(below).max()))
    try:
        values, vectors = eigh_tridiagonal(
            np.ldexp(diagonal, -exponent),
            np.ldexp(below, -exponent),
            select="i",
            select_range=(0, count - 1),
            check_finite=False,
        )
    except LinAlgError as error:
        raise ConvergenceError(f"LAPACK failed on a matrix of order {len(diagonal)}: {error}") from None
    return np.ldexp(values, exponent), vectors


def tridiagonal_eigenpairs(diagonal: Array, below: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of a real symmetric tridiagonal matrix. Flops are counted without deflation."""
    n = len(diagonal)
    dtype = diagonal.dtype
    if count < SUBSET_FRACTION * n:
        return _lowest_by_bisection(diagonal, below, count)

    # `stedc` overwrites both diagonals, so it gets copies. LAPACK documents the sizes of its workspaces.
    values = diagonal.copy()
    below = np.append(below, below.dtype.type(0))
    vectors = padded_zeros((n, n), dtype)
    work = np.empty(n * n + 4 * n + 1, dtype)
    iwork = np.empty(5 * n + 3, INTEGER)
    ldz = leading_dimension(vectors)
    arguments = (b"I", n, values, below, vectors, ldz, work, len(work), iwork.ctypes, len(iwork))
    _checked_call("stedc", dtype, n, arguments)
    count_flops(4 * n**3 / 3, dtype)
    return values[:count], vectors[:, :count]


def lowest_of_definite_pencil(a: Array, b: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of a x = λ b x with xᴴ b x = 1, from column-major lower triangles.

    This is LAPACK's `hegvd`, except that only the wanted vectors are transformed back. Overwrites a and b,
    and raises `ConvergenceError` unless b is positive definite.
    """
    n = len(a)
    dtype = a.dtype
    is_complex = dtype.kind == "c"
    lda = leading_dimension(a)
    ldb = leading_dimension(b)

    # b = LLᴴ, and L⁻¹ a L⁻ᴴ = QTQᴴ
    _checked_call("potrf", dtype, n, (b"L", n, b, ldb))
    _checked_call("hegst" if is_complex else "sygst", dtype, n, (1, b"L", n, a, lda, b, ldb))
    count_flops(n**3 / 3 + n**3, dtype)
    diagonal, below, tau = tridiagonalize(a)
    values, vectors_of_t = tridiagonal_eigenpairs(diagonal, below, count)

    # x = L⁻ᴴQz for each eigenvector z of T
    x = np.array(vectors_of_t, dtype, order="F")
    work = np.empty(_REDUCTION_BLOCK * (count + _REDUCTION_BLOCK + 1), dtype)
    arguments = (b"L", b"L", b"N", n, count, a, lda, tau, x, n, work, len(work))
    _checked_call("unmtr" if is_complex else "ormtr", dtype, n, arguments)
    count_flops(2 * n**2 * count, dtype)
    trsm(x.T, conjugate(b), lower=True)
    return values, x


def secular_root(poles: Array, weights: Array, rho: float, index: int) -> Array:
    """The differences `poles` − λ, where λ is eigenvalue number `index` of diag(poles) + ρzzᵀ.

    There must be at least three poles, in ascending order. `weights` is z, which must be a unit vector.
    """
    n = len(poles)
    gaps = np.empty(n)
    eigenvalue = np.zeros(1)
    arguments = (n, index + 1, poles, weights, gaps, np.array(rho), eigenvalue)
    _checked_call("laed4", gaps.dtype, n, arguments)
    return gaps


def bidiagonal_quadrature(diagonal: Array, above: Array) -> tuple[Array, Array]:
    """The singular values of an upper bidiagonal matrix, and the first entry of each right singular vector.

    As in the method of Golub and Welsch, the other entries are never formed, so the memory is O(n).
    """
    n = len(diagonal)
    values = np.array(diagonal, float)
    above = np.append(above, 0.0)
    # `bdsqr` multiplies its argument VT by Vᵀ. With the single column e₁, that gives the first row of V.
    first_entries = np.eye(1, n)[0]
    # Its arguments U and C have no rows and no columns.
    unused = np.zeros(1)
    work = np.empty(4 * n)
    arguments = (b"U", n, 1, 0, 0, values, above, first_entries, n, unused, 1, unused, 1, work)
    _checked_call("bdsqr", values.dtype, n, arguments)
    return values, first_entries


def tridiagonal_quadrature(diagonal: Array, below: Array) -> tuple[Array, Array]:
    """The eigenvalues of a real symmetric tridiagonal T, and the first entry of each eigenvector.

    With a shift that makes it definite, T + shift = BᵀB for a bidiagonal B. So the memory is O(n).
    """
    if not len(diagonal):
        return np.empty(0), np.empty(0)
    shift = 2 * float(np.abs(diagonal).max() + 2 * np.abs(below).max(initial=0)) or 1.0
    bands = np.array([np.append(0, below), diagonal + shift])
    above, on_diagonal = cholesky_banded(bands)
    singular_values, first_entries = bidiagonal_quadrature(on_diagonal, above[1:])
    return singular_values**2 - shift, first_entries
