"""The standard polar decomposition of the hard families, beside the SVD."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix
from distpolar.linalg.qr.mixing import mix_columns
from tests.support.hard_matrices import FAMILIES, hard_matrix
from tests.support.matrices import (
    DTYPES,
    eps,
    gaussian,
    peer_or_rounding,
    relative_error,
    with_singular_values,
)


def residual(a, w, s):
    return relative_error(w.astype(complex) @ s, a)


def assert_as_accurate_as_the_svd(grid, a):
    result = distpolar.polar(DistMatrix.from_numpy(a, grid, 24))
    w, s = (factor.to_numpy() for factor in result)
    assert residual(a, w, s) <= peer_or_rounding(3 * residual(a, *scipy.linalg.polar(a)), a.dtype)
    assert relative_error(w.conj().T @ w, np.eye(a.shape[1])) < 10 * eps(a.dtype)
    assert np.linalg.eigvalsh(s)[0] > -20 * eps(a.dtype) * np.linalg.norm(a, 2)
    assert not [reason for reason in result.report.abandoned if not reason.startswith("definite")]


@pytest.mark.grids((1, 1), (1, 3))
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow(keep=["1x1", "vandermonde", "tall kernel"])
def test_auto_is_within_three_times_the_svd(grid, name):
    for dtype in DTYPES:
        assert_as_accurate_as_the_svd(grid, hard_matrix(name, dtype))


@given(st.integers(1, 120), st.integers(0, 30), st.sampled_from(DTYPES), st.floats(0, 18), st.integers(0, 99))
@example(3, 3, "complex64", 14.47324623941029, 44)
def test_random_matrices_of_any_condition(n, more_rows, dtype, digits, seed):
    a = with_singular_values(n + more_rows, np.logspace(0, -digits, n), dtype, seed)
    assert_as_accurate_as_the_svd(distpolar.Grid.alone(), a)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_tiny_singular_matrices_do_not_stop_a_step_early(dtype):
    # At order 3, their fourth step leaves ℓ at 1 − 3.9ε.
    for seed in range(20):
        w, _ = distpolar.polar(with_singular_values(6, [1, 1e-6, 1e-12], dtype, seed))
        assert abs(1 - scipy.linalg.svdvals(w.astype(complex))).max() < 3 * eps(dtype)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_other_stable_methods(name):
    a = hard_matrix(name, "float64")
    methods = ["qr", "zolotarev", "graph"]
    # Newton's step needs an inverse, which a Kahan matrix does not have to working precision.
    methods += ["newton-suboptimal"] * (a.shape[0] == a.shape[1] and name != "kahan")
    for method in methods:
        assert residual(a, *distpolar.polar(a, method=method)) < 50 * eps(a.dtype), method


@pytest.mark.parametrize("name", ["hilbert", "gaussian kernel"])
def test_lagrangian_steps_on_the_symmetric_families(name):
    a = hard_matrix(name, "float64") - 1e-9 * np.eye(len(hard_matrix(name, "float64")))
    assert residual(a, *distpolar.polar(a, method="lagrangian")) < 200 * eps(a.dtype)


def test_mixing_is_orthogonal_and_the_same_on_every_grid(grid):
    a = gaussian((13, 11), "complex128")
    mixed = mix_columns(DistMatrix.from_numpy(a, grid, 2))
    omega = mix_columns(DistMatrix.from_numpy(np.eye(11), distpolar.Grid.alone())).local
    assert relative_error(omega.T @ omega, np.eye(11)) < 1e-15 < abs(omega).min()
    assert relative_error(mixed.to_numpy(), a @ omega) < 1e-15
    assert relative_error(mix_columns(mixed, inverse=True).to_numpy(), a) < 1e-15
