import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix
from distpolar.linalg import indefinite_inverse
from distpolar.linalg.indefinite_inverse import IndefiniteInverse
from tests.support.matrices import (
    DOUBLES,
    DTYPES,
    eps,
    hermitian,
    random_signs,
    relative_error,
    with_eigenvalues,
)

KINDS = ["random", "zero-diagonal", "saddle-point", "off-diagonal-blocks", "nearly-anti-diagonal", "graded"]


def hard_matrix(kind, n, dtype):
    a = hermitian(n, dtype)
    half = n // 2
    if kind == "zero-diagonal":
        np.fill_diagonal(a, 0)
    if kind in ("saddle-point", "off-diagonal-blocks"):
        a[:half, :half] = 0
    if kind == "off-diagonal-blocks":
        a[half:, half:] = 0
    if kind == "nearly-anti-diagonal":
        a = a * (np.eye(n)[::-1] + 1e-9)
    if kind == "graded":
        grades = np.logspace(-3, 0, n)
        a = a * np.outer(grades, grades)
    return a


def from_lower(matrix):
    lower = np.tril(matrix.to_numpy())
    return lower + np.tril(lower, -1).conj().T


def swept(a, grid, block):
    """The inverse of a and the pivots. The sweep is given NaN above the diagonal."""
    signs = random_signs(len(a))
    stored = np.where(np.tri(len(a), dtype=bool), signs[:, None] * a, np.nan).astype(a.dtype)
    x = DistMatrix.from_numpy(stored, grid, block)
    inverse = x.zeros_like()
    pivots = IndefiniteInverse(inverse)(x, signs)
    return from_lower(inverse), pivots


@pytest.mark.slow(keep=["1x1", "2x2"])
@given(n=st.integers(1, 40), block=st.sampled_from([1, 2, 5, 16]), dtype=st.sampled_from(DTYPES))
def test_the_inverse_the_inertia_and_the_determinant(grid, n, block, dtype):
    values = random_signs(n, seed=n) * np.linspace(1, 10, n)
    a = with_eigenvalues(values, dtype, seed=n)
    inverse, pivots = swept(a, grid, block)
    assert inverse.dtype == dtype
    assert relative_error(inverse @ a, np.eye(n)) < 300 * eps(dtype)
    assert (pivots < 0).sum() == (values < 0).sum()
    assert abs(np.log(np.abs(pivots / values)).sum()) < 300 * n * eps(dtype)


@pytest.mark.grids((1, 1), (2, 3))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(keep=["1x1", "saddle-point-complex128"])
def test_the_residual_is_within_ten_times_lapacks(grid, kind, dtype):
    a = hard_matrix(kind, 100, dtype)
    inverse, pivots = swept(a, grid, 4)
    lapacks = np.linalg.inv(a)
    # The inverse by LU has only one small residual.
    allowed = max(np.linalg.norm(lapacks @ a - np.eye(100)), np.linalg.norm(a @ lapacks - np.eye(100)))
    assert np.linalg.norm(a @ inverse - np.eye(100)) < 10 * allowed
    assert (pivots < 0).sum() == (np.linalg.eigvalsh(a) < 0).sum()


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("zeros", [[3, 17], list(range(2, 28))], ids=["few", "most"])
def test_a_singular_matrix_has_zero_pivots(grid, zeros):
    a = hermitian(30)
    a[zeros] = 0
    a[:, zeros] = 0
    _, pivots = swept(a, grid, 4)
    assert (pivots == 0).sum() == len(zeros)


@pytest.mark.grids((1, 1), (2, 2))
def test_a_nan_does_not_go_unseen(grid):
    a = hermitian(20)
    a[6, 5] = np.nan
    inverse, _ = swept(a, grid, 4)
    assert np.isnan(inverse).any()


@pytest.mark.grids((1, 1), (3, 1))
def test_one_graph_serves_matrices_with_other_delays(grid):
    matrix = DistMatrix.zeros((40, 40), grid, block_size=4)
    sweep = IndefiniteInverse(matrix)
    for kind in ("saddle-point", "random", "off-diagonal-blocks", "random"):
        a = hard_matrix(kind, 40, "float64")
        sweep(DistMatrix.from_numpy(a, grid, 4), np.ones(40))
        assert relative_error(from_lower(matrix), np.linalg.inv(a)) < 10 * eps(a.dtype) * np.linalg.cond(a)


@pytest.mark.grids((1, 1))
def test_a_dense_matrix_leaves_hardly_a_pivot_to_the_last_step(grid, monkeypatch):
    counts = []
    sweep_delayed = indefinite_inverse._sweep_delayed

    def counted(a, delayed):
        counts.append(len(delayed))
        return sweep_delayed(a, delayed)

    monkeypatch.setattr(indefinite_inverse, "_sweep_delayed", counted)
    swept(hermitian(256), grid, 32)
    assert sum(counts) < 4
    counts.clear()
    swept(hard_matrix("saddle-point", 128, "float64"), grid, 8)
    assert counts[0] > 16
