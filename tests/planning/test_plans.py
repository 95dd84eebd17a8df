"""Plans, beside the runs that follow them. `scaling/peak_memory.py` compares them at large orders."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest

from distpolar.bse.policy.plans import plan_excitations
from distpolar.bse.policy.request import Request
from distpolar.eigen.cutoff import SMALL_ORDER
from distpolar.planning.memory import largest_local_bytes
from distpolar.planning.plan import Resources
from distpolar.planning.workload import Workload
from distpolar.runtime.memory import MemoryBudget
from tests.cli.helpers import planned, strict_json, succeed
from tests.support.matrices import DTYPES

RUNS = [
    "example3 sign",
    "example3 sign --refine",
    *(f"example3 polar --method {method}" for method in ("cholesky", "lagrangian", "zolotarev")),
    "example1 sign",
    *(f"example2 polar --method {method}" for method in ("auto", "lu", "ldl", "ldliqr2", "graph")),
    "example2 polar --method hyperbolic-qr --no-verify",
    *(f"general polar --method {method}" for method in ("auto", "qr", "newton-determinantal", "zolotarev")),
    "general polar --side left",
    "excitonic polar",
    "excitonic sign --method ldl",
    *(f"excitonic bse --solver {solver}" for solver in ("auto", "sign", "cholesky", "lobpcg --count 4")),
    "excitonic bse --lapack-cutoff 20 --tamm-dancoff",
    "excitonic bse --below 0.4",
    "excitonic bse --refine --save-reduced",
    "excitonic spectrum --broadening 0.1",
]
RUNS_IN_ONE_DTYPE = [(run, DTYPES[k % 4]) for k, run in enumerate(RUNS)]


def command_of(grid, folder, run, dtype, order):
    kind, command, *flags = run.split()
    size = ["--size", order // 2] if kind == "excitonic" else ["--size", order, "--condition", 30]
    succeed(grid, "generate", kind, *size, "--dtype", dtype, "--out", folder / "a.h5")
    out = folder / ("o.csv" if command == "spectrum" else "o.h5")
    return command, folder / "a.h5", *flags, "--out", out, "--report", folder / "r.json"


def case_taken(plan, report):
    cases = [case for case in plan.cases if case.structure == report.get("structure")]
    return next(case for case in cases if report.get("solver") in (None, case.solver))


def test_the_largest_local_array_counts_ragged_blocks():
    assert largest_local_bytes(Workload((10, 7), np.dtype("f8")), (2, 2), 3) == pytest.approx(8 * 6 * 4)


@pytest.mark.slow(keep=[f"{run}-{dtype}" for run, dtype in RUNS_IN_ONE_DTYPE])
@pytest.mark.grids((1, 2))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("run", RUNS)
def test_the_dry_run_has_the_plan_that_the_real_run_follows(grid, tmp_path, run, dtype):
    command = command_of(grid, tmp_path, run, dtype, 48)
    with mock.patch("distpolar.runtime.memory.memory_budget", return_value=MemoryBudget(1e9, 10**8, 2)):
        dry, real = planned(grid, *command, "--dry-run"), planned(grid, *command)
    if "--below" not in run:
        assert dry == real
    report = strict_json(tmp_path / "r.json")
    case = case_taken(dry, report)
    assert (tuple(report["grid"]), report["block_size"]) == (dry.resources.grid_shape, dry.block_size)
    assert {step["kind"] for step in report.get("steps", ())} <= set(
        case.variant.steps if case.variant else ()
    )
    if "solver" in report:
        assert case == dry.cases[0]
        assert report["lapack_cutoff"] == dry.engine.cutoff
        assert report["eigensolver"] == (None if case.solver == "lobpcg" else dry.engine.name)


@pytest.mark.grids((1, 2))
@pytest.mark.parametrize(("run", "dtype"), RUNS_IN_ONE_DTYPE)
@pytest.mark.slow(
    keep=["example3 sign-", "general polar --method auto", "bse --solver", "bse --below", "spectrum"]
)
def test_the_plan_has_room_for_the_arrays_that_a_run_allocates(grid, tmp_path, run, dtype):
    command = command_of(grid, tmp_path, run, dtype, 640)
    tracemalloc.start()
    try:
        plan = planned(grid, *command)
        peak = grid.everyone.max(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    case = case_taken(plan, strict_json(tmp_path / "r.json"))
    assert 1 <= plan.array_bytes(max(case.copies, case.most_copies)) / peak < 3


def test_lapack_takes_only_what_the_job_leaves_free():
    load = Workload((3000, 3000), np.dtype(float), blocks=True)

    def plan(free_bytes):
        resources = Resources((2, 2), None, MemoryBudget(free_bytes, 0, 4), 4, True, None)
        return plan_excitations(load, resources, Request(eigensolver="builtin"))

    assert plan(1e8).engine.cutoff == SMALL_ORDER
    least = next(free for free in np.arange(1e8, 1e9, 1e7) if plan(free).engine.cutoff >= 3000)
    case = plan(least).cases[0]
    on_the_node = plan(least).array_bytes(case.most_copies) + 3 * plan(least).array_bytes(1.5)
    assert on_the_node < 4 * least < 1.3 * on_the_node
