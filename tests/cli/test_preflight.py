"""The memory check and the dry run."""

import re
from unittest import mock

import numpy as np
import pytest

from distpolar.cli import needs
from distpolar.cli.flags import METHODS, Options
from distpolar.runtime.memory import Room
from tests.cli.helpers import blocks, call, example, fail, listing, on_root, saved, strict_json, succeed

two = pytest.mark.grids((1, 2))


def room_for(extra_bytes):
    """Nodes of two ranks that already hold their base."""
    room = Room(needs.BASE_BYTES + extra_bytes, int(needs.BASE_BYTES), 2)
    return mock.patch("distpolar.runtime.memory.room", return_value=room)


@two
def test_a_refusal_says_how_many_nodes_would_do(grid, tmp_path):
    given = example(order=16)
    command = "polar", saved(grid, tmp_path / "a.npz", **given), "--block-size", 4
    share = given["A"].nbytes / 2
    with room_for(needs.SHARES["general"] * share / 2.5):
        assert "3 nodes like this one, with 2 ranks each" in fail(grid, *command)
        succeed(grid, *command, "--no-memory-check")
    with room_for(needs.SHARES["definite"] * share):
        assert "--method cholesky fits" in fail(grid, *command)
        succeed(grid, *command, "--method", "cholesky")
    with room_for(needs.SHARES["general"] * share):
        succeed(grid, *command)
        assert "smaller --block-size" in fail(grid, *command, "--block-size", 16)
    with room_for(-1):
        assert "fewer ranks on each node" in fail(grid, *command)


@two
def test_blocks_are_refused_only_once_they_turn_out_indefinite(grid, tmp_path):
    a, b = blocks(8).values()
    with room_for(needs.SHARES["blocks"] * 4 * a.nbytes / 2):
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


@pytest.mark.grids((1, 1))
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
    per_rank = needs.BASE_BYTES + needs.SHARES["definite"] * 16 * 2560**2
    assert all(words in out for words in ("prediction", "40 × 40", f"{per_rank / 1e6:.0f} MB per rank"))
    assert "needs 4 ranks, not 1600" in fail(grid, *plan, "--grid", "2x2")
    for method in METHODS:
        for size in (["50"], ["50", "--blocks"], ["50x20"]):
            assert call(grid, "polar", "--dry-run", "--method", method, "--size", *size).status == 0


@pytest.mark.grids((1, 1))
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("method", ["auto", "cholesky", "ldl"])
def test_predicted_flops_are_near_the_counted_ones(grid, tmp_path, method, paired):
    source = saved(grid, tmp_path / "a.npz", **(blocks(192) if paired else example(order=384)))
    command = "polar", source, "--method", method, "--bounds", "0.1,1e3"
    succeed(grid, *command, "--report", tmp_path / "r.json")
    predicted = float(re.search(r"flops\D+(\S+) in", succeed(grid, *command, "--dry-run"))[1])
    assert 0.6 < predicted / strict_json(tmp_path / "r.json")["ranks"][0]["flops"] < 1.3


def test_the_largest_share_counts_ragged_blocks():
    load = needs.Workload((10, 7), np.dtype("f8"), False, needs.routes_of(Options.method, (10, 7), False))
    assert load.routes == ("general",)
    assert load.bytes_per_rank("general", (2, 2), 3) == pytest.approx(needs.SHARES["general"] * 8 * 6 * 4)
