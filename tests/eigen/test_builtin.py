import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from distpolar import ConvergenceError, DistMatrix, Grid
from distpolar.eigen import cutoff, divide_and_conquer, lapack
from distpolar.eigen.builtin import lowest_eigenpairs
from distpolar.monitor import Monitor
from distpolar.runtime.cores import blas_threads, bound_to
from distpolar.runtime.team import Team
from tests.support.matrices import DTYPES, eps, gaussian, hermitian, with_eigenvalues

SPECTRA = {
    "a multiple of the identity": np.full(24, 3.0),
    "degenerate at the median": np.repeat([1.0, 2, 3], 8),
    "a cluster at the median": np.r_[np.linspace(1, 1.9, 6), 2 + 1e-13 * np.arange(12), np.linspace(3, 4, 6)],
    "one cluster": 1 + 1e-12 * np.arange(24),
    "an outlier": np.r_[np.linspace(1, 2, 23), 1e8],
    "graded": np.geomspace(1e-12, 1, 24),
}


def checked(grid, m, count, cutoff):
    """Solve with wrong entries above the diagonal, compare with NumPy, and return the split counts."""
    stored = np.tril(m) + np.triu(np.full_like(m, 7), 1)
    values, vectors, split_counts, *_ = lowest_eigenpairs(
        DistMatrix.from_numpy(stored, grid, 4), count, cutoff, Monitor()
    )
    q, expected, limit = vectors.to_numpy(), np.linalg.eigvalsh(m), 100 * eps(m.dtype)
    assert (np.diff(values) >= 0).all()
    assert abs(values - expected[:count]).max() <= limit * abs(expected).max()
    assert abs(m @ q - q * values).max() <= limit * abs(expected).max()
    assert abs(q.conj().T @ q - np.eye(count)).max() <= limit
    assert split_counts.largest_lapack_block <= cutoff
    return split_counts


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_matrix_above_the_cut_off(grid, dtype):
    split_counts = checked(grid, with_eigenvalues(np.linspace(1, 2, 39), dtype), 39, 5)
    assert (split_counts.splits, split_counts.levels) == (7, 3)


@given(st.integers(2, 80), st.sampled_from(DTYPES), st.integers(0, 99), st.integers(1, 20), st.data())
def test_any_order_count_and_cut_off(n, dtype, seed, cutoff, data):
    checked(Grid.alone(), hermitian(n, dtype, seed), data.draw(st.integers(1, n)), cutoff)


def tridiagonal(diagonal, below):
    return np.diag(diagonal) + np.diag(below, 1) + np.diag(below, -1)


WILKINSON = abs(np.arange(-10.0, 11))
TRIDIAGONALS = {
    "zero": np.zeros((9, 9)),
    "Toeplitz": tridiagonal(np.full(64, 2.0), -np.ones(63)),
    "Wilkinson": tridiagonal(WILKINSON, np.ones(20)),
    "glued Wilkinson": tridiagonal(np.tile(WILKINSON, 5), np.tile(np.r_[np.ones(20), 1e-10], 5)[:-1]),
    "graded": tridiagonal(np.geomspace(1, 1e-20, 50), np.geomspace(0.5, 1e-20, 49)),
    "weakly coupled": tridiagonal(np.ones(40), np.geomspace(1e-17, 1e-12, 39)),
}


@pytest.mark.parametrize("name", TRIDIAGONALS)
@pytest.mark.parametrize("cutoff", [1, 7])
def test_hard_tridiagonal_matrices(name, cutoff):
    checked(Grid.alone(), TRIDIAGONALS[name], len(TRIDIAGONALS[name]), cutoff)


@pytest.mark.parametrize("dtype", DTYPES[::3])
@pytest.mark.parametrize("count", [12, 24])
@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra(name, count, dtype):
    checked(Grid.alone(), with_eigenvalues(SPECTRA[name], dtype), count, 5)


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("name", ["a multiple of the identity", "degenerate at the median"])
def test_degeneracies_on_a_grid(grid, name):
    checked(grid, with_eigenvalues(SPECTRA[name]), 24, 5)


