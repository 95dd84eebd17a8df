"""A failed verification leaves its report: in the file of --report, and on the exception."""

import json
import pickle
from unittest import mock

import numpy as np
import pytest

import distpolar
from distpolar import DistMatrix, VerificationError, bse, gallery
from distpolar.bse.verification import checks
from distpolar.iteration.verification import acceptance
from tests.cli.helpers import blocks, datasets, fail, listing, on_root, saved, strict_json, succeed

pytestmark = pytest.mark.grids((1, 1), (3, 1))

HARD, SIGNATURE = gallery.example3(20, 1e12)


def impossible_tolerance(module):
    return mock.patch.object(module, "residual_tolerance", return_value=1e-30)


@pytest.mark.parametrize("command", ["polar", "sign"])
def test_the_report_is_written_and_the_corrected_command_runs(grid, tmp_path, command):
    source = saved(grid, tmp_path / "a.npz", A=HARD, signature=SIGNATURE)
    line = command, source, "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    with impossible_tolerance(acceptance):
        message = fail(grid, *line, "--method", "ldliqr2", status=3)
    report = strict_json(tmp_path / "r.json")
    assert listing(tmp_path) == ["a.npz", "r.json"]
    assert report["failed"] is True
    assert report["failure"] in message
    assert f"its residual is {report['residual']:.1e}" in message
    assert report["iterations"] == len(report["steps"]) > 0
    assert len(report["ranks"]) == grid.size

    succeed(grid, *line)
    assert "failed" not in strict_json(tmp_path / "r.json")
    assert "W" in datasets(tmp_path / "o.h5")
    on_root(grid, (tmp_path / "o.h5").unlink)
    assert "exists already" in fail(grid, *line)


@pytest.mark.parametrize("solver", ["cholesky", "sign"])
def test_bse_reports_the_errors_of_its_pairs(grid, tmp_path, solver):
    source = saved(grid, tmp_path / "h.npz", **blocks())
    outputs = "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json", "--checkpoint", tmp_path / "c"
    with impossible_tolerance(checks):
        message = fail(grid, "bse", source, *outputs, "--solver", solver, status=3)
    report = strict_json(tmp_path / "r.json")
    assert (report["failed"], report["solver"], report["shape"]) == (True, solver, [20, 20])
    assert f"its residual is {report['residual']:.1e}" in message
    assert "o.h5" not in listing(tmp_path)
    succeed(grid, "bse", source, *outputs, "--solver", solver)


def test_the_exception_has_the_errors_that_an_unchecked_solve_reports(grid):
    a = DistMatrix.from_numpy(HARD, grid)
    with pytest.raises(VerificationError) as caught:
        distpolar.polar(a, SIGNATURE, method="ldl")
    unchecked = distpolar.polar(a, SIGNATURE, method="ldl", verify="none").report
    report = pickle.loads(pickle.dumps(caught.value)).report
    assert report.failure == str(caught.value)
    assert report.residual == pytest.approx(unchecked.residual)
    assert report.residual > report.tolerance == pytest.approx(unchecked.tolerance)
    assert len(json.loads(json.dumps(report.as_dict()))["steps"]) == unchecked.iterations


def test_a_failed_sign_function_is_told_from_failed_pairs(grid):
    a, b, _ = gallery.excitonic(10, grid=grid)
    with impossible_tolerance(acceptance), pytest.raises(VerificationError) as caught:
        bse.solve(a, b, solver="sign")
    report = caught.value.report
    assert report.residual is None
    assert 1e-30 < report.sign_residual < 100 * np.finfo(float).eps
