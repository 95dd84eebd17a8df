"""The memory check."""

import re
from unittest import mock

import numpy as np
import pytest

from distpolar.bse.solvers import eigenpairs
from distpolar.errors import ConvergenceError
from distpolar.planning.memory import BASE_BYTES
from distpolar.runtime.memory import MemoryBudget
from tests.cli.helpers import blocks, example, fail, listing, on_root, planned, saved, succeed

two = pytest.mark.grids((1, 2))


def free_memory(free_bytes):
    """Mock nodes of two ranks, each of which holds BASE_BYTES already."""
    budget = MemoryBudget(free_bytes, int(BASE_BYTES), 2)
    return mock.patch("distpolar.runtime.memory.memory_budget", return_value=budget)


@two
def test_a_refusal_says_how_many_nodes_would_do(grid, tmp_path):
    command = "polar", saved(grid, tmp_path / "a.npz", **example(order=16)), "--block-size", 4
    plan = planned(grid, *command, "--dry-run")
    with free_memory(plan.array_bytes(plan.required_copies / 2.5)):
        assert "3 nodes like this one, with 2 ranks each" in fail(grid, *command)
        succeed(grid, *command, "--no-memory-check")
    with free_memory(plan.array_bytes(plan.cases[0].copies)):
        assert "--method cholesky fits" in fail(grid, *command)
        succeed(grid, *command, "--method", "cholesky")
    with free_memory(plan.array_bytes(plan.required_copies)):
        succeed(grid, *command)
        assert "smaller --block-size" in fail(grid, *command, "--block-size", 5)
    with free_memory(0):
        assert "fewer ranks on each node" in fail(grid, *command)


@two
def test_blocks_are_refused_only_once_they_turn_out_indefinite(grid, tmp_path):
    a, b = blocks(8).values()
    command = "sign", saved(grid, tmp_path / "h.npz", A=a, B=b), "--block-size", 4
    plan = planned(grid, *command, "--dry-run")
    with free_memory(plan.array_bytes(plan.cases[0].copies)):
        succeed(grid, *command)
        saved(grid, tmp_path / "h.npz", A=a - np.diag([9] + [0] * 7), B=b)
        assert "not enough memory: the Hamiltonian is not definite" in fail(grid, *command)


@two
def test_a_dense_route_after_lobpcg_is_refused_only_once_it_is_needed(grid, tmp_path):
    source = saved(grid, tmp_path / "h.npz", **blocks(900, dtype="complex128"))
    plan = planned(grid, "bse", source, "--count", 1, "--dry-run")
    assert [case.solver for case in plan.cases if case.is_required] == ["lobpcg", None]
    with free_memory(plan.array_bytes(plan.required_copies)):
        succeed(grid, "bse", source, "--count", 1)
        with mock.patch.dict(
            eigenpairs.ROUTES, lobpcg=mock.Mock(side_effect=ConvergenceError("it is stuck"))
        ):
            assert "memory: lobpcg: it is stuck. For the solver sign" in fail(
                grid, "bse", source, "--count", 1
            )


@two
@pytest.mark.parametrize("command", ["polar", "sign --refine", "bse --refine", "bse --count 99", "spectrum"])
def test_a_huge_file_is_refused_with_the_figures_of_its_dry_run(grid, tmp_path, command):
    path, out = tmp_path / "huge.npy", tmp_path / ("o.csv" if command == "spectrum" else "o.h5")
    on_root(grid, lambda: np.lib.format.open_memmap(path, "w+", "f8", (300_000, 300_000)).flush())
    arguments = [*command.split(), path, "--out", out, "--checkpoint", tmp_path / "c"]
    if command == "spectrum":
        arguments += ["--dipoles", saved(grid, tmp_path / "d.npy", np.ones((3, 150_000)))]
    with free_memory(1e10):
        figures = re.search("memory +(.*nodes like this one.*)", succeed(grid, *arguments, "--dry-run"))[1]
        assert f"not enough memory: the job needs about {figures}." in fail(grid, *arguments)
    assert set(listing(tmp_path)) <= {"huge.npy", "d.npy"}
    on_root(grid, path.unlink)
