"""LAPACK's tridiagonal and bidiagonal routines, in place on arrays with any leading dimension."""

import numpy as np
from scipy.linalg import LinAlgError, eigh_tridiagonal

from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array, padded_zeros
from distpolar.kernels.blas import call, leading_dimension
from distpolar.kernels.flops import count_flops

# Below this fraction of the eigenpairs, computing only those is faster than computing all.
SUBSET_FRACTION = 0.1


def _checked_call(name: str, dtype: np.dtype, order: int, *arguments: object) -> None:
    info = np.zeros(1, np.intc)
    call(name, dtype, *arguments, info.ctypes)
    if info[0]:
        raise ConvergenceError(
            f"LAPACK's {name} failed on a matrix of order {order}, with the code {info[0]}"
        )


def tridiagonalize(a: Array) -> tuple[Array, Array, Array]:
    """`hetrd` on the lower triangle of a column-major a. Returns the diagonal, the subdiagonal and tau."""
    n, name = len(a), "hetrd" if a.dtype.kind == "c" else "sytrd"
    diagonal, below = np.zeros((2, n), a.real.dtype)
    tau = np.zeros(n, a.dtype)
    work = np.empty(64 * n, a.dtype)
    arguments = a, leading_dimension(a), diagonal.ctypes, below.ctypes, tau, work, len(work)
    _checked_call(name, a.dtype, n, b"L", n, *arguments)
    count_flops(4 * n**3 / 3, a.dtype)
    return diagonal, below[:-1], tau


def tridiagonal_eigenpairs(diagonal: Array, below: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of a real symmetric tridiagonal matrix. Flops are counted without deflation."""
    n, dtype = len(diagonal), diagonal.dtype
    if count < SUBSET_FRACTION * n:
        try:
            return eigh_tridiagonal(
                diagonal, below, select="i", select_range=(0, count - 1), check_finite=False
            )
        except LinAlgError as error:
            raise ConvergenceError(f"LAPACK failed on a matrix of order {n}: {error}") from None
    values, vectors = diagonal.copy(), padded_zeros((n, n), dtype)
    work, integers = np.empty(n * n + 4 * n + 1, dtype), np.empty(5 * n + 3, np.intc)
    workspace = work, len(work), integers.ctypes, len(integers)
    below = np.append(below, below.dtype.type(0))
    _checked_call("stedc", dtype, n, b"I", n, values, below, vectors, leading_dimension(vectors), *workspace)
    count_flops(4 * n**3 / 3, dtype)
    return values[:count], vectors[:, :count]


def secular_root(poles: Array, weights: Array, rho: float, index: int) -> Array:
    """`poles` less that eigenvalue of diag(poles) + ρzzᵀ, for at least three ascending poles and a unit z."""
    gaps, scalars = np.empty(len(poles)), (np.array(rho), np.zeros(1))
    _checked_call("laed4", gaps.dtype, len(poles), len(poles), index + 1, poles, weights, gaps, *scalars)
    return gaps


def bidiagonal_quadrature(diagonal: Array, above: Array) -> tuple[Array, Array]:
    """The singular values of an upper bidiagonal matrix, and the first entry of each right singular vector.

    As in the method of Golub and Welsch, the other entries are never formed, so the memory is O(n).
    """
    n, unused = len(diagonal), (np.zeros(1), 1)
    values, firsts = np.array(diagonal, float), np.eye(1, n)[0]
    arguments = values, np.append(above, 0.0), firsts, n, *unused, *unused, np.empty(4 * n)
    _checked_call("bdsqr", values.dtype, n, b"U", n, 1, 0, 0, *arguments)
    return values, firsts
