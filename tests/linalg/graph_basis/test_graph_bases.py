import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError, graph_basis, lagrangian_graph_basis
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, hermitian, relative_error, unitary

sizes, blocks, dtypes = st.integers(1, 30), st.sampled_from([2, 5, 16, 64]), st.sampled_from(DTYPES)
pivotings, seeds = st.sampled_from(["tournament", "tournament", "partial"]), st.integers(0, 99)
few = settings(max_examples=10)


def kahan(n):
    return np.sin(1.2) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(1.2) * np.triu(np.ones((n, n)), 1))


def wilkinson(n):
    w = np.eye(n) - np.tril(np.ones((n, n)), -1)
    w[:, -1] = 1
    return w


def orthonormal_lagrangian(n, dtype="float64", seed=0, angles=None):
    angles = np.random.default_rng(seed).uniform(0, np.pi, n) if angles is None else angles
    q = unitary(n, dtype, seed)
    return np.vstack([q * np.cos(angles), q * np.sin(angles)]).astype(dtype)


def bordered(w):
    return np.block([[0 * w, w.T], [w, 0 * w]])


def under_identity(k):
    return np.vstack([np.eye(len(k)), k])


def assert_spans(u, v, identity_rows, tau):
    n = u.shape[1]
    assert v.dtype == u.dtype
    assert np.array_equal(v[identity_rows], np.eye(n))
    assert np.abs(v).max() <= tau
    u = u / np.abs(u).max(axis=0)
    assert relative_error(v @ u[identity_rows], u) < 4 * (n + 10) * eps(u.dtype)


def check_general(grid, u, block=8, tau=2.0, **options):
    given_u = DistMatrix.from_numpy(u, grid, block)
    basis = graph_basis(given_u, tau=tau, **options)
    v, n = basis.matrix().to_numpy(), u.shape[1]
    assert np.array_equal(given_u.to_numpy(), u)
    assert np.array_equal(v[basis.permutation[n:]], basis.block.to_numpy())
    assert_spans(u, v, basis.permutation[:n], tau)
    return basis


def check_lagrangian(grid, u, block=8, tau=2.0, **options):
    given_u = DistMatrix.from_numpy(u, grid, block)
    basis = lagrangian_graph_basis(given_u, tau=tau, **options)
    v, b, n = basis.matrix().to_numpy(), basis.block.to_numpy(), u.shape[1]
    assert np.array_equal(given_u.to_numpy(), u)
    assert np.array_equal(b, b.conj().T)
    swapped, kept = np.diag(basis.swaps * 1.0), np.diag(1.0 - basis.swaps)
    assert np.array_equal(v, np.block([[kept, -swapped], [swapped, kept]]) @ under_identity(b))
    assert_spans(u, v, np.arange(n) + n * basis.swaps, tau)
    return basis


@few
@given(sizes, st.sampled_from([0, 1, 9, 40]), blocks, dtypes, st.sampled_from([1.01, 2]), pivotings, seeds)
def test_general_bases_from_any_start(grid, n, extra, block, dtype, tau, pivoting, seed):
    start = np.random.default_rng(seed).permutation(n + extra) if seed % 2 else None
    check_general(grid, gaussian((n + extra, n), dtype, seed), block, tau, pivoting=pivoting, start=start)


@few
@given(sizes, blocks, dtypes, st.sampled_from([1.42, 2]), pivotings, seeds)
def test_lagrangian_bases_from_any_start(grid, n, block, dtype, tau, pivoting, seed):
    start = np.random.default_rng(seed).random(n) < 0.5 if seed % 2 else None
    u = orthonormal_lagrangian(n, dtype, seed) @ unitary(n, dtype, seed + 1)
    check_lagrangian(grid, u, block, tau, pivoting=pivoting, start=start)


