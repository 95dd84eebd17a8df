import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix
from distpolar.linalg.probes import hermitian_operator, matvec, solve_triangular
from distpolar.linalg.product import gram, multiply
from distpolar.linalg.triangular import solve_right
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, hermitian, random_signs, relative_error

sizes, blocks, dtypes = st.integers(1, 60), st.sampled_from([2, 5, 16, 64]), st.sampled_from(DTYPES)


@given(
    shape=st.tuples(sizes, sizes, sizes), block=blocks, dtype=dtypes, flags=st.tuples(*[st.booleans()] * 3)
)
def test_product_of_views(grid, shape, block, dtype, flags):
    (m, k, n), (adjoint_a, adjoint_b, lower) = shape, flags
    a, b, c = gaussian((m, k), dtype, 1), gaussian((k, n), dtype, 2), gaussian((m, n), dtype, 3)

    def shifted(x, by):
        return DistMatrix.from_numpy(np.pad(x, [(by, 0), (2 * by, 0)]), grid, block)[by:, 2 * by :]

    signs, part = random_signs(k), np.tril if lower else np.asarray
    result = multiply(
        shifted(a.conj().T if adjoint_a else a, m % 3),
        shifted(b.conj().T if adjoint_b else b, n % 2),
        adjoint_a=adjoint_a,
        adjoint_b=adjoint_b,
        weights=signs,
        alpha=2,
        beta=-1,
        out=shifted(c, k % 2),
        lower=lower,
    )
    assert relative_error(part(result.to_numpy()), part(2 * (a * signs) @ b - c)) < 30 * eps(dtype)


@given(m=sizes, n=sizes, block=blocks, dtype=dtypes)
def test_gram(grid, m, n, block, dtype):
    x, signs = gaussian((m, n), dtype), random_signs(m)
    result = gram(DistMatrix.from_numpy(x, grid, block), signs).to_numpy()
    assert np.abs(np.tril(result - (x.conj().T * signs) @ x)).max() < 10 * m * eps(dtype)


@pytest.mark.grids((1, 2))
def test_gram_costs_one_triangle(grid):
    x, meter = DistMatrix.from_numpy(gaussian((64, 1024)), grid, 64), Meter()
    gram(x)
    assert 1 <= grid.everyone.sum(meter.read().flops) / (64 * 1024**2) < 1.1


@given(n=sizes, block=blocks, dtype=dtypes, lower=st.booleans(), adjoint=st.booleans())
def test_products_and_solves_with_a_few_vectors(grid, n, block, dtype, lower, adjoint):
    a, v = hermitian(n, dtype), gaussian((n, 3), dtype, 1)
    stored = np.tril(a) + np.triu(gaussian((n, n), dtype, 2), 1)
    assert relative_error(hermitian_operator(DistMatrix.from_numpy(stored, grid, block))(v), a @ v) < 1e-5
    stored += 3 * n * np.eye(n, dtype=dtype)
    matrix, triangle = DistMatrix.from_numpy(stored, grid, block), (np.tril if lower else np.triu)(stored)
    if adjoint:
        stored, triangle = stored.conj().T, triangle.conj().T
    assert relative_error(matvec(matrix, v, adjoint=adjoint), stored @ v) < 30 * eps(dtype)
    solved = solve_triangular(matrix, v, lower=lower, adjoint=adjoint)
    assert relative_error(triangle @ solved, v) < 30 * eps(dtype)


@pytest.mark.grids((1, 1), (2, 3))
@given(n=sizes, block=blocks, bandwidth=st.integers(0, 7))
def test_operands_that_are_triangular_but_for_a_band(grid, n, block, bandwidth):
    dense, banded, signs = gaussian((n, n)), np.triu(gaussian((n, n), seed=1), -bandwidth), random_signs(n)
    x, t, out = (DistMatrix.from_numpy(a, grid, block) for a in (dense, banded, dense))
    multiply(x, t, adjoint_b=True, beta=-1, out=out, bandwidths=(None, bandwidth))
    assert np.allclose(out.to_numpy(), dense @ banded.T - dense)
    square = gram(t, signs, shift=signs, bandwidth=bandwidth).to_numpy()
    assert np.allclose(np.tril(square), np.tril((banded.T * signs) @ banded + np.diag(signs)))
    upper = np.triu(dense) + 2 * n * np.eye(n)
    solved = solve_right(t, DistMatrix.from_numpy(upper, grid, block), lower=False, bandwidth=bandwidth)
    assert np.allclose(solved.to_numpy() @ upper, banded)
