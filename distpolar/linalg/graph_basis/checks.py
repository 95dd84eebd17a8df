"""Checks on a basis u and on the graph basis that is computed from it."""

import numpy as np

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.graph_basis.maxima import find_maxima
from distpolar.linalg.lu.factorization import LuFactors
from distpolar.linalg.probes import matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale, sum_of_squares
from distpolar.matrix.redistribute import redistributed

DEPENDENT_COLUMNS = "the matrix does not have full column rank: its columns are dependent to rounding"
_PROBES = 4


def equilibrated(u: DistMatrix) -> DistMatrix:
    """A basis of exactly the same subspace, in which the largest entry of each column is near 1."""
    widest = -np.finfo(u.dtype).minexp
    exponents = np.clip(np.frexp(find_maxima(u).of_columns)[1], -widest, widest)
    return scale(u.copy(), columns=np.ldexp(1.0, -exponents))


def probe(u: DistMatrix) -> Array:
    """A few random vectors in the span of u, replicated. Their Frobenius norm estimates ‖u‖_F."""
    return matvec(u, random_vectors(u.shape[1], _PROBES, u.dtype, seed=1) / _PROBES**0.5)


def has_negligible_pivot(factors: LuFactors) -> bool:
    """Whether a pivot of an equilibrated matrix is no more than the rounding error of its own elimination.

    That error is judged from the diagonal of |L| |U|, so a pivot that is small only because its whole row is
    small does not count.
    """
    n, pivots = len(factors.pivots), np.abs(factors.pivots)
    noise = 8 * (n + 8) ** 0.5 * epsilon(factors.lu.dtype)
    if factors.singular or not pivots.min() <= n * noise:
        return factors.singular
    top, terms = factors.lu[:n, :], np.zeros(n)
    for (strip, i, j), (flipped, _, _) in zip(top.strips(), redistributed(top.T).strips(), strict=True):
        terms[top.row_indices] += np.abs(strip * flipped).sum(axis=1, where=i > j)
    terms = top.grid.everyone.sum(terms)
    return bool(((pivots <= noise * terms) & (pivots <= n * noise)).any())


def span_error(vectors: Array, permutation: Array, block: DistMatrix) -> float:
    """The relative residual of `vectors` in the span of a graph basis, in units of (n + 16) ε."""
    n, team = block.shape[1], block.grid.everyone
    size = max(float(np.abs(vectors).max()), np.finfo(vectors.dtype).tiny)
    vectors = vectors[permutation] / size
    residual = sum_of_squares(matvec(block, vectors[:n]) - vectors[n:])
    error = (residual / max(sum_of_squares(vectors), 1)) ** 0.5 / ((n + 16) * epsilon(block.dtype))
    return float(team.max(error))
