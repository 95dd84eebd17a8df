"""The sign function of matrices that are not pseudosymmetric, or only nearly."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix, InputError, InputWarning, NoDecompositionError, VerificationError, gallery
from distpolar.iteration import solve
from tests.support.matrices import DTYPES, eps, gaussian, relative_error, unitary, with_singular_values


def similar(t, signs, dtype="float64", condition=10):
    """A matrix that is similar to t, and its sign function."""
    z = with_singular_values(len(t), np.geomspace(1, condition, len(t)), np.result_type(dtype, float))
    return (z @ t @ np.linalg.inv(z)).astype(dtype), z * signs @ np.linalg.inv(z)


@given(st.integers(2, 30), st.sampled_from(DTYPES), st.sampled_from(["probe", "full"]))
def test_known_signs(n, dtype, verify):
    values = np.geomspace(1, 30, n) * (-1) ** np.arange(n)
    a, expected = similar(
        np.diag(values + 3j * gaussian(n) if "complex" in dtype else values), np.sign(values), dtype
    )
    w, report = distpolar.sign(a, verify=verify, return_report=True)
    assert (w.dtype, report.structure) == (dtype, "general")
    assert relative_error(w, expected) < 1000 * eps(dtype)


def test_jordan_blocks_and_graded_eigenvalues():
    jordan = scipy.linalg.block_diag(2 * np.eye(4) + np.eye(4, k=1), np.eye(3, k=1) - np.eye(3))
    for t, limit in ((jordan, 1e-13), (np.diag(np.geomspace(1, 1e-8, 20) * (-1) ** np.arange(20)), 1e-6)):
        a, expected = similar(t, np.sign(t.diagonal()))
        for options in ({}, {"method": "newton-suboptimal", "refine": True}):
            assert relative_error(distpolar.sign(a, **options), expected) < limit


@pytest.mark.grids((3, 1), (2, 2))
def test_a_riccati_equation(grid):
    a, b, q = gaussian((7, 7)), gaussian((7, 4), seed=1), np.eye(7)
    h = DistMatrix.from_numpy(np.block([[a, -b @ b.T], [-q, -a.T]]), grid, 4)
    projector = distpolar.sign(h).to_numpy() + np.eye(14)
    x = -np.linalg.lstsq(projector[:, 7:], projector[:, :7])[0]
    assert relative_error(x, scipy.linalg.solve_continuous_are(a, b, q, np.eye(4))) < 1e-11


@pytest.mark.parametrize("n", [0, 3, 80])
def test_eigenvalues_on_and_near_the_axis(n):
    def with_pair(distance):
        t = scipy.linalg.block_diag([[distance, 0.7], [-0.7, distance]], np.diag(np.linspace(-2, -1, n)))
        return similar(t, np.sign(t.diagonal()), condition=3)

    with pytest.raises(NoDecompositionError, match=r"imaginary axis, among them ±0\.7i"):
        distpolar.sign(with_pair(0)[0])
    a, expected = with_pair(1e-10)
    assert relative_error(distpolar.sign(a), expected) < 1e-4


def test_a_singular_matrix_has_no_sign():
    with pytest.raises(NoDecompositionError, match="singular"):
        distpolar.sign(np.triu(np.ones((4, 4))) - np.diag([3, 0, 1, 0]))


def test_other_square_roots_of_the_identity_fail_verification(monkeypatch):
    values = np.array([-3.0, -1, 0.5, 2, 4])
    a, right = similar(np.diag(values), np.sign(values))
    turned = unitary(5) @ right @ unitary(5).T
    for wrong in (-right, np.eye(5), similar(np.diag(values), [-1, -1, -1, 1, 1])[1], turned):
        monkeypatch.setattr(
            solve, "iterate", lambda *_, w=wrong: DistMatrix.from_numpy(w, distpolar.Grid.alone())
        )
        with pytest.raises(VerificationError):
            distpolar.sign(a)


def test_a_given_signature_must_nearly_fit():
    a, sigma = gallery.example3(12, 1e2)
    exact, noise = distpolar.sign(a, sigma), abs(a).max() * gaussian(a.shape)
    w, report = distpolar.sign(a + 1e-10 * noise, sigma, return_report=True)
    assert (report.structure, 1e-10 < report.deviation < 1e-9) == ("definite", True)
    assert relative_error(w, exact) < 1e-7
    with pytest.warns(InputWarning, match="averaged"):
        distpolar.sign(a + 1e-6 * noise, sigma)
    with pytest.raises(InputError, match=r"not pseudosymmetric.*symmetrize=True"):
        distpolar.sign(a + 1e-3 * noise, sigma)
    skew = sigma[:, None] * (noise - noise.T)
    assert relative_error(distpolar.sign(a + skew, sigma, symmetrize=True), exact) < 1e-12
