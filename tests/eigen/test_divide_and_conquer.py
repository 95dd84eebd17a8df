import os

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from distpolar import ConvergenceError, DistMatrix, Grid
from distpolar.eigen import lapack, splitting
from distpolar.eigen.divide_and_conquer import _group_size, lowest_eigenpairs
from distpolar.monitor import Monitor
from distpolar.runtime.cores import blas_threads
from tests.support.matrices import DTYPES, eps, with_eigenvalues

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
    given = np.tril(m) + np.triu(np.full_like(m, 7), 1)
    values, vectors, split_counts = lowest_eigenpairs(
        DistMatrix.from_numpy(given, grid, 4), count, cutoff, Monitor()
    )
    q, expected, limit = vectors.to_numpy(), np.linalg.eigvalsh(m), 100 * eps(m.dtype)
    assert (np.diff(values) >= 0).all()
    assert abs(values - expected[:count]).max() <= limit * expected[-1]
    assert abs(m @ q - q * values).max() <= limit * expected[-1]
    assert abs(q.conj().T @ q - np.eye(count)).max() <= limit
    assert split_counts.largest_lapack_block <= cutoff
    return split_counts


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_blocks_are_solved_on_groups_of_ranks(grid, dtype):
    split_counts = checked(grid, with_eigenvalues(np.linspace(1, 2, 27), dtype), 27, 5)
    assert (split_counts.splits, split_counts.levels) == (7, 3)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize(("count", "most_splits"), [(2, 1), (20, 3)])
def test_fewer_eigenpairs_take_fewer_splits(grid, count, most_splits):
    assert 1 <= checked(grid, with_eigenvalues(np.linspace(1, 2, 32)), count, 9).splits <= most_splits


@pytest.mark.parametrize("dtype", DTYPES[::3])
@pytest.mark.parametrize("count", [12, 24])
@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra(name, count, dtype):
    checked(Grid.alone(), with_eigenvalues(SPECTRA[name], dtype), count, 5)


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("name", ["a multiple of the identity", "degenerate at the median"])
def test_degeneracies_on_a_grid(grid, name):
    checked(grid, with_eigenvalues(SPECTRA[name]), 24, 5)


def test_a_diagonal_matrix_needs_no_split(grid):
    assert checked(grid, np.diag([3.0, 1, 2, 2, 5, 2, 4, 1, 9]), 6, 1) == (0, 0, 0)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_shift_on_a_multiple_eigenvalue(monkeypatch, rotated):
    m = with_eigenvalues(SPECTRA["degenerate at the median"])
    m = m if rotated else np.kron(np.eye(8), [[2.0, 0, 1], [0, 2, 0], [1, 0, 2]])
    shift = splitting._shift
    # The mean eigenvalue is subtracted before the split, so 0 is an eigenvalue of multiplicity 8.
    monkeypatch.setattr(splitting, "_shift", lambda x, k, attempt: shift(x, k, attempt) if attempt else 0.0)
    checked(Grid.alone(), m, 24, 5)


def test_a_split_into_coupled_blocks_raises(monkeypatch):
    monkeypatch.setattr(
        splitting, "_bases", lambda m, *_, **__: [DistMatrix.from_numpy(np.eye(8, 4), m.grid)]
    )
    with pytest.raises(ConvergenceError, match=r"could not be split .* still coupled"):
        checked(Grid.alone(), with_eigenvalues(np.arange(1.0, 9)), 8, 2)


@pytest.mark.grids((2, 2))
def test_a_failure_in_one_group_reaches_all_ranks(grid):
    def failing(*_):
        raise ConvergenceError("in one group")

    with pytest.MonkeyPatch.context() as patch:
        if grid.rank == 2:
            patch.setattr(lapack, "tridiagonalize", failing)
        with pytest.raises(ConvergenceError, match="in one group"):
            checked(grid, with_eigenvalues(np.arange(1.0, 13)), 12, 8)


@pytest.mark.grids((1, 1), (2, 2), (2, 3))
def test_the_default_cutoff_shrinks_with_the_memory_per_rank(grid):
    small, large = ((n, np.dtype(float), grid) for n in (100, 3000))
    assert lapack.default_cutoff(*small) == lapack.SMALL_ORDER
    assert lapack.default_cutoff(*large) == {1: 4242, 4: 2121, 6: 1732}[grid.size]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lapack, "available_bytes_per_rank", lambda team: 3 * 8 * 700**2)
        assert lapack.default_cutoff(*large) == 700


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
    before, seen, solver = os.sched_getaffinity(0), [], lapack.tridiagonalize
    both = sorted(before)[:2]
    os.sched_setaffinity(0, {both[grid.rank]})
    try:
        with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
            patch.setattr(lapack, "SMALL_ORDER", 2)
            patch.setattr(
                lapack,
                "tridiagonalize",
                lambda a: seen.append((blas_threads(), os.sched_getaffinity(0))) or solver(a),
            )
            lapack.on_one_rank(DistMatrix.from_numpy(np.diag([4.0, 3, 2, 1]), grid, 1), 4, cores=1)
        assert os.sched_getaffinity(0) == {both[grid.rank]}
    finally:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), before)
    assert seen == ([(2, set(both))] if grid.rank == 0 else [])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [3, 75])
def test_lapack_with_several_blocks_of_reflectors(grid, count, dtype):
    assert checked(grid, with_eigenvalues(np.linspace(1, 2, 75), dtype), count, 75).splits == 0


def test_an_indefinite_matrix_with_a_zero_diagonal():
    m = np.kron([[0, 1], [1, 0]], with_eigenvalues(np.arange(1.0, 9)))
    assert checked(Grid.alone(), m, 16, 5).splits


def test_groups_leave_ranks_idle_rather_than_form_narrow_grids():
    assert [_group_size(ranks) for ranks in (2, 6, 10, 16, 64, 86)] == [None, None, 4, None, None, 42]


@pytest.mark.grids((3, 1))
def test_an_idle_rank_gets_its_part_of_the_result(grid):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distpolar.eigen.divide_and_conquer._group_size", lambda ranks: 1)
        checked(grid, with_eigenvalues(np.arange(1.0, 13)), 12, 8)
