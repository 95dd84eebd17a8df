"""Wide matrices, the left side, stacks, and the other inner products."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix, Grid, InputError
from tests.support.matrices import DTYPES, eps, gaussian, hermitian, relative_error, with_eigenvalues


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from(DTYPES), st.sampled_from(["left", "right"]))
def test_any_shape_and_side_as_in_scipy(m, n, dtype, side):
    a = gaussian((m, n), dtype)
    result = distpolar.polar(a, side)
    assert (len(result), result.report.shape) == (2, (m, n))
    for k, expected in enumerate(scipy.linalg.polar(a, side)):
        assert result[k].dtype == dtype
        assert relative_error(result[k], expected) < 10 * eps(dtype) * max(5, np.linalg.cond(a))
    assert np.array_equal(result.s, result[-1].conj().T)


def test_stacks_and_empty_matrices():
    stack = gaussian((2, 3, 4, 2))
    result = distpolar.polar(stack, side="left")
    assert (result.s.shape, len(result.report)) == ((2, 3, 4, 4), 6)
    assert relative_error(result.s @ result.w, stack) < 1e-14
    assert distpolar.sign([np.diag([2, -3]), -np.eye(2)]).tolist() == [[[1, 0], [0, -1]], [[-1, 0], [0, -1]]]
    for shape, side, order in (
        ((0, 0), "left", 0),
        ((0, 3), "right", 3),
        ((3, 0), "left", 3),
        ((0, 3, 2), "right", 2),
    ):
        w, s = distpolar.polar(np.empty(shape, "f4"), side=side)
        assert (w.shape, s.shape, s.dtype, s.any()) == (shape, (*shape[:-2], order, order), "f4", False)
    assert distpolar.sign(np.empty((0, 0), int)).shape == (0, 0)


def known_factors(m, n, transpose):
    """W and S for inner products m and n, where n is a leading block of the block diagonal m."""

    def star(x, rows, columns):
        return np.linalg.solve(columns, transpose(x) @ rows)

    x, y = (0.1 * gaussian(form.shape, "complex128", k) for k, form in enumerate((m, n)))
    return scipy.linalg.expm(x - star(x, m, m))[:, : len(n)], scipy.linalg.expm(y + star(y, n, n))


SYMMETRIC = gaussian((4, 4), "complex128") + gaussian((4, 4), "complex128").T
FORMS = {
    "signature": (np.diag([1.0, -1, -1, 1]), "sesquilinear"),
    "bilinear signature": (np.diag([1.0, -1, -1, 1]), "bilinear"),
    "symmetric": (SYMMETRIC, "bilinear"),
    "symplectic": (np.kron(np.eye(2), [[0, 1], [-1, 0]]), "bilinear"),
    "skew-symmetric": (np.triu(SYMMETRIC, 1) - np.tril(SYMMETRIC, -1), "bilinear"),
    "turned": (np.exp(0.7j) * with_eigenvalues([1, -2, 3, -1], "complex128"), "sesquilinear"),
}


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.slow(keep=["1x1", "symplectic", "bilinear signature"])
def test_known_factors_of_each_form_shape_and_side(grid, name):
    small, form = FORMS[name]
    transpose = np.transpose if form == "bilinear" else lambda x: x.conj().T

    def spread(x):
        return DistMatrix.from_numpy(x, grid, 3)

    for large in (small, scipy.linalg.block_diag(small, small))[grid.size > 1 :]:
        w, s = known_factors(large, small, transpose)
        w_star = np.linalg.solve(small, transpose(w) @ large)
        for a, forms, side, expected in (
            (w @ s, (large, small), "right", (w, s)),
            (w @ s, (large, small), "left", (w, w @ s @ w_star)),
            (s @ w_star, (small, large), "left", (w_star, s)),
            (s @ w_star, (small, large), "right", (w_star, w @ s @ w_star)),
        ):
            if "signature" in name:
                options = dict(zip(("sigma", "column_signature"), map(np.diag, forms), strict=True))
            else:
                options = dict(
                    zip(("inner_product", "column_inner_product"), map(spread, forms), strict=True)
                )
            result = distpolar.polar(spread(a), side=side, form=form, **options)
            for factor, known in zip(result, expected, strict=True):
                assert relative_error(factor.to_numpy(), known) < 1e-11


def test_forms_that_do_not_fit_are_refused():
    a, m = gaussian((4, 4), "complex128"), hermitian(4, "complex128")
    with pytest.raises(InputError, match="both symmetric or both skew-symmetric"):
        distpolar.polar(a, inner_product=m, form="bilinear")
    with pytest.raises(InputError, match="with one α"):
        distpolar.polar(a, inner_product=np.exp(0.7j) * m, column_inner_product=np.exp(0.8j) * m)
    with pytest.raises(InputError, match="neither Hermitian nor"):
        distpolar.polar(a, inner_product=a)
    with pytest.raises(distpolar.NoDecompositionError, match="transposed"):
        distpolar.polar(DistMatrix.from_numpy(a[:2], Grid.alone()), [1, -1])
