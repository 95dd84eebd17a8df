"""The paper's examples at order 200, over nine seeds."""

import contextlib
import functools
import io
import warnings

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_limits

import distpolar
from distpolar import DistMatrix, gallery
from distpolar.iteration.schemes import refinement
from tests.support.matrices import peer_or_rounding
from tests.support.references import sign_residual

WORST = {"ldliqr2": 4e-12}


@pytest.fixture(autouse=True)
def _one_thread():
    """At this order, the thread pools of NumPy's and SciPy's BLAS only get in each other's way."""
    with threadpool_limits(1, "blas"):
        yield


@functools.cache
def matrices(example, condition):
    return [getattr(gallery, example)(200, condition, seed=seed)[:2] for seed in range(9)]


def outcomes(example, condition, method):
    """Each seed's residual and number of iterations, with verification on."""
    found = []
    for a, s in matrices(example, condition):
        try:
            result = distpolar.polar(a, s, method)
            found.append((sign_residual(result.w, a, s), result.report.iterations))
            # The attainable residual grows with ‖W‖₂², whose tail is heavy, so the worst seed is bounded by
            # that.
            assert found[-1][0] < WORST.get(method, 5e-14) * result.report.norm_w**2
        except distpolar.ConvergenceError:
            # One seed of Example 2 has κ = 2.3e15 ≈ 1/(2ε), where the CPU's BLAS kernels decide convergence.
            if example != "example2" or (np.inf, np.inf) in found:
                raise
            found.append((np.inf, np.inf))
    return found


def medians(example, condition, method):
    return np.median(outcomes(example, condition, method), axis=0)


def signm_median(problems):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return np.median([sign_residual(scipy.linalg.signm(a), a, s) for a, s in problems])


@pytest.mark.parametrize("condition", [1e1, 1e15])
@pytest.mark.parametrize(("example", "limit"), [("example1", 2e-12), ("example3", 5e-12)])
@pytest.mark.slow(keep=["example3"])
def test_auto_is_no_worse_than_signm(example, limit, condition):
    peer = signm_median(matrices(example, condition))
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


@pytest.mark.parametrize(("spacing", "condition"), [("equal", 1e5), ("geometric", 1e10)])
@pytest.mark.slow(keep=["equal"])
def test_refinement_beats_signm_and_never_does_harm(spacing, condition):
    problems = [gallery.example1(200, condition, spacing=spacing, seed=seed) for seed in range(5)]
    residuals = []
    for a, s in problems:
        plain, refined = (distpolar.sign(a, s, refine=refine) for refine in (False, True))
        residuals.append(sign_residual(refined, a, s))
        assert residuals[-1] <= sign_residual(plain, a, s)
        assert np.linalg.norm(refined @ refined - np.eye(200)) < 1.1 * np.linalg.norm(
            plain @ plain - np.eye(200)
        )
    assert np.median(residuals) <= 0.3 * signm_median(problems)


def test_a_harmful_correction_is_dropped(monkeypatch):
    a, s = gallery.example1(60, 1e5)
    # The right-hand side itself is a wrong solution of the right size.
    monkeypatch.setattr(refinement, "_solve_sylvester", lambda _, c: c)
    result = distpolar.polar(a, s, refine=True)
    assert not result.report.refined
    assert np.array_equal(result.w, distpolar.sign(a, s))


@pytest.mark.grids((2, 3))
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.slow(keep=["complex128"])
def test_refinement_on_a_grid(grid, dtype):
    a, s = gallery.example1(40, 1e3, dtype=dtype, seed=2)
    plain, refined = (
        distpolar.polar(DistMatrix.from_numpy(a, grid, 8), s, "ldl", refine=r) for r in (False, True)
    )
    assert refined.report.refined
    assert sign_residual(refined.w.to_numpy(), a, s) < 0.5 * sign_residual(plain.w.to_numpy(), a, s)


def test_only_a_sign_function_is_refined():
    with pytest.raises(distpolar.InputError, match="pseudosymmetric"):
        distpolar.polar(*gallery.example2(8, 10)[:2], refine=True)
