"""Singular, extreme and bad input, and input without a decomposition."""

import numpy as np
import pytest
import scipy.linalg

import distpolar
from distpolar import ConvergenceError, DistMatrix, InputError, NoDecompositionError, gallery
from tests.support.matrices import DTYPES, eps, gaussian, relative_error, unitary, with_singular_values
from tests.support.references import sign_by_eig

SINGULAR = {
    "zero": np.zeros((5, 3)),
    "zero of order 1": np.zeros((1, 1)),
    "ones": np.ones((2, 2)),
    "rank one": np.ones((9, 7)),
    "zero column": np.diag([3.0, 0, -1]),
    "nilpotent": np.eye(6, k=1),
    "last value zero": with_singular_values(10, np.r_[np.linspace(1000, 1, 10)[:-1], 0]),
    "nearly singular": np.array([[1, 2, 3], [2, 4.0001, 6], [7, 8, 9]]),
    "graded": np.diag([1, 1e-100, -1e-300]),
}


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.slow(keep=["1x1", "rank one", "zero of order 1"])
def test_singular_input_gets_a_valid_standard_decomposition(grid, name):
    for dtype in ("float64", "complex64"):
        a = SINGULAR[name].astype(dtype)
        w, s = (x.to_numpy() for x in distpolar.polar(DistMatrix.from_numpy(a, grid, 2), verify="full"))
        assert relative_error(w.conj().T @ w, np.eye(a.shape[1])) < 20 * eps(dtype)
        assert relative_error(w @ s, a) < 20 * eps(dtype)
        assert relative_error(s, scipy.linalg.polar(a)[1]) < 40 * eps(dtype)


@pytest.mark.parametrize("method", ["qr", "graph", "ldliqr2", "zolotarev", "newton-suboptimal"])
@pytest.mark.parametrize("name", ["zero column", "last value zero"])
def test_stable_methods_take_singular_input_too(name, method):
    a = SINGULAR[name]
    assert relative_error(distpolar.polar(a, method=method).s, scipy.linalg.polar(a)[1]) < 1e-13


@pytest.mark.parametrize("name", ["zero", "ones", "rank one", "zero column", "last value zero"])
def test_singular_input_with_a_signature_raises(name):
    a = SINGULAR[name]
    rows, columns = ((-1.0) ** np.arange(n) for n in a.shape)
    with pytest.raises(NoDecompositionError, match="singular"):
        distpolar.polar(a, rows, column_signature=columns)


def test_a_singular_hermitian_matrix_has_no_sign():
    with pytest.raises(NoDecompositionError, match="no sign function"):
        distpolar.sign(np.diag([1.0, 0.0]))


@pytest.mark.parametrize("value", [-3.0, 2j, 5])
def test_order_one(value):
    w, s = distpolar.polar([[value]], [-1])
    assert (w[0, 0], s[0, 0]) == pytest.approx((value / abs(value), abs(value)), rel=1e-15)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("example", [gallery.example2, gallery.example3, gallery.general])
def test_extreme_scales(example, direction, dtype):
    size = (1e200 if eps(dtype) < 1e-10 else 1e30) ** direction
    a, sigma = example(8, 10, dtype=dtype)[:2]
    plain, scaled = distpolar.polar(a, sigma), distpolar.polar(a * size, sigma)
    assert scaled.w.dtype == scaled.s.dtype == dtype
    assert relative_error(scaled.w, plain.w) < 300 * eps(dtype)
    assert relative_error(scaled.s / size, plain.s) < 300 * eps(dtype)


def test_nearly_neutral_columns():
    a = np.array([[1], [1 - 1e-8]])
    w, s = distpolar.polar(a, [1, -1])
    exact = np.sqrt((1 - a[1, 0]) * (1 + a[1, 0]))
    assert s[0, 0] == pytest.approx(exact, rel=1e-7)
    assert relative_error(w, a / exact) < 1e-7


@pytest.mark.parametrize(
    ("a", "rows", "columns", "cause"),
    [
        ([[1], [1]], [1, -1], [1], "neutral"),
        ([[1], [2]], [1, -1], [1], "AᴴΣA has 0 positive"),
        ([[1, 0], [0, 1]], [1, -1], [1, 1], "signature has 1 positive"),
        ([[0, 2], [-2, 0]], [1, -1], None, "±2i"),
        ([[0, 2], [3, 0]], [1, -1], None, "negative real axis"),
    ],
)
def test_the_cause_of_non_existence_is_named(a, rows, columns, cause):
    with pytest.raises(NoDecompositionError, match=cause):
        distpolar.polar(a, rows, column_signature=columns)


