"""The memory check."""

from unittest import mock

import numpy as np
import pytest

from distpolar.planning.memory import BASE_BYTES, COPIES
from distpolar.runtime.memory import MemoryBudget
from tests.cli.helpers import blocks, example, fail, listing, on_root, saved, succeed

two = pytest.mark.grids((1, 2))


def free_memory(extra_bytes):
    """Mock nodes of two ranks, each of which holds BASE_BYTES already and has `extra_bytes` free."""
    budget = MemoryBudget(BASE_BYTES + extra_bytes, int(BASE_BYTES), 2)
    return mock.patch("distpolar.runtime.memory.memory_budget", return_value=budget)


@two
def test_a_refusal_says_how_many_nodes_would_do(grid, tmp_path):
    given = example(order=16)
    command = "polar", saved(grid, tmp_path / "a.npz", **given), "--block-size", 4
    local_bytes = given["A"].nbytes / 2
    with free_memory(COPIES["general"] * local_bytes / 2.5):
        assert "3 nodes like this one, with 2 ranks each" in fail(grid, *command)
        succeed(grid, *command, "--no-memory-check")
    with free_memory(COPIES["definite"] * local_bytes):
        assert "--method cholesky fits" in fail(grid, *command)
        succeed(grid, *command, "--method", "cholesky")
    with free_memory(COPIES["general"] * local_bytes):
        succeed(grid, *command)
        assert "smaller --block-size" in fail(grid, *command, "--block-size", 16)
    with free_memory(-1):
        assert "fewer ranks on each node" in fail(grid, *command)


@two
def test_blocks_are_refused_only_once_they_turn_out_indefinite(grid, tmp_path):
    a, b = blocks(8).values()
    with free_memory(COPIES["blocks"] * 4 * a.nbytes / 2):
        succeed(grid, "sign", saved(grid, tmp_path / "h.npz", A=a, B=b), "--block-size", 4)
        saved(grid, tmp_path / "h.npz", A=a - np.diag([9] + [0] * 7), B=b)
        message = fail(grid, "sign", tmp_path / "h.npz", "--block-size", 4)
    assert "not enough memory: the Hamiltonian is not definite" in message


@two
def test_a_huge_file_is_refused_or_planned_without_being_read(grid, tmp_path):
    path = tmp_path / "huge.npy"
    on_root(grid, lambda: np.lib.format.open_memmap(path, "w+", "f8", (300_000, 300_000)).flush())
    assert "not enough memory" in fail(grid, "polar", path)
    out = succeed(grid, "sign", path, "--dry-run", "--out", tmp_path / "o.h5", "--checkpoint", tmp_path / "c")
    assert "720 GB for --out" in out
    assert listing(tmp_path) == ["huge.npy"]
    on_root(grid, path.unlink)
