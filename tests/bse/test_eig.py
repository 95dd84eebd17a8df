"""`distpolar.eig`, against LAPACK's generalized Hermitian solver and against known factors."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix, InputError, InputWarning, NotDefiniteError, gallery
from distpolar.choices import METHODS
from tests.bse.references import whole
from tests.support.matrices import DOUBLES, DTYPES, eps, gaussian, with_eigenvalues

SOLVERS = ["sign", "cholesky"]


def scattered(positive, negative, dtype, seed=0, condition=10):
    """A definite matrix whose signs are shuffled, and those signs."""
    signs = np.random.default_rng(seed).permutation(distpolar.signature(positive, negative))
    definite = with_eigenvalues(np.geomspace(1, condition, len(signs)), dtype, seed)
    return (signs[:, None] * definite).astype(dtype), signs


def assert_eigenpairs(result, a, signs, split=0, factor=300):
    values, v = result.values, whole(result.vectors)
    assert (values.dtype, v.dtype) == (a.real.dtype, a.dtype)
    shifted = a.astype(complex) - split * np.eye(len(a))
    inverses = scipy.linalg.eigh(np.diag(signs), signs[:, None] * shifted, eigvals_only=True)
    limit = factor * eps(a.dtype)
    norm = np.linalg.norm(a, 2)
    assert abs(values - np.sort(1 / inverses + split)).max() <= limit * norm
    assert abs(a @ v - v * values).max() <= limit * norm
    assert abs(v.conj().T @ (signs[:, None] * v) - np.diag(np.sign(values - split))).max() <= limit


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_scattered_signs_on_any_grid(grid, dtype, solver):
    a, signs = scattered(23, 14, dtype)
    matrix = DistMatrix.from_numpy(a, grid, 5)
    result = distpolar.eig(matrix, signs, solver=solver)
    assert_eigenpairs(result, a, signs)
    assert (result.report.solver, result.report.count) == (solver, 37)
    assert np.array_equal(matrix.to_numpy(), a)


@pytest.mark.grids((2, 3))
@pytest.mark.parametrize("eigensolver", ["auto", "builtin"])
def test_ranks_may_own_nothing(grid, eigensolver):
    for positive, negative in ((1, 0), (0, 1), (1, 1), (1, 4), (5, 1)):
        a, signs = scattered(positive, negative, "complex128")
        for solver in SOLVERS:
            matrix = DistMatrix.from_numpy(a, grid, 4)
            assert_eigenpairs(distpolar.eig(matrix, signs, solver=solver, eigensolver=eigensolver), a, signs)


@given(
    st.integers(0, 20),
    st.integers(0, 20),
    st.sampled_from(DTYPES),
    st.sampled_from(["auto", *SOLVERS]),
    st.sampled_from([0, -2.5, 4]),
    st.integers(0, 99),
)
def test_any_signature_and_split(positive, negative, dtype, solver, split, seed):
    a, signs = scattered(positive or not negative, negative, dtype, seed)
    a += split * np.eye(len(a), dtype=dtype)
    assert_eigenpairs(distpolar.eig(a, signs, split, solver=solver), a, signs, split)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"qr"}))
def test_every_method(method):
    a, signs = scattered(9, 16, "complex128")
    result = distpolar.eig(a, signs, method=method, verify="full")
    assert_eigenpairs(result, a, signs, factor=3000)
    assert method == "auto" or result.report.iterations > 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_degenerate_levels_of_both_signs(solver):
    signs = distpolar.signature(12, 7)
    generator = signs[:, None] * gaussian((19, 19), "complex128") / 10
    v = scipy.linalg.expm(generator - signs[:, None] * generator.conj().T * signs)
    values = np.r_[[1.0] * 9, 2, 2, 3, [-1.0] * 7]
    a = (v * values) @ np.linalg.inv(v)
    result = distpolar.eig(a, signs, solver=solver)
    assert result.values == pytest.approx(np.sort(values), abs=1e-12)
    assert_eigenpairs(result, a, signs, factor=3000)


@pytest.mark.parametrize(("condition", "solver"), [(1e2, "cholesky"), (1e10, "sign")])
def test_a_wide_spectrum_keeps_its_orthogonality(condition, solver):
    a, signs = gallery.example3(120, condition, spacing="geometric")
    values, v = result = distpolar.eig(a, signs)
    assert result.report.solver == solver
    assert abs(v.T @ (signs[:, None] * v) - np.diag(np.sign(values))).max() < 1e-11


def test_an_overdamped_oscillation():
    """(λ²I + λC + K) x = 0 is linearized with Σ = diag(I, −I), and is hyperbolic for C = 10 I."""
    stiffness = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    root = scipy.linalg.sqrtm(stiffness).real
    a = np.block([[np.zeros((8, 8)), root], [-root, -10 * np.eye(8)]])
    roots = np.sqrt(25 - np.linalg.eigvalsh(stiffness))
    values, _ = distpolar.eig(a, distpolar.signature(8, 8), split=-5)
    assert values == pytest.approx(np.sort(np.r_[-5 - roots, -5 + roots]), abs=1e-13)


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_matrix_that_is_not_definite_is_refused(grid, dtype, solver):
    a, signs = scattered(7, 5, dtype)
    matrix = DistMatrix.from_numpy(a, grid, 3)
    values = distpolar.eig(a, signs).values
    with pytest.raises(NotDefiniteError, match="2 of its 12 directions are negative"):
        distpolar.eig(matrix, signs, values[6:8].mean(), solver=solver)
    with pytest.raises(NotDefiniteError, match="opposite signature"):
        distpolar.eig(matrix, -signs, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_split_on_an_eigenvalue_is_refused(solver):
    with pytest.raises(NotDefiniteError, match="the split is an eigenvalue"):
        distpolar.eig(np.diag([3.0, 1, -2]), [1, 1, -1], split=1, solver=solver)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((2, 3)),), {}, "square"),
        ((np.eye(2), [1, 1], np.nan), {}, "finite real number"),
        ((np.eye(2), [1, 1], 1j), {}, "finite real number"),
        ((np.eye(2), [1, 1, 1]), {}, "signature"),
        ((np.eye(2),), {"solver": "lobpcg"}, "solver"),
        (([[2.0, 1], [1, -2]], [1, -1]), {}, "symmetr"),
        (([[np.inf, 0], [0, 1]],), {}, "finite|infinit"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        distpolar.eig(*arguments, **options)


def test_a_small_asymmetry_is_averaged_with_a_warning():
    a, signs = scattered(4, 3, "float64")
    with pytest.warns(InputWarning):
        result = distpolar.eig(a + 1e-6 * gaussian(a.shape), signs)
    assert result.values == pytest.approx(distpolar.eig(a, signs).values, abs=1e-5)
