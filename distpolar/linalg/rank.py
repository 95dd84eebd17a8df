"""Testing whether the columns of a factored matrix are dependent to rounding.

One step of inverse iteration gives approximate singular vectors y and z of the smallest singular value. If
each entry of A has an independent relative error of ε, then yᴴAz changes by about ε (Σᵢⱼ |yᵢ Aᵢⱼ zⱼ|²)^(1/2).
The columns are dependent if yᴴAz is no larger than a multiple of that. Scaling the rows and columns of A
changes neither number, so a badly scaled matrix is not taken for a singular one.
"""

from collections.abc import Callable

import numpy as np

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.probes import matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude

Solve = Callable[[Array], Array]


def elimination_error(n: int, dtype: np.dtype) -> float:
    """The relative error that an entry may have after an elimination of n columns.

    The errors of n operations add up to about √n ε. The rest is a margin, also for a small n.
    """
    return float(8 * (n + 8) ** 0.5 * epsilon(dtype))


def _column_norms(a: DistMatrix, row_weights: Array) -> Array:
    """The norms of the columns of diag(row_weights) · a, in double precision."""
    squares = np.zeros(a.shape[1])
    for strip, i, j in a.strips():
        squares[j[0]] = np.square(row_weights[i] * np.abs(strip)).sum(axis=0)
    return np.sqrt(a.grid.everyone.sum(squares))


def _normalized(vector: Array) -> Array:
    return vector / np.abs(vector).max()


@np.errstate(all="ignore")
def has_dependent_columns(a: DistMatrix, solve: Solve, solve_adjoint: Solve) -> bool:
    """Tell whether the columns of an m × n matrix are dependent to rounding, for O(mn) flops. Collective.

    `solve` multiplies a replicated column by a multiple of a left inverse of a, and `solve_adjoint` by the
    adjoint of that. The verdict is drawn from the entries of a, so inaccurate solves cannot condemn it.
    """
    m, n = a.shape
    # Dividing by this keeps the squares in range.
    unit = largest_magnitude(a)
    # The start is weighted as if all columns had one norm.
    norms = _column_norms(a, np.full(m, 1 / unit))
    start = norms[:, None] * random_vectors(n, 1, a.dtype, seed=10)
    y = _normalized(solve_adjoint(start.astype(a.dtype)))
    z = _normalized(solve(y))

    value = abs(np.vdot(y, matvec(a, z, double=True))) / unit
    weights = np.abs(y[:, 0]).astype(float) / unit
    size_of_terms = np.linalg.norm(_column_norms(a, weights) * np.abs(z[:, 0]))
    return a.grid.everyone.any(bool(value < elimination_error(n, a.dtype) * size_of_terms))
