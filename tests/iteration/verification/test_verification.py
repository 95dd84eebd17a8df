"""Wrong results are caught, and `auto` recovers from them."""

import json
import tracemalloc

import numpy as np
import pytest

import distpolar
from distpolar import DistMatrix, NotDefiniteError, VerificationError, gallery
from distpolar.iteration import variants
from distpolar.iteration.preparation import prepare_problem
from distpolar.iteration.schemes import definite
from distpolar.iteration.verification.branch import require_definite_branch, require_principal_branch
from distpolar.iteration.verification.residuals import (
    Errors,
    full_errors,
    probe_errors,
    require_within_tolerance,
    residual_tolerance,
)
from tests.support.matrices import gaussian, relative_error
from tests.support.references import sign_by_eig, sign_residual


def test_probes_agree_with_the_full_errors(grid):
    a, sigma, w, s = gallery.example2(24, 10, dtype="complex128")
    w += 1e-7 * gaussian(w.shape)
    true = relative_error(w @ s, a), np.linalg.norm((w.conj().T * sigma) @ w - np.diag(sigma))
    a, w, s = (DistMatrix.from_numpy(x, grid, 5) for x in (a, w, s))
    problem = prepare_problem(a, sigma, sigma)
    assert full_errors(problem, w, s) == pytest.approx(true, rel=1e-6)
    assert probe_errors(problem, w, s) == pytest.approx(true, rel=0.3)


def test_the_tolerance_is_bounded_for_any_norm_of_w_and_rejects_nan():
    assert residual_tolerance(2.2e-16, 10**6, np.inf) < 1e-5
    with pytest.raises(VerificationError, match="residual is nan"):
        require_within_tolerance(Errors(np.nan, 0), 1e-5, 4, 1)


@pytest.mark.parametrize(
    ("signs", "is_definite"), [([1, 1, 1], False), ([1, -1, 1], False), ([1, -1, 1], True)]
)
def test_a_negative_eigenvalue_of_s_is_caught_despite_a_zero_residual(signs, is_definite):
    def check(flip):
        w = np.diag(np.array(signs) * [1.0, 1, flip])
        a = np.diag(np.array(signs) * [3, 2, 1e-6])
        a, w, s = (DistMatrix.from_numpy(x, distpolar.Grid.alone()) for x in (a, w, w @ a))
        problem = prepare_problem(a, *np.array([signs, signs], float))
        if is_definite:
            require_definite_branch(problem, w)
        else:
            require_principal_branch(problem, w, s, 1e-14)

    check(1)
    with pytest.raises(VerificationError, match="left half-plane"):
        check(-1)


@pytest.mark.parametrize(("kind", "method"), [("example3", "auto"), ("general", "ldl")])
@pytest.mark.slow(keep=["example3"])
def test_verification_adds_no_matrix_to_the_peak(monkeypatch, kind, method):
    monkeypatch.setattr("distpolar.matrix.symmetry._STRIP_ENTRIES", 1 << 14)
    a, sigma = getattr(gallery, kind)(768, 2, grid=distpolar.Grid.alone(), block_size=64)

    def peak(verify):
        tracemalloc.start()
        distpolar.polar(a, sigma, method, verify=verify)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak("probe") - peak("none") < a.local.nbytes / 2


def test_an_unstable_method_fails_unless_verification_is_off():
    a, sigma = gallery.general(30, 1e10, spacing="geometric")
    with pytest.raises(VerificationError, match="residual"):
        distpolar.polar(a, sigma, "ldl")
    result = distpolar.polar(a, sigma, "ldl", verify="none")
    assert result.report.residual == pytest.approx(sign_residual(result.w, a, sigma), rel=0.5)
    assert result.report.residual > result.report.tolerance


def test_auto_retries_with_the_most_stable_step(monkeypatch):
    monkeypatch.setattr(variants, "_LARGEST_LDL_GROWTH", np.inf)
    _, sigma, w, _ = gallery.example2(20, 10)
    a = w @ np.diag(np.geomspace(1, 1e9, 20))
    mix = gallery.example2(20, 10, seed=1).w
    a = a @ (sigma[:, None] * mix.T * sigma)
    result = distpolar.polar(mix @ a, sigma)
    assert {step.kind for step in result.report.steps} == {"graph"}
    assert len(result.report.abandoned) == 1
    assert sign_residual(result.w, mix @ a, sigma) < 1e-13


def test_auto_falls_back_when_definiteness_is_lost(monkeypatch):
    calls, invert_iterate = [], definite.invert_iterate

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise NotDefiniteError("lost")
        return invert_iterate(*arguments)

    monkeypatch.setattr(definite, "invert_iterate", failing)
    a, sigma = gallery.example3(12, 100)
    result = distpolar.polar(a, sigma)
    assert result.report.abandoned == ("definite: lost",)
    assert relative_error(result.w, sign_by_eig(a)) < 1e-12


def test_progress_sees_the_steps_of_the_report_and_nothing_is_printed(capfd):
    seen = []
    report = distpolar.polar(*gallery.example3(12, 100), progress=seen.append).report
    assert tuple(seen) == report.steps
    assert json.loads(json.dumps(report.as_dict(), allow_nan=False))["ranks"][0]["flops"] > 12**3
    assert capfd.readouterr() == ("", "")
