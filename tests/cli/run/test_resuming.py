"""Stopping and resuming, within pooled jobs."""

import resource
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from distpolar.cli.arguments import parse
from distpolar.cli.run.receipt import Receipt
from distpolar.cli.run.solver_run import SolverRun
from distpolar.errors import DistpolarError
from tests.cli.helpers import (
    blocks,
    call,
    datasets,
    example,
    fail,
    listing,
    on_root,
    saved,
    signalled,
    strict_json,
    succeed,
)
from tests.support.matrices import relative_error
from tests.support.references import hamiltonian, sign_by_eig

two = pytest.mark.grids((1, 2))


def command_for(grid, folder, given):
    source = saved(grid, folder / "a.npz", **given)
    return (
        "polar",
        source,
        "--out",
        folder / "o.h5",
        "--report",
        folder / "r.json",
        "--checkpoint",
        folder / "c",
    )


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize(
    ("kind", "dtype", "method", "number"),
    [
        ("blocks", "float64", "auto", signal.SIGTERM),
        ("blocks", "complex128", "cholesky", signal.SIGUSR1),
        ("example3", "complex64", "auto", signal.SIGUSR1),
        ("example1", "float64", "ldl", signal.SIGTERM),
    ],
)
def test_a_signal_to_one_rank_stops_all_and_another_layout_resumes(
    grid, tmp_path, kind, dtype, method, number
):
    given = blocks(7, dtype=dtype) if kind == "blocks" else example(kind, 11, dtype=dtype)
    command = *command_for(grid, tmp_path, given), "--method", method, "--checkpoint-interval", 1e6
    with signalled(grid, 2, number):
        assert f"{number.name} after step 2" in fail(grid, *command, "--block-size", 2, status=4)
    assert listing(tmp_path) == ["a.npz", "c"]
    out = succeed(grid, *command, "--block-size", 3, "--grid", "1x4")
    assert "step 3 " in out
    assert "] step 2 " not in out
    assert "saved" not in out
    assert strict_json(tmp_path / "r.json")["resumed_iterations"] == 2
    a = hamiltonian(*given.values()) if kind == "blocks" else given["A"]
    error = relative_error(datasets(tmp_path / "o.h5")["W"], sign_by_eig(a.astype(complex)))
    assert error < 1e4 * np.finfo(dtype).eps
    assert listing(tmp_path / "c") == ["receipt.json"]


@two
def test_the_checkpoint_of_another_run_is_refused_and_kept(grid, tmp_path):
    given = example(order=8)
    command = command_for(grid, tmp_path, given)
    with signalled(grid, 1):
        fail(grid, *command, status=4)
    kept = (tmp_path / "c" / "checkpoint.h5").read_bytes()
    for flags in (("--method", "ldl"), ("--bounds", "1,1e3"), ("--signature", "identity")):
        assert f"with a different {flags[0]}".replace("--sig", "sig") in fail(grid, *command, *flags)
    assert "different command" in fail(grid, "sign", *command[1:])
    changed = given["A"].copy()
    changed[7, 0] = np.nextafter(changed[7, 0], np.inf)
    saved(grid, command[1], **given | {"A": changed})
    assert "different input" in fail(grid, *command)
    assert (tmp_path / "c" / "checkpoint.h5").read_bytes() == kept

    moved = saved(grid, tmp_path / "moved.npy", np.asfortranarray(given["A"]))
    flags = "--signature", "half", "--verify", "full", "--max-iterations", 30
    assert "resuming after step 1" in succeed(grid, "polar", moved, *command[2:], *flags)


@two
def test_an_inner_product_resumes_on_the_same_layout_only(grid, tmp_path):
    given = example(order=8)
    product = saved(grid, tmp_path / "m.npy", np.diag(2 * given.pop("signature")))
    command = *command_for(grid, tmp_path, given), "--inner-product", product
    with signalled(grid, 1):
        fail(grid, *command, status=4)
    assert "grid or block size" in fail(grid, *command, "--block-size", 3)
    assert "resuming" in succeed(grid, *command)


@two
def test_a_finished_run_is_not_repeated_and_protects_other_files(grid, tmp_path):
    command = command_for(grid, tmp_path, blocks(4))
    succeed(grid, *command)
    assert "Nothing to do" in succeed(grid, *command, "--block-size", 2)
    assert "] step 1 " in succeed(grid, *command, "--overwrite")
    on_root(grid, (tmp_path / "r.json").unlink)
    assert "] step 1 " in succeed(grid, *command)
    assert "command line differed in --method" in fail(grid, *command, "--method", "cholesky")
    saved(grid, command[1], **blocks(4, seed=1))
    assert "content of the input files has changed" in fail(grid, *command)
    saved(grid, command[1], **blocks(4))
    on_root(grid, (tmp_path / "o.h5").write_text, "someone else's")
    assert (
        "exists already. An earlier run with this checkpoint folder wrote it, but it has been changed"
        in fail(grid, *command)
    )