@pytest.mark.grids((1, 1), (1, 2))
@pytest.mark.parametrize(
    ("method", "height"),
    [("auto", 0.3), ("auto", 1e-8), ("ldl", 1e-6), ("lagrangian", 1e-8), ("newton-determinantal", 1e-6)],
)
def test_one_imaginary_pair_among_many_eigenvalues(grid, method, height):
    n = 40
    a = np.diag(np.r_[np.linspace(0, 2, n), -np.linspace(0, 2, n)])
    a[0, n], a[n, 0] = height, -height
    q = scipy.linalg.block_diag(unitary(n), unitary(n, seed=1))
    with pytest.raises(NoDecompositionError, match=f"±{height:.4g}i"):
        distpolar.sign(DistMatrix.from_numpy(q @ a @ q.T, grid, 32), distpolar.signature(n, n), method)


@pytest.mark.parametrize("distance", [1e-6, 1e-10, -1e-13])
def test_an_eigenvalue_close_to_the_axis_is_still_solved(distance):
    a = np.array([[distance, 1], [-1, distance]])
    assert relative_error(distpolar.sign(a, [1, -1]), np.sign(distance) * np.eye(2)) < 1e-9
    with pytest.raises(ConvergenceError, match="limit of 15"):
        distpolar.sign(a, [1, -1], max_iterations=15)


@pytest.mark.grids((1, 1), (1, 2))
def test_one_pair_close_to_the_axis_among_many_eigenvalues(grid):
    n = 40
    a = np.diag(np.r_[np.linspace(0, 2, n), -np.linspace(0, 2, n)])
    a[np.ix_([0, n], [0, n])] = [[1e-10, 0.3], [-0.3, 1e-10]]
    q = scipy.linalg.block_diag(unitary(n), unitary(n, seed=1))
    w = distpolar.sign(DistMatrix.from_numpy(q @ a @ q.T, grid, 32), distpolar.signature(n, n)).to_numpy()
    assert relative_error(w, q * np.sign(a.diagonal()) @ q.T) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_an_ill_conditioned_imaginary_pair_gets_no_result(seed):
    a = np.diag([0.0, 1, 2, 0, -1, -2])
    a[0, 3], a[3, 0] = 0.3, -0.3
    sigma, k = distpolar.signature(3, 3), 1.5 * gaussian((6, 6), seed=seed)
    boost = scipy.linalg.expm(sigma[:, None] * (k - k.T) / 2)
    a = sigma[:, None] * (boost @ a @ np.linalg.inv(boost))
    with pytest.raises((NoDecompositionError, ConvergenceError)):
        distpolar.sign(sigma[:, None] * (a + a.T) / 2, sigma)


def test_given_bounds_replace_the_estimates_and_loose_ones_cost_only_steps():
    a, sigma = gallery.example3(20, 1e3)
    tight, loose = (distpolar.polar(a, sigma, "ldliqr2", bounds=b) for b in ((1, 1e3), (100, 200)))
    assert tight.report.bounds == (1, 1e3)
    assert tight.report.iterations < loose.report.iterations
    assert relative_error(loose.w, sign_by_eig(a)) < 1e-10


def test_the_iteration_limit():
    with pytest.raises(ConvergenceError, match="limit of 2"):
        distpolar.polar(*gallery.example3(20, 1e6), max_iterations=2)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([[1, np.nan], [0, 1]],), {}, "NaN at row 0, column 1"),
        (([[1], [np.inf]],), {}, "infinite value at row 1"),
        ((np.eye(2),), {"side": "top"}, "side must be one of"),
        ((np.ones(3),), {}, "2 dimensions"),
        (([["a"]],), {}, "not supported"),
        ((np.eye(2), [1]), {}, "length 1"),
        ((np.eye(2), [1, 0]), {}, "entry 1 is 0"),
        ((np.eye(2), None, "best"), {}, "method must be one of"),
        ((np.eye(2),), {"bounds": (2, 1)}, "bounds"),
        ((np.eye(2), None, "graph"), {"tau": 0.9}, "above 1"),
        ((np.eye(2), None, "lagrangian"), {"tau": 1.2}, "above √2"),
        ((np.eye(2),), {"inner_product": [[1, 2], [0, 1]]}, "neither Hermitian nor skew"),
        ((np.eye(2),), {"inner_product": np.ones((2, 2))}, "singular"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        distpolar.polar(*arguments, **options)


def test_sign_names_the_entry_that_breaks_pseudosymmetry():
    a = np.eye(4)
    a[0, 3] = 1e-6
    with pytest.raises(InputError, match=r"at row 3, column 0 .* by 1e-06"):
        distpolar.sign(a, np.ones(4))


@pytest.mark.grids((2, 2))
def test_an_error_on_one_rank_is_raised_on_all(grid):
    a, last = DistMatrix.from_numpy(gaussian((6, 6)), grid, 2), grid.rank == 3
    with pytest.raises(InputError, match="disagree on the signature"):
        distpolar.polar(a, distpolar.signature(6 - last, int(last)))
    with pytest.raises(InputError, match="disagree on the options"):
        distpolar.polar(a, method="qr" if last else "auto")
    with pytest.raises(ZeroDivisionError):
        distpolar.polar(a, progress=(lambda step: 1 / 0) if last else None)
    a.local[0, 0] = np.nan if last else 0
    with pytest.raises(InputError, match="NaN at row 2, column 2"):
        distpolar.polar(a)
