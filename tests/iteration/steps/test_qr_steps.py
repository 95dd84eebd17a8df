import tracemalloc

import numpy as np
import pytest

from distpolar import DistMatrix
from distpolar.iteration.steps.hyperbolic import hyperbolic_term
from distpolar.iteration.steps.qr import qr_term
from distpolar.runtime.counters import Meter
from tests.support.matrices import DTYPES, eps, gaussian, random_signs, relative_error, with_singular_values


def term(step, x, grid, block, *arguments):
    given = DistMatrix.from_numpy(x, grid, block)
    t = step(given, *arguments)
    assert t.matches(given)
    assert t.dtype == x.dtype
    assert np.array_equal(given.to_numpy(), x)
    return t.to_numpy()


def test_qr_term_against_the_svd(grid):
    for dtype, (m, n, block) in zip(DTYPES, [(19, 19, 4), (30, 13, 5), (3, 2, 8), (17, 16, 3)], strict=True):
        x = with_singular_values(m, np.linspace(1, 0.2, n), dtype)
        u, s, vh = np.linalg.svd(x.astype(complex), full_matrices=False)
        for c in (3, 1e6, 1e24):
            # The error is relative to the term, whose norm is about 1/c. That requires the identity rows of
            # [√c X; I] to keep their relative accuracy.
            expected = (u * (c * s / (1 + c * s**2))) @ vh
            assert relative_error(c * term(qr_term, x, grid, block, c), expected) < 30 * eps(dtype)


@pytest.mark.grids((1, 1), (3, 1), (2, 2))
def test_qr_term_keeps_the_polar_factor_of_an_ill_conditioned_matrix(grid):
    x = with_singular_values(22, np.logspace(0, -15, 22))
    for c in (1e8, 1e16, 1e24):
        # Xᴴ T is Hermitian exactly when the term T has the singular vectors of X.
        product = x.T @ term(qr_term, x, grid, 4, c) * np.sqrt(c)
        assert np.linalg.norm(product - product.T) < 20 * eps(x.dtype)


@pytest.mark.grids((1, 1), (2, 2))
def test_qr_term_skips_the_zeros(grid):
    n = 256
    x = DistMatrix.from_numpy(gaussian((n, n)) / n, grid, 8)
    meter = Meter()
    qr_term(x, 100.0)
    # Without exploiting the zeros of the identity block it would take 26/3 n³.
    assert 5 * n**3 < grid.everyone.sum(meter.read().flops) < 6 * n**3


@pytest.mark.grids((3, 1), (2, 2))
def test_hyperbolic_term_against_a_linear_solve(grid):
    for dtype, (m, n, block) in zip(DTYPES, [(3, 2, 8), (30, 13, 5), (9, 9, 4), (17, 16, 3)], strict=True):
        rows = random_signs(m, 3)
        for columns in (rows[:n], random_signs(n, 4)):
            # Near a signed identity, so that no leading block of the Gram matrix is nearly singular.
            x = (0.8 * np.eye(m, n) + 0.1 * with_singular_values(m, np.ones(n), dtype)).astype(dtype)
            exact = x.astype(complex)
            for c in (5, 1e6, 1e24):
                expected = exact @ np.linalg.inv(
                    np.eye(n) / c + (columns[:, None] * exact.conj().T * rows) @ exact
                )
                computed = term(hyperbolic_term, x, grid, block, rows, columns, c)
                assert relative_error(c * computed, expected) < 10 * n * eps(dtype)


@pytest.mark.grids((2, 2))
def test_steps_stay_within_six_matrices(grid):
    for m, n, block in ((576, 576, 32), (4096, 32, 4)):
        x, rows = DistMatrix.from_numpy(gaussian((m, n)) / m, grid, block), random_signs(m)
        for step, arguments in ((qr_term, ()), (hyperbolic_term, (rows, rows[:n]))):
            tracemalloc.start()
            step(x, *arguments, 100.0)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 6 * x.local.nbytes
