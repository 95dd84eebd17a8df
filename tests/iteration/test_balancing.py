"""The sign of badly scaled matrices without symmetry. It is known from that of the well-scaled one."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix
from tests.cli.helpers import alter, datasets, fail, saved, signalled, succeed
from tests.support.matrices import DTYPES, eps, gaussian, relative_error


def riccati(s):
    a, b = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [1]])
    return np.block([[a, -b @ b.T / s], [-s * np.eye(2), -a.T]])


def in_plain_units(w, s):
    scales = np.array([1, 1, s, s])
    return w * scales / scales[:, None]


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("s", [1e-8, 1e-9, 1e-30, 1e12])
def test_a_riccati_equation_in_si_units(grid, s):
    w, report = distpolar.sign(DistMatrix.from_numpy(riccati(s), grid, 1), return_report=True)
    assert report.balanced
    assert relative_error(in_plain_units(w.to_numpy(), s), scipy.linalg.signm(riccati(1))) < 1e-13


@given(st.integers(2, 30), st.sampled_from(DTYPES), st.integers(0, 99))
def test_any_scaling_of_a_dense_matrix(n, dtype, seed):
    basis = np.eye(n) + gaussian((n, n), np.result_type(dtype, float), seed) / (4 * n**0.5)
    values, scales = np.linspace(1, 3, n) * (-1) ** np.arange(n), np.geomspace(1e-6, 1e6, n)
    a, sign = (basis * x @ np.linalg.inv(basis) for x in (values, np.sign(values)))
    w = distpolar.sign((a * scales / scales[:, None]).astype(dtype))
    assert relative_error(w * scales[:, None] / scales, sign) < 1000 * eps(dtype)


def test_a_well_scaled_or_pseudosymmetric_matrix_is_left_as_it_is():
    graded = np.diag([1e-3, -1e3]) + np.ones((2, 2))
    for arguments in ((riccati(1),), (graded,), (graded * [[1], [-1]], [1, -1])):
        assert not distpolar.sign(*arguments, return_report=True)[1].balanced


@pytest.mark.grids((1, 3))
def test_a_balanced_run_resumes_and_verifies(grid, tmp_path):
    out = tmp_path / "w.h5"
    command = (
        "sign",
        saved(grid, tmp_path / "a.npy", riccati(1e-9)),
        "--out",
        out,
        "--checkpoint",
        tmp_path / "c",
    )
    with signalled(grid, 2):
        fail(grid, *command, status=4)
    text = succeed(grid, *command)
    assert ("resuming after step 2" in text, "by powers of two" in text) == (True, True)
    assert relative_error(in_plain_units(datasets(out)["W"], 1e-9), scipy.linalg.signm(riccati(1))) < 1e-13
    succeed(grid, "verify", out)
    alter(grid, out, "W", lambda w: w * np.where(np.abs(w) < 1e-8, 2, 1))
    fail(grid, "verify", out, status=3)
