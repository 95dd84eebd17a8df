"""Factorizations that need full rank refuse dependent columns, and only those."""

import numpy as np
import pytest

import distpolar
from distpolar import BreakdownError, DistMatrix, InputError, gallery
from tests.support.matrices import eps, gaussian, random_signs, relative_error, with_singular_values

one_and_three = pytest.mark.grids((1, 1), (3, 1))
dtypes = pytest.mark.parametrize("dtype", ["float32", "complex128"])


@one_and_three
@dtypes
def test_a_spectral_projector_has_no_indefinite_qr(grid, dtype):
    a, sigma = gallery.example3(20, 1e3, dtype=dtype)[:2]
    projector = (np.eye(20, dtype=dtype) + distpolar.sign(a, sigma)) / 2
    for columns in (20, 11):
        for compute_r in (False, True):
            singular = DistMatrix.from_numpy(projector[:, :columns], grid, 4)
            with pytest.raises(BreakdownError, match="singular"):
                distpolar.indefinite_qr(singular, sigma, compute_r=compute_r)
    h = distpolar.indefinite_qr(DistMatrix.from_numpy(projector[:, :10], grid, 4), sigma).h.to_numpy()
    assert relative_error(projector @ h, h) < 1000 * eps(dtype)


@one_and_three
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_dependence_that_hardly_involves_the_last_column(grid, scale):
    null_vector = np.append(np.ones(11), 1e-4)
    null_vector /= np.linalg.norm(null_vector)
    a = gaussian((20, 12))
    a -= np.outer(a @ null_vector, null_vector)
    a = DistMatrix.from_numpy(scale * a * np.geomspace(1, 1e-20, 12), grid, 4)
    with pytest.raises(InputError, match="dependent to rounding"):
        distpolar.graph_basis(a)
    with pytest.raises(BreakdownError, match="singular"):
        distpolar.indefinite_qr(a, random_signs(20))


@one_and_three
@dtypes
def test_nearly_singular_and_badly_scaled_matrices_pass(grid, dtype):
    sigma = random_signs(24)
    regular = gaussian((24, 12), dtype)
    scales = np.geomspace(1, eps(dtype) ** 1.5, 12)
    for a in (
        with_singular_values(24, np.geomspace(1, eps(dtype) ** 0.6, 12), dtype),
        regular * scales,
        regular * np.geomspace(1, eps(dtype), 24)[:, None],
    ):
        a = a.astype(dtype)
        matrix = DistMatrix.from_numpy(a, grid, 4)
        factors = distpolar.indefinite_qr(matrix, sigma, compute_r=True)
        h = factors.h.to_numpy()
        tolerance = 100 * eps(dtype) * np.linalg.norm(h, 2) ** 2
        assert relative_error(h @ factors.r.to_numpy(), a) < tolerance
        basis = distpolar.graph_basis(matrix)
        assert relative_error(basis.matrix().to_numpy() @ a[basis.permutation[:12]], a) < 100 * eps(dtype)
