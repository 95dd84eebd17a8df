"""Checks on a basis u and on the graph basis that is computed from it."""

import numpy as np

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.graph_basis.maxima import find_maxima
from distpolar.linalg.lu.factorization import LuFactors
from distpolar.linalg.probes import matvec, random_vectors
from distpolar.linalg.rank import elimination_error, has_dependent_columns
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale, sum_of_squares
from distpolar.matrix.redistribute import redistributed

DEPENDENT_COLUMNS = "the matrix does not have full column rank: its columns are dependent to rounding"
# The checks need only an order of magnitude, which this many probe vectors give.
_PROBES = 4


def equilibrated(u: DistMatrix) -> DistMatrix:
    """A basis of exactly the same subspace, in which the largest entry of each column is near 1."""
    _, exponents = np.frexp(find_maxima(u).of_columns)
    # The scale factors are powers of two, which must themselves be normal numbers.
    largest_exponent = -np.finfo(u.dtype).minexp
    exponents = np.clip(exponents, -largest_exponent, largest_exponent)
    return scale(u.copy(), columns=np.ldexp(1.0, -exponents))


def probes_in_span(u: DistMatrix) -> Array:
    """A few random vectors in the span of u, replicated. Their Frobenius norm estimates ‖u‖_F."""
    coefficients = random_vectors(u.shape[1], _PROBES, u.dtype, seed=1) / _PROBES**0.5
    return matvec(u, coefficients)


def _subtracted_from_pivots(factors: LuFactors) -> Array:
    """For each pivot i, the sum of |Lᵢⱼ Uⱼᵢ| over j < i."""
    n = len(factors.pivots)
    top = factors.lu[:n, :]
    transposed = redistributed(top.T)
    sums = np.zeros(n)
    for span in top.strip_spans():
        below_diagonal = top.row_indices[:, None] > top.column_indices[span]
        terms = np.abs(top.local[:, span] * transposed.local[:, span])
        sums[top.row_indices] += terms.sum(axis=1, where=below_diagonal)
    return top.grid.everyone.sum(sums)


def has_negligible_pivot(factors: LuFactors) -> bool:
    """Whether a pivot of an equilibrated matrix is no more than the rounding error of its own elimination.

    That error is judged from the diagonal of |L| |U|, so a pivot that is small only because its whole row is
    small does not count.
    """
    if factors.singular:
        return True
    n = len(factors.pivots)
    pivots = np.abs(factors.pivots)
    relative_error = elimination_error(n, factors.lu.dtype)
    # Usually no pivot is small beside n terms of size 1, and the terms need not be formed.
    if not pivots.min() <= n * relative_error:
        return False
    is_small = pivots <= n * relative_error
    is_rounding_error = pivots <= relative_error * _subtracted_from_pivots(factors)
    return bool((is_small & is_rounding_error).any())


def is_rank_deficient(u: DistMatrix, factors: LuFactors, row_weights: Array) -> bool:
    """Whether the columns of u are dependent to rounding, given the LU of diag(row_weights) u. Collective.

    No pivot need be small if the dependence hardly involves the last column, so the factors are searched too.
    """
    if u.grid.everyone.any(has_negligible_pivot(factors)):
        return True
    m, n = u.shape
    pivot_rows = factors.permutation[:n]
    weights = row_weights[pivot_rows, None]
    square = LuFactors(factors.lu[:n, :], np.arange(n), factors.pivots)

    # The inverse of the pivot rows, with zeros for all other rows, is a left inverse of u.
    def solve(vectors: Array) -> Array:
        return square.solve_vectors(weights * vectors[pivot_rows])

    def solve_adjoint(vectors: Array) -> Array:
        result = np.zeros((m, vectors.shape[1]), u.dtype)
        result[pivot_rows] = weights * square.solve_vectors(vectors, adjoint=True)
        return result

    return has_dependent_columns(u, solve, solve_adjoint)


def span_error(vectors: Array, permutation: Array, block: DistMatrix) -> float:
    """The relative residual of `vectors` in the span of a graph basis, in units of (n + 16) ε."""
    n = block.shape[1]
    largest = max(float(np.abs(vectors).max()), np.finfo(vectors.dtype).tiny)
    vectors = vectors[permutation] / largest
    # [x; y] lies in the span of [I; block] if y = block · x.
    squared_residual = sum_of_squares(matvec(block, vectors[:n]) - vectors[n:])
    squared_norm = max(sum_of_squares(vectors), 1)
    relative_residual = (squared_residual / squared_norm) ** 0.5
    unit = (n + 16) * epsilon(block.dtype)
    return float(block.grid.everyone.max(relative_residual / unit))