N = 64
GRADES = np.logspace(-40, 40, N)
HARD_GENERAL = {
    "kahan": lambda: np.vstack([kahan(N), 1e-8 * kahan(N)[::-1]]),
    "kahan transposed": lambda: np.vstack([kahan(N).T, 0.5 * np.eye(N)]),
    "wilkinson over small rows": lambda: np.vstack([wilkinson(N), 1e-3 * gaussian((N, N))]),
    "wilkinson below": lambda: under_identity(1e6 * wilkinson(N)),
    "wilkinson triangle": lambda: np.eye(2 * N, N) - np.tril(np.ones((2 * N, N)), -1),
    "graded rows": lambda: np.logspace(-60, 60, 2 * N)[:, None] * gaussian((2 * N, N)),
    "graded columns": lambda: gaussian((2 * N, N)) * GRADES**7,
}
HARD_LAGRANGIAN = {
    "kahan": lambda: under_identity(1e8 * (kahan(N).T @ kahan(N))),
    "kahan on top": lambda: under_identity(kahan(N).T @ kahan(N))[np.r_[N : 2 * N, :N]],
    "wilkinson": lambda: np.vstack([wilkinson(N), hermitian(N) @ wilkinson(N) / 20]),
    "graded block": lambda: under_identity(np.outer(GRADES, GRADES) * hermitian(N)),
    "graded columns": lambda: orthonormal_lagrangian(N) @ unitary(N, seed=3) * GRADES**7,
    "kahan as a factor": lambda: orthonormal_lagrangian(N) @ kahan(N),
    "kahan twice": lambda: np.vstack([kahan(200)] * 2),
    "ill-conditioned": lambda: (orthonormal_lagrangian(N) * np.logspace(0, -12, N)) @ unitary(N, seed=3),
    "wilkinson in the block": lambda: under_identity(1e6 * bordered(wilkinson(N // 2))),
    "zero diagonal": lambda: under_identity(1e9 * np.eye(N)[::-1]),
    "singular halves": lambda: (
        orthonormal_lagrangian(N, angles=np.pi / 2 * (np.arange(N) % 2)) @ unitary(N, seed=3)
    ),
    "zero top": lambda: np.vstack([np.zeros((N, N)), gaussian((N, N))]),
}


@pytest.mark.grids((1, 1), (3, 1), (2, 2))
@pytest.mark.parametrize("name", HARD_GENERAL)
def test_hard_general_matrices(grid, name):
    check_general(grid, HARD_GENERAL[name](), 12)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("name", HARD_LAGRANGIAN)
@pytest.mark.slow(keep=["1x1", "wilkinson", "zero"])
def test_hard_lagrangian_matrices(grid, name):
    check_lagrangian(grid, HARD_LAGRANGIAN[name](), 12)


@pytest.mark.grids((2, 2))
def test_a_good_start_is_kept_and_a_singular_one_does_no_harm(grid):
    u = gaussian((60, 24))
    u[:10] = 0
    first = check_general(grid, u, tau=1.1, start=np.arange(60))
    assert set(check_general(grid, u, start=first).permutation[:24]) == set(first.permutation[:24])
    u = under_identity(scipy.linalg.block_diag(np.zeros((4, 4)), 9 * hermitian(20)))
    first = check_lagrangian(grid, u, tau=1.5, start=np.ones(24, bool))
    assert np.array_equal(check_lagrangian(grid, u, start=first).swaps, first.swaps)


@pytest.mark.grids((1, 1))
def test_a_second_attempt_takes_no_more_memory_than_the_first(grid):
    n = 300
    peaks = []
    # A zero top half is singular, so its swaps come from a sheared attempt.
    for top in (np.eye(n), np.zeros((n, n))):
        u = DistMatrix.from_numpy(np.vstack([top, np.eye(n)]), grid, 16)
        tracemalloc.start()
        try:
            lagrangian_graph_basis(u)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < peaks[0] + u.local.nbytes / 4


@pytest.mark.grids((2, 2))
def test_the_tournament_saves_messages(grid):
    u, counts = DistMatrix.from_numpy(under_identity(1e4 * hermitian(96)), grid, 32), {}
    for choose in (graph_basis, lagrangian_graph_basis):
        for pivoting in ("tournament", "partial"):
            meter = Meter()
            choose(u, pivoting=pivoting)
            counts[pivoting] = grid.everyone.sum(meter.read().messages)
        assert counts["tournament"] < 0.7 * counts["partial"]


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("choose", [graph_basis, lagrangian_graph_basis])
def test_dependent_columns_are_refused_on_every_rank(grid, choose):
    u = orthonormal_lagrangian(12)
    for last in (0 * u[:, 0], u[:, 3], u[:, :11] @ gaussian(11)):
        with pytest.raises(InputError, match="full column rank"):
            choose(DistMatrix.from_numpy(np.column_stack([u[:, :11], last]), grid, 4))


@pytest.mark.parametrize("dtype", DTYPES)
def test_arrays_give_arrays_even_with_tau_at_its_limit(dtype):
    u = np.tile(gaussian((9, 9), dtype), (4, 1))
    tau = np.nextafter(1, 2)
    basis = graph_basis(u, tau=tau)
    assert_spans(u, basis.matrix(), basis.permutation[:9], tau)
    u = under_identity(np.kron(np.eye(5), [[1, 2**0.5], [2**0.5, 1]])).astype(dtype)
    tau = np.nextafter(2**0.5, 2)
    basis = lagrangian_graph_basis(u, tau=tau)
    assert_spans(u, basis.matrix(), np.arange(10) + 10 * basis.swaps, tau)


@pytest.mark.parametrize(
    ("choose", "u", "options", "message"),
    [
        (graph_basis, np.ones((2, 3)), {}, "wide"),
        (graph_basis, under_identity([[np.nan]]), {}, "NaN"),
        (graph_basis, orthonormal_lagrangian(2), {"tau": 1}, "above 1"),
        (graph_basis, orthonormal_lagrangian(2), {"tau": np.nan}, "above 1"),
        (graph_basis, orthonormal_lagrangian(2), {"start": [0, 1, 1, 2]}, "permutation"),
        (graph_basis, orthonormal_lagrangian(2), {"pivoting": "rook"}, "'rook'"),
        (lagrangian_graph_basis, orthonormal_lagrangian(2), {"tau": 1.41}, "above √2"),
        (lagrangian_graph_basis, orthonormal_lagrangian(2), {"start": [0, 2]}, "truth values"),
        (lagrangian_graph_basis, np.eye(5, 2), {}, "5 × 2"),
        (lagrangian_graph_basis, gaussian((8, 4)), {}, "not Lagrangian"),
        (lagrangian_graph_basis, under_identity(1j * np.eye(3)), {}, "not Lagrangian"),
    ],
)
def test_bad_input_is_named(choose, u, options, message):
    with pytest.raises(InputError, match=message):
        choose(u, **options)
