import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix
from distpolar.linalg.qr.householder import qr
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, with_singular_values


def check_qr(a, grid, block):
    """Orthonormal Q, triangular R, and a residual that is small in every column."""
    given_matrix = DistMatrix.from_numpy(a, grid, block)
    q, r = (factor.to_numpy() for factor in qr(given_matrix))
    assert q.dtype == r.dtype == a.dtype
    assert np.array_equal(given_matrix.to_numpy(), a)
    assert not np.tril(r, -1).any()
    assert np.abs(q.conj().T @ q - np.eye(a.shape[1])).max() < 20 * eps(a.dtype)
    errors, lengths = (np.hypot.reduce(np.abs(matrix), axis=0) for matrix in (q @ r - a, a))
    assert (errors <= 20 * eps(a.dtype) * lengths).all()


def test_any_shape_block_and_dtype(grid):
    @given(st.integers(1, 24), st.integers(0, 30), st.integers(2, 9), st.sampled_from(DTYPES))
    def check(n, extra, block, dtype):
        check_qr(gaussian((n + extra, n), dtype, seed=n), grid, block)

    check()


@pytest.mark.grids((1, 1), (2, 2), (6, 1))
def test_deficient_and_badly_scaled_matrices(grid):
    a = gaussian((41, 14), "complex128")
    few_rows = a * (np.arange(41) % 13 == 12)[:, None]
    for hard in (
        np.zeros((41, 14)),
        np.ones((41, 14)),
        np.eye(41, 14)[::-1],
        few_rows,
        a[:, np.arange(14) % 3],
        a * np.logspace(-250, 250, 14),
        a * np.logspace(-100, 100, 41)[:, None],
        with_singular_values(41, np.logspace(0, -20, 14)),
    ):
        check_qr(hard, grid, 4)


@pytest.mark.grids((3, 1), (2, 2))
def test_messages_are_sent_per_panel_not_per_column(grid):
    def messages(block):
        a = DistMatrix.from_numpy(gaussian((12 * block, 4 * block)), grid, block)
        meter = Meter()
        qr(a)
        return meter.read().messages

    assert 0 < messages(32) == messages(2)
