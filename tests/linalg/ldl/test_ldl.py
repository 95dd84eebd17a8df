import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import BreakdownError, DistMatrix, InputError
from distpolar.linalg.ldl import pivots
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.runtime.counters import Meter
from distpolar.runtime.scheduling import recording
from tests.support.matrices import (
    DOUBLES,
    DTYPES,
    eps,
    gaussian,
    hermitian,
    peer_or_rounding,
    random_signs,
    relative_error,
    unitary,
    with_eigenvalues,
    with_singular_values,
)


def hard_matrix(kind, n, dtype):
    a = hermitian(n, dtype)
    if kind == "zero-diagonal":
        np.fill_diagonal(a, 0)
    elif kind == "saddle-point":
        a[: n // 2, : n // 2] = 0
    elif kind == "graded":
        grades = np.logspace(-8, 0, n)
        a = a * np.outer(grades, grades)
    elif kind == "anti-diagonal":
        a = a * np.eye(n)[::-1]
    elif kind == "nearly-anti-diagonal":
        a = a * (np.eye(n)[::-1] + 1e-9)
    elif kind == "rising-chain":
        a = np.diag(3.0 ** np.arange(n - 1), -1).astype(dtype)
        a = a + a.T
    return a


def rebuilt(factors):
    lower = factors.l.to_numpy()
    d = np.diag(factors.diagonal) + np.diag(factors.subdiagonal, -1) + np.diag(factors.subdiagonal.conj(), 1)
    assert np.array_equal(np.triu(lower), np.eye(len(lower)))
    assert np.abs(lower).max() <= 8
    return lower @ d @ lower.conj().T


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(
    "kind",
    [
        "random",
        "zero-diagonal",
        "saddle-point",
        "graded",
        "anti-diagonal",
        "nearly-anti-diagonal",
        "rising-chain",
    ],
)
@pytest.mark.slow(keep=["1x1", "random", "zero-diagonal", "saddle-point-complex128"])
def test_backward_error_is_within_ten_times_lapacks(grid, kind, dtype):
    a = hard_matrix(kind, 150, dtype)
    factors = distpolar.ldl(DistMatrix.from_numpy(a, grid, 8))
    p, (lower, d, _) = factors.permutation, scipy.linalg.ldl(a)
    ours = relative_error(rebuilt(factors), a[p][:, p])
    lapacks = relative_error(lower @ d @ lower.conj().T, a)
    assert ours <= peer_or_rounding(10 * lapacks, dtype)


@given(n=st.integers(1, 40), block=st.sampled_from([1, 2, 5, 16]), dtype=st.sampled_from(DTYPES))
def test_solves_and_inertia(grid, n, block, dtype):
    a, b = hermitian(n, dtype, n), gaussian((n, 3), dtype)
    factors = distpolar.ldl(DistMatrix.from_numpy(a, grid, block))
    negative = int((np.linalg.eigvalsh(a) < 0).sum())
    assert factors.inertia == (n - negative, negative, 0)
    x = factors.solve(DistMatrix.from_numpy(b, grid, 3)).to_numpy()
    by_vectors = factor_ldl(DistMatrix.from_numpy(a, grid, block)).solve_vectors(b)
    for solution in (x, by_vectors):
        assert solution.dtype == dtype
        assert np.linalg.norm(a @ solution - b) < 30 * eps(dtype) * np.linalg.norm(a) * np.linalg.norm(
            solution
        )


@pytest.mark.parametrize("dtype", DOUBLES)
def test_the_complete_pivoting_fallback_factors_a_block(dtype):
    a = hard_matrix("zero-diagonal", 12, dtype)
    order, lower, d = pivots.bunch_parlett(a, 12)
    diagonal, below = d.bands()
    middle = np.diag(diagonal) + np.diag(below, -1) + np.diag(below.conj(), 1)
    assert relative_error(lower @ middle @ lower.conj().T, a[order][:, order]) < 10 * eps(dtype)


@given(st.integers(1, 30), st.sampled_from(DOUBLES), st.sampled_from([0, 0.1, 10]), st.integers(0, 99))
def test_pivots_above_a_threshold_have_bounded_multipliers(n, dtype, diagonal, seed):
    a = 9 * hermitian(n, dtype, seed) + np.diag(diagonal * np.arange(n))
    order, lower, d = pivots.bunch_parlett(a, n, 2**-0.5, 0.5)
    values, below = d.bands()
    middle = np.diag(values) + np.diag(below, -1) + np.diag(below.conj(), 1)
    assert relative_error(lower @ middle @ lower.conj().T, a[order][:, order]) < 100 * eps(dtype)
    assert np.abs(lower).max() <= 1 / (1 - 2**-0.5)


@pytest.mark.grids((2, 2))
def test_messages_are_sent_per_panel_not_per_column(grid):
    a, meter = DistMatrix.from_numpy(hermitian(512), grid, 128), Meter()
    factor_ldl(a)
    assert meter.read().messages < 512 / 2


def test_a_singular_matrix_is_factored_but_not_solved():
    factors = distpolar.ldl(np.diag([2.0, 0.0, -1.0]))
    assert factors.inertia == (1, 1, 1)
    with pytest.raises(BreakdownError, match="singular"):
        factors.solve(np.ones(3))


def test_a_real_factorization_solves_complex_vectors():
    a, b = hermitian(9), gaussian(9, "complex128")
    assert relative_error(distpolar.ldl(a).solve(b), np.linalg.solve(a, b)) < 1e-13


def test_a_matrix_that_is_not_hermitian_is_refused():
    with pytest.raises(InputError, match="not Hermitian"):
        distpolar.ldl(gaussian((4, 4)))


@pytest.mark.parametrize("dtype", DOUBLES)
def test_the_second_pass_restores_orthogonality(grid, dtype):
    a, signs = 1e200 * with_singular_values(50, np.logspace(0, -5, 31), dtype), random_signs(50)
    losses = []
    for passes in (1, 2):
        result = distpolar.indefinite_qr(
            DistMatrix.from_numpy(a, grid, 4), signs, passes=passes, compute_r=True
        )
        h = result.h.to_numpy()
        assert relative_error(h @ (result.r.to_numpy() / 1e200), a / 1e200) < 1e-12
        assert not any(np.tril(t.to_numpy(), -2).any() for t in result.triangles)
        losses.append(np.linalg.norm((h.conj().T * signs) @ h - np.diag(result.signs)))
    assert losses[1] < 1e-11 < losses[0]


def test_neutral_columns_have_no_indefinite_qr():
    with pytest.raises(BreakdownError, match="singular"):
        distpolar.indefinite_qr(np.ones((2, 1)), [1, -1])


@pytest.mark.grids((3, 1))
def test_a_signature_that_is_bad_on_one_rank_is_refused_on_all(grid):
    a = DistMatrix.from_numpy(gaussian((6, 4)), grid, 2)
    with pytest.raises(InputError, match="has length 5"):
        distpolar.indefinite_qr(a, np.ones(5 if grid.rank == 1 else 6))


@pytest.mark.grids((3, 3))
@pytest.mark.slow
def test_a_diagonal_block_is_factored_by_its_owner_and_stays_in_its_process_column(grid):
    a = DistMatrix.from_numpy(hermitian(24) + 99 * np.eye(24), grid, 4)
    with recording() as records:
        factor_ldl(a)
    row, column = grid.position
    panels = {kind: [r.key[1] for r in records if r.key[0] == kind] for kind in ("factor", "diagonal")}
    assert panels == {"factor": [row, row + 3] * (row == column), "diagonal": [column, column + 3]}


def test_a_pivot_of_rounding_errors_is_zero():
    m = np.arange(9.0).reshape(3, 3)
    factors = distpolar.ldl(m.T @ m)
    assert (factors.inertia, (factors.diagonal == 0).sum()) == ((2, 0, 1), 1)
    with pytest.raises(BreakdownError, match="singular"):
        factors.solve(np.ones(3))


@pytest.mark.grids((1, 1), (2, 3))
@given(
    n=st.integers(3, 30),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 99),
    size=st.sampled_from([1, 1e-3]),
)
def test_a_dependent_constraint_is_a_zero_eigenvalue(grid, n, dtype, seed, size):
    m, h = 2 + n // 3, size * with_eigenvalues(np.linspace(1, 9, n), dtype, seed)
    b = gaussian((m, n), dtype, seed)
    b[-1] = gaussian(m - 1, dtype, seed + 1) @ b[:-1]
    a = np.block([[h, b.conj().T], [b, np.zeros((m, m), dtype)]])
    factors = distpolar.ldl(DistMatrix.from_numpy(a, grid, 8))
    assert factors.inertia == (n, m - 1, 1)
    assert relative_error(rebuilt(factors), a[np.ix_(*2 * [factors.permutation])]) < 200 * eps(dtype)


