"""The paper's examples at order 200, as medians over nine seeds."""

import contextlib
import functools
import io
import warnings

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_limits

import distpolar
from distpolar import gallery
from tests.support.matrices import peer_or_rounding
from tests.support.references import sign_residual


@pytest.fixture(autouse=True)
def _one_thread():
    """At this order, the thread pools of NumPy's and SciPy's BLAS only get in each other's way."""
    with threadpool_limits(1, "blas"):
        yield


@functools.cache
def matrices(example, condition):
    return [getattr(gallery, example)(200, condition, seed=seed)[:2] for seed in range(9)]


def medians(example, condition, method):
    """The median residual and the median number of iterations."""
    outcomes = []
    for a, s in matrices(example, condition):
        try:
            result = distpolar.polar(a, s, method, verify="none")
            outcomes.append((sign_residual(result.w, a, s), result.report.iterations))
        except distpolar.ConvergenceError:
            # One seed of Example 2 has κ = 2.3e15 ≈ 1/(2ε), where the CPU's BLAS kernels decide convergence.
            if example != "example2" or (np.inf, np.inf) in outcomes:
                raise
            outcomes.append((np.inf, np.inf))
    return np.median(outcomes, axis=0)


@pytest.mark.parametrize("condition", [1e1, 1e15])
@pytest.mark.parametrize(("example", "limit"), [("example1", 2e-12), ("example3", 5e-12)])
def test_auto_is_no_worse_than_signm(example, limit, condition):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        peer = np.median(
            [sign_residual(scipy.linalg.signm(a), a, s) for a, s in matrices(example, condition)]
        )
    assert medians(example, condition, "auto")[0] <= min(peer_or_rounding(peer), limit)


@pytest.mark.parametrize(("method", "limit", "most"), [("ldliqr2", 4e-9, 6), ("zolotarev", 5e-12, 2)])
def test_iterations_on_the_worst_definite_example(method, limit, most):
    residual, iterations = medians("example3", 1e15, method)
    assert residual <= limit
    assert iterations <= most


def test_auto_on_known_factors():
    residual, iterations = medians("example2", 1e15, "auto")
    assert residual <= 2e-14
    assert iterations <= 11