def test_a_diagonal_matrix(grid):
    checked(grid, np.diag([3.0, 1, 2, 2, 5, 2, 4, 1, 9]), 6, 1)


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("name", ["tridiagonal_eigenpairs", "secular_root"])
def test_a_failure_on_one_rank_reaches_all(grid, name):
    def failing(*_):
        raise ConvergenceError("on one rank")

    with pytest.MonkeyPatch.context() as patch:
        if grid.rank == 1:
            patch.setattr(divide_and_conquer, name, failing)
        with pytest.raises(ConvergenceError, match="on one rank"):
            checked(grid, with_eigenvalues(np.arange(1.0, 13)), 12, 8)


def test_lapack_takes_more_with_more_cores_on_its_node_and_less_with_more_ranks():
    def within(ranks, node_ranks):
        return cutoff.cutoff_within(np.dtype(float), ranks, node_ranks)

    assert within(1, 1) == within(2, 2) == within(8, 8) == cutoff.LARGEST_ORDER
    assert cutoff.SMALL_ORDER < within(64, 1) < within(640, 64) < within(64, 64) < within(16, 16) < 10000


@pytest.mark.grids((2, 2))
def test_lapack_uses_the_cores_of_waiting_ranks(grid):
    seen, solver = [], lapack.tridiagonalize
    m = DistMatrix.from_numpy(np.diag([4.0, 3, 2, 1]), grid, 1)
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setattr(lapack, "SMALL_ORDER", 2)
        patch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
        patch.setattr(lapack, "tridiagonalize", lambda *x: seen.append(blas_threads()) or solver(*x))
        values, _ = lapack.on_one_rank(m, 4, cores=0.5)
        assert blas_threads() == 1
    assert values.tolist() == [1, 2, 3, 4]
    assert seen == ([2] if grid.rank == 0 else [])


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="this needs two cores")
@pytest.mark.grids((1, 2))
def test_lapack_leaves_the_core_that_its_rank_is_bound_to(grid):
    seen, solver = [], lapack.tridiagonalize
    both = sorted(os.sched_getaffinity(0))[:2]
    own_core = frozenset({both[grid.rank]})
    with bound_to(own_core), pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setattr(lapack, "SMALL_ORDER", 2)
        patch.setattr(
            lapack,
            "tridiagonalize",
            lambda a: seen.append((blas_threads(), os.sched_getaffinity(0))) or solver(a),
        )
        lapack.on_one_rank(DistMatrix.from_numpy(np.diag([4.0, 3, 2, 1]), grid, 1), 4, cores=1)
        assert os.sched_getaffinity(0) == own_core
    assert seen == ([(2, set(both))] if grid.rank == 0 else [])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [3, 75])
def test_lapack_with_several_blocks_of_reflectors(grid, count, dtype):
    assert checked(grid, with_eigenvalues(np.linspace(1, 2, 75), dtype), count, 75).splits == 0


def test_an_indefinite_matrix_with_a_zero_diagonal():
    m = np.kron([[0, 1], [1, 0]], with_eigenvalues(np.arange(1.0, 9)))
    assert checked(Grid.alone(), m, 16, 5).splits


@pytest.mark.grids((1, 2), (2, 2))
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_ranks_that_round_a_sum_differently_still_share_their_reflectors(grid, dtype):
    """Where a column has nothing left to eliminate, rounding errors alone choose its reflector."""
    factor, exact_sum = gaussian((50, 3), dtype), Team.sum_in_place
    a = np.eye(50) + factor @ factor.conj().T

    def rounded_otherwise(team, array):
        if exact_sum(team, array).ndim == 2 and array.shape[1] == 2:
            array *= 1 + 2.0**-52 * team.rank
        return array

    with mock.patch.object(Team, "sum_in_place", rounded_otherwise):
        values, vectors, *_ = lowest_eigenpairs(DistMatrix.from_numpy(a, grid, 4), 50, 8, Monitor())
    q = vectors.to_numpy()
    assert abs(q * values @ q.conj().T - a).max() < 1e-12
