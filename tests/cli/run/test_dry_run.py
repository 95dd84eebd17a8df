"""The dry run, beside the real runs that it predicts."""

import re

import numpy as np
import pytest

from distpolar import gallery
from distpolar.choices import METHODS
from tests.cli.helpers import blocks, call, example, fail, saved, strict_json, succeed
from tests.support.matrices import gaussian, with_eigenvalues

one = pytest.mark.grids((1, 1))


def indefinite_blocks():
    a, b = blocks(6).values()
    return {"A": a - np.diag([9] + [0] * 5), "B": b}


# Each kind of input, the case of the dry run that it belongs to, and the commands that solve it.
KINDS = {
    "definite": (lambda: example(order=12), "ΣA is Hermitian and definite", "polar sign"),
    "indefinite": (
        lambda: {
            "A": np.diag([4, -3, 2, -1]) + 0.1 * np.eye(4, k=2) - 0.1 * np.eye(4, k=-2),
            "signature": [1, 1, -1, -1],
        },
        "ΣA is Hermitian and indefinite",
        "polar sign",
    ),
    "unstructured": (lambda: example("example2", 12), "ΣA is not Hermitian", "polar"),
    "tall": (
        lambda: {
            "A": (5 * np.eye(9, 5) + 0.3 * gaussian((9, 5))) * np.logspace(0, 2, 5),
            "signature": np.repeat([1, -1], [6, 3]),
        },
        "A has full rank",
        "polar",
    ),
    "standard definite": (
        lambda: {"A": with_eigenvalues([1, 2, 9])},
        "A is Hermitian and definite",
        "polar sign",
    ),
    "standard indefinite": (
        lambda: {"A": with_eigenvalues((-4.0) ** np.arange(9))},
        "A is Hermitian and indefinite",
        "polar sign",
    ),
    "standard": (lambda: {"A": gallery.general(12, 1e3).a}, "A is not Hermitian", "polar"),
    "standard tall": (lambda: {"A": gaussian((12, 7)) * np.logspace(0, 3, 7)}, "A has full rank", "polar"),
    "singular": (lambda: {"A": gaussian((8, 8)) * (np.arange(8) > 0)}, "A is singular", "polar"),
    "real blocks": (lambda: blocks(6), "ΣH is Hermitian and definite", "polar sign bse"),
    "complex blocks": (
        lambda: blocks(6, dtype="complex128"),
        "ΣH is Hermitian and definite",
        "polar sign bse",
    ),
    "indefinite blocks": (indefinite_blocks, "ΣH is Hermitian and indefinite", "polar sign"),
}


def predicted(plan, condition):
    """The rows that a dry run prints under one condition."""
    (section,) = [
        s for s in re.split("^If ", plan, flags=re.M)[1:] if re.search(f"(^|if ){condition}[,:]", s)
    ]
    return dict(re.findall(r"^  (\w+) +(.*)", section, re.M))


@one
@pytest.mark.parametrize("kind", KINDS)
def test_the_dry_run_names_the_route_of_the_real_run(grid, tmp_path, kind):
    make, condition, commands = KINDS[kind]
    source, path = saved(grid, tmp_path / "a.npz", **make()), tmp_path / "r.json"
    for command in commands.split():
        # Newton's methods apply to a singular matrix, but may break down on it.
        for method in ("auto", "qr", "cholesky", "zolotarev") if kind == "singular" else METHODS:
            arguments = command, source, "--method", method
            route = predicted(succeed(grid, *arguments, "--dry-run"), condition)["route"]
            real = call(grid, *arguments, "--report", path, "--overwrite")
            if route.startswith("none"):
                assert (real.status, f"the method {method} needs" in real.err) == (2, True), arguments
                continue
            assert real.status == 0, (arguments, real.err)
            report, (structure, steps) = strict_json(path), route.split("; steps: ")
            taken = list(dict.fromkeys(step["kind"] for step in report["steps"])) or ["none"]
            assert report["structure"] == structure, arguments
            # A well-conditioned matrix skips the first of two kinds of step.
            assert taken == steps.split(", then ")[-len(taken) :], arguments
            assert method != "auto" or taken == steps.split(", then "), arguments


