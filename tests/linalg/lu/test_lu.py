import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from distpolar import BreakdownError, DistMatrix, InputError
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.lu.tournament import tournament
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, relative_error, with_singular_values

sizes, blocks, dtypes = st.integers(1, 40), st.sampled_from([3, 5, 16, 64]), st.sampled_from(DTYPES)
pivotings = st.sampled_from(["tournament", "partial"])


def multiplied_out(factors):
    lu = factors.lu.to_numpy()
    return (np.tril(lu, -1) + np.eye(*lu.shape)) @ np.triu(lu[: lu.shape[1]])


@given(n=sizes, extra=st.sampled_from([0, 1, 23]), block=blocks, dtype=dtypes, pivoting=pivotings)
def test_factors_multiply_to_the_permuted_matrix(grid, n, extra, block, dtype, pivoting):
    a = gaussian((n + extra, n), dtype)
    factors = factor_lu(DistMatrix.from_numpy(a, grid, block), pivoting)
    assert sorted(factors.permutation) == list(range(n + extra))
    assert not factors.singular
    assert relative_error(multiplied_out(factors), a[factors.permutation]) < 20 * eps(dtype)
    assert np.abs(np.tril(factors.lu.to_numpy(), -1)).max() < 4


def test_partial_pivoting_chooses_the_rows_that_lapack_does(grid):
    a = gaussian((45, 30))
    factors = factor_lu(DistMatrix.from_numpy(a, grid, 4), "partial")
    assert np.array_equal(factors.permutation, np.argsort(scipy.linalg.lu(a, p_indices=True)[0]))


@given(n=sizes, block=blocks, dtype=dtypes)
def test_solves_inverse_and_determinant(grid, n, block, dtype):
    values = np.linspace(1, 5, n)
    a, b = with_singular_values(n, values, dtype), gaussian((7, n), dtype, 5)
    factors, tolerance = factor_lu(DistMatrix.from_numpy(a, grid, block)), 60 * eps(dtype)
    assert factors.log_abs_determinant == pytest.approx(np.log(values).sum(), abs=1e-3)
    assert relative_error(factors.divide(DistMatrix.from_numpy(b, grid, block)).to_numpy() @ a, b) < tolerance
    assert relative_error(factors.inverse().to_numpy() @ a, np.eye(n)) < tolerance
    assert relative_error(a @ factors.solve_vectors(b.T), b.T) < tolerance
    assert relative_error(a.conj().T @ factors.solve_vectors(b.T, adjoint=True), b.T) < tolerance


@pytest.mark.parametrize("pivoting", ["tournament", "partial"])
def test_a_singular_matrix_is_factored_but_not_inverted(grid, pivoting):
    holes = gaussian((14, 14))
    holes[:, [0, 2, 3, 9]] = 0
    for a in (holes, np.zeros((14, 14)), np.ones((14, 14)), np.eye(14, k=2)):
        factors = factor_lu(DistMatrix.from_numpy(a, grid, 4), pivoting)
        assert factors.singular
        assert factors.log_abs_determinant == -np.inf
        assert relative_error(multiplied_out(factors), a[factors.permutation]) < 1e-14
        with pytest.raises(BreakdownError, match="singular"):
            factors.inverse()


@pytest.mark.grids((1, 1))
def test_flops_are_those_of_the_textbook(grid):
    n, meter = 256, Meter()
    factors = factor_lu(DistMatrix.from_numpy(gaussian((n, n)), grid, 8))
    assert meter.read().flops == pytest.approx(2 * n**3 / 3, rel=0.02)
    factors.inverse()
    assert meter.read().flops == pytest.approx(2 * n**3, rel=0.05)
    with pytest.raises(InputError, match="'rook'"):
        factor_lu(factors.lu, "rook")


def test_a_tournament_finds_the_dominant_rows(grid):
    a, strong = gaussian((20, 4)), [17, 2, 11, 6]
    a[strong] += 100 * np.eye(4)
    mine = np.arange(grid.rank, 20, grid.size)
    rows, labels = tournament(grid.everyone, a[mine], mine)
    assert labels.tolist() == strong
    assert np.array_equal(rows, a[strong])