@two
def test_a_run_that_ends_between_its_files_is_completed(grid, tmp_path):
    command = command_for(grid, tmp_path, blocks(4))

    def cut_short():
        with mock.patch("distpolar.cli.run.solver_run.report_text", side_effect=DistpolarError("cut short")):
            fail(grid, *command, status=1)
        assert listing(tmp_path) == ["a.npz", "c", "o.h5"]

    cut_short()
    out = succeed(grid, *command)
    assert "resuming" in out
    assert "] step" not in out

    on_root(grid, lambda: [(tmp_path / name).unlink() for name in ("o.h5", "r.json")])
    cut_short()
    succeed(grid, "sign", command[1], "--out", tmp_path / "o.h5", "--overwrite")
    assert "exists already" in fail(grid, *command)


@two
def test_writes_that_fail_leave_the_checkpoint_and_the_earlier_result(grid, tmp_path):
    command = *command_for(grid, tmp_path, example(order=40)), "--overwrite"
    succeed(grid, *command)
    with signalled(grid, 2):
        fail(grid, *command, status=4)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.h5")}
    earlier, progress = resource.getrlimit(resource.RLIMIT_FSIZE), SolverRun.progress

    def filling(solver_run, step):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, earlier[1]))
        progress(solver_run, step)

    try:
        with mock.patch.object(SolverRun, "progress", filling):
            status, _, err = call(grid, *command)
            with signalled(grid, 3):
                assert "checkpoint.h5: it cannot be written" in fail(grid, *command, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)
    warning, message = err.splitlines()
    assert status == 1
    assert "going on without a new checkpoint" in warning
    assert "o.h5: it cannot be written" in message
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.h5")} == before
    assert "resuming after step 2" in succeed(grid, *command)


@pytest.mark.grids((3, 1))
def test_a_checkpoint_of_format_version_1_still_resumes(grid, tmp_path):
    folder = Path(__file__).parents[1] / "version1"
    on_root(grid, shutil.copy, folder / "checkpoint.h5", tmp_path)
    out = succeed(grid, "polar", folder / "input.npz", "--checkpoint", tmp_path, "--out", tmp_path / "o.h5")
    assert "resuming after step 2" in out
    assert relative_error(datasets(tmp_path / "o.h5")["W"], datasets(folder / "result.h5")["W"]) < 1e-14


def test_a_receipt_of_the_first_release_still_names_its_command():
    request = (
        '{"blocks": false, "bounds": null, "checkpoint": "c", "column_inner_product": null, '
        '"column_signature": null, "command": "sign", "dry_run": false, "dtype": null, '
        '"inner_product": null, "input": "a.h5", "max_iterations": 100, "method": "auto", '
        '"module": "polar", "out": "w.h5", "pivoting": "tournament", "ranks": null, "report": null, '
        '"second": null, "signature": null, "size": null, "tau": null, "trace": null, '
        '"transposed": false, "triangle": null, "verify": "probe"}'
    )
    receipt, command = Receipt(request, "", {}, True), ["sign", "a.h5", "--out", "w.h5", "--checkpoint", "c"]
    assert receipt.changed_arguments(parse(command)) == []
    assert receipt.changed_arguments(parse([*command, "--transposed"])) == ["--transposed"]


@two
def test_a_step_that_outlasts_the_warning_is_reported_once(grid, tmp_path):
    with mock.patch.dict("os.environ", DISTPOLAR_WARNING_SECONDS="1e-6"):
        status, _, err = call(grid, *command_for(grid, tmp_path, blocks(4)))
    assert (status, err.count("may be killed before it can stop")) == (0, 1)


@two
@pytest.mark.parametrize("shared", ["--out", "--checkpoint"])
def test_a_second_job_is_refused_at_its_start(grid, tmp_path, shared):
    source, progress, second = saved(grid, tmp_path / "a.npz", **blocks(4)), SolverRun.progress, []
    first = {"--out": tmp_path / "o.h5", "--checkpoint": tmp_path / "c"}

    def starting_another(solver_run, step):
        if step.number == 2 and not second:
            second.append(None)
            second.append(call(grid, "sign", source, shared, first[shared], "--overwrite"))
        progress(solver_run, step)

    with mock.patch.object(SolverRun, "progress", starting_another):
        succeed(grid, "sign", source, *(word for pair in first.items() for word in pair))
    assert (second[1].status, "another job is using it" in second[1].err) == (2, True)
    assert "reading" not in second[1].out
    assert (listing(tmp_path), listing(tmp_path / "c")) == (["a.npz", "c", "o.h5"], ["receipt.json"])