@one
def test_a_size_alone_leaves_the_signature_open(grid):
    plan = succeed(grid, "sign", "--dry-run", "--size", 100)
    indefinite = "pseudosymmetric; steps: newton-suboptimal"
    assert predicted(plan, "Σ ≠ I and ΣA is Hermitian and indefinite")["route"] == indefinite
    assert predicted(plan, "Σ = I and A is Hermitian and definite")["route"] == "definite; steps: none"
    plan = succeed(grid, "sign", "--dry-run", "--size", 100, "--signature", "half")
    assert (plan.count("If "), predicted(plan, "ΣA is Hermitian and indefinite")["route"]) == (2, indefinite)
    assert "needs a square matrix" in succeed(grid, "sign", "--dry-run", "--size", "9x5")


@pytest.mark.grids((1, 2))
@pytest.mark.parametrize(
    ("kind", "condition", "command"),
    [
        ("example1", "ΣA is Hermitian and indefinite", "sign"),
        ("general", "A is not Hermitian", "polar"),
        ("excitonic", "ΣH is Hermitian and definite", "bse"),
        ("excitonic", "ΣH is Hermitian and definite", "bse --lapack-cutoff 150"),
        ("excitonic", "ΣH is Hermitian and definite", "bse --solver sign --count 99"),
        ("excitonic", "ΣH is Hermitian and definite", "bse --solver lobpcg --count 9"),
    ],
)
def test_predicted_flops_follow_the_route(grid, tmp_path, kind, condition, command):
    succeed(grid, "generate", kind, "--size", 512, "--out", tmp_path / "a.h5")
    arguments = *command.split(), tmp_path / "a.h5"
    succeed(grid, *arguments, "--report", tmp_path / "r.json")
    report = strict_json(tmp_path / "r.json")
    plan = succeed(grid, *arguments, "--dry-run", "--bounds", "{},{}".format(*report["bounds"]))
    assert predicted(plan, condition).get("solver") == report.get("solver")
    flops = float(predicted(plan, condition)["flops"].split()[0])
    assert 0.6 < flops / sum(rank["flops"] for rank in report["ranks"]) < 1.3


@one
def test_the_plan_for_a_size(grid):
    plan = (
        "polar",
        "--dry-run",
        "--size",
        102400,
        "--ranks",
        1600,
        "--block-size",
        256,
        "--method",
        "cholesky",
    )
    out = succeed(grid, *plan, "--dtype", "complex128")
    assert all(words in out for words in ("prediction", "40 × 40", "MB per rank"))
    assert "needs 4 ranks, not 1600" in fail(grid, *plan, "--grid", "2x2")
    for method in METHODS:
        for size in (["50"], ["50", "--blocks"], ["50x20"]):
            assert call(grid, "polar", "--dry-run", "--method", method, "--size", *size).status == 0


@one
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("method", ["auto", "cholesky", "ldl"])
def test_predicted_flops_are_near_the_counted_ones(grid, tmp_path, method, paired):
    source = saved(grid, tmp_path / "a.npz", **(blocks(192) if paired else example(order=384)))
    command = "polar", source, "--method", method, "--bounds", "0.1,1e3"
    succeed(grid, *command, "--report", tmp_path / "r.json")
    predicted = float(re.search(r"flops\D+(\S+) in", succeed(grid, *command, "--dry-run"))[1])
    assert 0.6 < predicted / strict_json(tmp_path / "r.json")["ranks"][0]["flops"] < 1.3


@one
def test_the_plan_for_excitations_gives_each_route_that_may_follow(grid):
    size = "bse", "--dry-run", "--size", 50000, "--ranks", 64
    plan = succeed(grid, *size, "--count", 20)
    assert predicted(plan, "ΣH is Hermitian and definite")["solver"] == "lobpcg"
    assert predicted(plan, "LOBPCG does not converge")["solver"] == "cholesky"
    assert predicted(plan, "an energy is below ‖H‖₂ / 100")["solver"] == "sign"
    assert "with 500 excitations below the energy" in succeed(grid, *size, "--below", 0.3)
    plan = succeed(grid, *size, "--dtype", "complex128")
    assert predicted(plan, "ΣH is Hermitian and definite")["solver"] == "sign"
    assert predicted(plan, "ELPA can be loaded")["solver"] == "cholesky"
    assert predicted(plan, "the sign function fails")["solver"] == "cholesky"


@pytest.mark.grids((1, 1))
def test_the_nodes_of_a_dry_run_hold_all_of_its_ranks(grid):
    text = succeed(grid, "polar", "--dry-run", "--size", 2000, "--ranks", 1024)
    nodes, ranks = map(int, re.search(r"(\d+) nodes? like this one, with (\d+) ranks? each", text).groups())
    assert (nodes - 1) * ranks < 1024 <= nodes * ranks
