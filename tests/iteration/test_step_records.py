"""The weights and the defects that each step of a report gives."""

import numpy as np
import pytest

import distpolar
from distpolar import gallery
from distpolar.choices import METHODS
from tests.cli.helpers import call, example, saved, signalled, strict_json, succeed


def applied(weights, x):
    """The scalar function that a step's weights describe."""
    if "alpha" in weights:
        return weights["alpha"] * x + weights["beta"] / x
    if "a" in weights:
        return x * (weights["a"] + weights["b"] * x**2) / (1 + weights["c"] * x**2)
    terms = [weights[f"w{j}"] * x / (1 + weights[f"c{j}"] * x**2) for j in range(1, len(weights) // 2 + 1)]
    return weights["w0"] * x + sum(terms)


@pytest.mark.parametrize("method", METHODS)
def test_the_weights_retrace_the_defects(method):
    """The steps act on each entry of a diagonal matrix, and those are its eigenvalues."""
    x = np.geomspace(1e-6, 1, 200)
    signs = None if method == "qr" else distpolar.signature(100, 100)
    a = np.diag(x if signs is None else signs * x)[:: -1 if signs is None else 1]
    steps = distpolar.polar(a, signs, method, bounds=(1e-6, 1), defects=True).report.steps
    assert len(steps) >= 2
    for step in steps:
        x = applied(step.weights, x)
        assert step.defect == pytest.approx(np.linalg.norm(x**2 - 1), rel=0.5, abs=1e-12)
    assert abs(x - 1).max() < 1e-13


@pytest.mark.parametrize("kind", ["example1", "example3", "general"])
@pytest.mark.parametrize("method", ["auto", "graph", "zolotarev"])
def test_asking_for_defects_changes_no_result(kind, method):
    a, sigma = getattr(gallery, kind)(40, 1e6)
    method = "lagrangian" if (kind, method) == ("example1", "zolotarev") else method
    plain, with_defects = (distpolar.polar(a, sigma, method, defects=asked) for asked in (False, True))
    assert np.array_equal(plain.w, with_defects.w)
    assert plain.report.steps[0].defect is None
    assert all(step.defect > 0 for step in with_defects.report.steps)


@pytest.mark.grids((1, 2))
def test_a_resumed_run_reports_the_weights_of_all_steps(grid, tmp_path):
    path = saved(grid, tmp_path / "a.npz", **example())
    outputs = "--checkpoint", tmp_path / "c", "--report", tmp_path / "r.json"
    command = "polar", path, "--method", "ldl", "--defects", *outputs
    with signalled(grid, step=2):
        assert call(grid, *command).status == 4
    succeed(grid, *command)
    steps = strict_json(tmp_path / "r.json")["steps"]
    assert all(step["defect"] > 0 for step in steps)
    assert steps[0]["weights"]["c"] > 1000
    assert steps[-1]["weights"] == pytest.approx({"a": 3, "b": 1, "c": 3}, rel=1e-2)