@given(n=st.integers(4, 60), dtype=st.sampled_from(DTYPES), seed=st.integers(0, 99))
def test_the_inertia_of_low_rank_and_of_badly_scaled_matrices(n, dtype, seed):
    g, signs = gaussian((n, n // 2), dtype, seed), random_signs(n // 2, seed)
    low_rank = ((g * signs) @ g.conj().T).astype(dtype)
    assert distpolar.ldl(low_rank).inertia == ((signs > 0).sum(), (signs < 0).sum(), n - n // 2)
    a = hermitian(n, dtype, seed)
    grades = np.random.default_rng(seed).permutation(np.geomspace(1, eps(dtype) ** 1.7, n))
    a[: n // 3, : n // 3] = 0
    negative = (np.linalg.eigvalsh(a) < 0).sum()
    assert distpolar.ldl((a * np.outer(grades, grades)).astype(dtype)).inertia == (n - negative, negative, 0)


@pytest.mark.parametrize("size", [1, 0.01])
def test_a_large_diagonal_does_not_excuse_other_entries(size):
    g = size * gaussian((40, 40), "complex64")
    symmetric = (np.triu(g, 1) + np.triu(g, 1).T + 3e5 * np.eye(40)).astype("complex64")
    with pytest.raises(InputError, match="not Hermitian"):
        distpolar.ldl(symmetric)
    with pytest.raises(InputError, match="neither Hermitian"):
        distpolar.polar(np.eye(40, dtype="complex64"), inner_product=symmetric)
    q = unitary(40, "complex64")
    assert distpolar.ldl(3e5 * q @ q.conj().T).inertia == (40, 0, 0)


def test_a_singular_inner_product_is_refused():
    g = gaussian((30, 29))
    with pytest.raises(InputError, match="singular"):
        distpolar.polar(np.eye(30), inner_product=g @ g.T)
