"""Stopping `bse` and `spectrum` in each of their stages, and resuming."""

import re
import shutil
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from distpolar import gallery
from distpolar.cli.console import Console
from distpolar.runtime.signals import StopRequest
from tests.bse.references import energies_of, with_a_hidden_state_and_a_core_level
from tests.cli.helpers import call, datasets, fail, listing, on_root, saved, strict_json, succeed
from tests.support.matrices import relative_error

pytestmark = pytest.mark.grids((1, 2))


@contextmanager
def signalled_at(grid, pattern, number=signal.SIGUSR1, after=""):
    """Only the last rank gets the signal, when it shows a line of progress that matches.

    Lines before the first that starts with `after` do not count.
    """
    activity = Console.activity
    lines = []

    def interrupting(console, text):
        activity(console, text)
        lines.append(text)
        is_armed = any(line.startswith(after) for line in lines)
        if is_armed and re.match(pattern, text) and grid.rank == grid.size - 1:
            signal.raise_signal(number)

    with mock.patch.object(Console, "activity", interrupting):
        yield


def stored(grid, folder, n, dtype="float64"):
    a, b, d = gallery.excitonic(n, dtype=dtype)
    return saved(grid, folder / "in.npz", A=a, B=b, dipole=d), a, b


SPLIT, LOBPCG = "--lapack-cutoff 11", "--solver lobpcg --count 2"
BELOW = "--solver lobpcg --below 0.33"


@pytest.mark.parametrize(
    ("dtype", "flags", "stage", "kept", "not_repeated"),
    [
        ("float64", "", "reduction", "the reduction", "reduction"),
        ("complex128", "", "reduction", "the reduction", "sign function"),
        ("complex128", "--solver cholesky", "reduction", "the reduction", "reduction"),
        ("complex128", "--solver cholesky", "LAPACK", "the eigenpairs", "LAPACK"),
        ("complex128", SPLIT, "tridiagonal form: column 32", "column 32 of the tridiagonal form", "tri.* 32"),
        ("float64", SPLIT, "tridiagonal form: column 89", "column 89 of the tridiagonal form", "tridiagonal"),
        ("float64", SPLIT, "divide-and-conquer", "the eigenpairs", "divide"),
        ("complex128", "--count 9 --save-reduced", "vectors and checks", "the excitations", "eigenpairs"),
        ("float64", "--count 5", "certificate", "the excitations", "certificate"),
        ("float64", LOBPCG, "LOBPCG step 2", "LOBPCG step 2", "LOBPCG step [12]:"),
        ("complex128", BELOW, "eigenpairs", "LOBPCG step 1", "LOBPCG step 1:"),
        ("complex128", LOBPCG, "certificate", "the excitations", "certificate"),
        ("float64", BELOW, "vectors and checks", "the excitations", "eigenpairs"),
        ("complex128", "", "Tamm", "the eigenpairs", "LAPACK"),
        ("float64", LOBPCG, "Tamm", "LOBPCG step 1", "certificate"),
    ],
)
def test_a_signal_stops_each_stage_and_loses_no_other(
    grid, tmp_path, dtype, flags, stage, kept, not_repeated
):
    source, a, b = stored(grid, tmp_path, 90 if flags in (SPLIT, LOBPCG, BELOW) else 30, dtype)
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    command = "bse", source, *flags.split(), *["--tamm-dancoff"] * (stage == "Tamm"), *files
    number = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)[len(stage) % 3]
    with signalled_at(grid, stage, number):
        assert f"{number.name} after {kept}, which" in fail(grid, *command, "--block-size", 8, status=4)
    assert listing(tmp_path) == ["c", "in.npz"]
    out = succeed(grid, *command, "--block-size", 7, "--grid", "2x1")
    assert f"resuming after {kept}" in out
    assert not re.search(rf"s\] {not_repeated}", out, re.MULTILINE)
    result, report = datasets(tmp_path / "o.h5"), strict_json(tmp_path / "r.json")
    assert relative_error(result["energies"], energies_of(a, b)[: report["count"]]) < 1e-13
    assert report["resumed_iterations"] == report["iterations"] == len(report["steps"])
    if stage == "Tamm":
        assert (
            relative_error(result["tamm_dancoff_energies"], np.linalg.eigvalsh(a)[: report["count"]]) < 1e-13
        )
    succeed(grid, "verify", tmp_path / "o.h5")
    assert listing(tmp_path / "c") == ["receipt.json"]


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("change", ["shift", "zero mode"])
def test_lobpcg_resumes_on_a_changed_problem(grid, tmp_path, change):
    a, _, _ = gallery.excitonic(120)
    lowest = np.linalg.eigvalsh(a)[0]
    a = a - (lowest + 0.1 if change == "shift" else lowest) * np.eye(120)
    flags = ["--allow-negative"] if change == "shift" else ["--tamm-dancoff"]
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    command = (
        "bse",
        saved(grid, tmp_path / "in.npz", A=a),
        "--solver",
        "lobpcg",
        "--count",
        10,
        *flags,
        *files,
    )
    # The search on H as it is ends at the zero mode, and the test of stability follows.
    with signalled_at(grid, "LOBPCG step 2", after="" if change == "shift" else "test of stability"):
        assert "stopped by SIGUSR1 after LOBPCG step 2" in call(grid, *command).err
    status, out, err = call(grid, *command)
    assert status == 0, err
    assert "resuming after LOBPCG step 2" in out
    assert datasets(tmp_path / "o.h5")["energies"] == pytest.approx(np.linalg.eigvalsh(a)[:10], abs=1e-13)


def test_another_count_reuses_the_reduction_only(grid, tmp_path):
    source, a, b = stored(grid, tmp_path, 20)
    command = "bse", source, "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    with signalled_at(grid, "LAPACK"):
        fail(grid, *command, "--count", 3, status=4)
    assert re.findall("resuming after (.*) from", succeed(grid, *command, "--count", 5)) == ["the reduction"]
    assert relative_error(datasets(tmp_path / "o.h5")["energies"], energies_of(a, b)[:5]) < 1e-13


def test_a_released_checkpoint_of_real_blocks_resumes_on_the_sign_route(grid, tmp_path):
    folder = Path(__file__).parents[1] / "version1"
    on_root(grid, shutil.copy, folder / "bse-checkpoint.h5", tmp_path / "checkpoint.h5")
    out = succeed(grid, "bse", folder / "bse-input.npz", "--checkpoint", tmp_path, "--out", tmp_path / "o.h5")
    assert "resuming after step 2" in out
    assert re.search(r"solver +sign", out)
    a, b = (np.load(folder / "bse-input.npz")[name] for name in "AB")
    assert relative_error(datasets(tmp_path / "o.h5")["energies"], energies_of(a, b)) < 1e-13


RELEASED_STAGES = Path(__file__).parents[1] / "version1/stages"


@pytest.mark.parametrize(
    ("sample", "source", "flags", "resumed"),
    [
        ("davidson", "blocks", "--count 2 --solver davidson", "Davidson iteration 2"),
        ("davidson", "blocks", "--count 2", "Davidson iteration 2"),
        (
            "davidson-tamm-dancoff",
            "blocks",
            "--count 2 --solver davidson --tamm-dancoff",
            "Davidson iteration 1",
        ),
        ("eigenpairs", "blocks", "--count 2 --solver sign", "the eigenpairs"),
        ("split", "blocks", "--count 5 --solver sign --lapack-cutoff 20", "the first split"),
        ("zero-modes", "ring", "--count 3 --solver sign", "step 1"),
    ],
)
def test_the_stages_of_an_earlier_release_resume(grid, tmp_path, sample, source, flags, resumed):
    on_root(grid, shutil.copytree, RELEASED_STAGES / sample, tmp_path / "c")
    source, files = (
        RELEASED_STAGES / f"{source}.npz",
        ("--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"),
    )
    status, out, _ = call(grid, "bse", source, *flags.split(), *files)
    assert (status, f"resuming after {resumed}" in out) == (0, True)
    a, b = (np.load(source)[name] for name in "AB")
    energies = datasets(tmp_path / "o.h5")["energies"]
    expected = energies_of(a, b)[: int(flags.split()[1])]
    assert relative_error(energies[1:], expected[1:]) < 500 * np.finfo(a.dtype).eps


@pytest.mark.parametrize(
    ("sample", "flags"),
    [
        ("lanczos", "--broadening 0.05"),
        ("lanczos-inverse", "--broadening 0.005 --window 0.2,0.3 --tolerance 1e-6"),
    ],
)
def test_the_lanczos_steps_of_an_earlier_release_resume(grid, tmp_path, sample, flags):
    on_root(grid, shutil.copytree, RELEASED_STAGES / sample, tmp_path / "c")
    command = "spectrum", RELEASED_STAGES / "blocks.npz", *flags.split(), "--out"
    succeed(grid, *command, tmp_path / "whole.csv")
    assert "resuming after Lanczos step 32" in succeed(
        grid, *command, tmp_path / "s.csv", "--checkpoint", tmp_path / "c"
    )
    whole, resumed = (
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("whole.csv", "s.csv")
    )
    assert abs(whole - resumed).max() < 2e-3 * whole[:, 1].max()


def test_excitations_that_an_earlier_release_certified_wrongly_are_not_resumed(grid, tmp_path):
    a, b = with_a_hidden_state_and_a_core_level()
    on_root(grid, shutil.copytree, RELEASED_STAGES / "missing-state", tmp_path / "c")
    files = "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    out = succeed(grid, "bse", saved(grid, tmp_path / "in.npz", A=a, B=b), "--count", 3, *files)
    assert "resuming after the excitations" in out
    assert datasets(tmp_path / "o.h5")["energies"] == pytest.approx([0.28, 0.3, 0.3017745], rel=1e-5)


def test_a_solve_that_went_on_in_double_precision_resumes_there(grid, tmp_path):
    source, out = RELEASED_STAGES / "ring.npz", tmp_path / "o.h5"
    command = "bse", source, "--count", 3, "--solver", "sign", "--checkpoint", tmp_path / "c", "--out", out
    with signalled_at(grid, "reduction"):
        assert call(grid, *command).status == 4
    assert "resuming after the reduction" in call(grid, *command).out
    assert datasets(out)["energies"][1:] == pytest.approx(
        energies_of(*np.load(source).values())[1:3], rel=1e-6
    )


@pytest.mark.parametrize("stage", ["testing", "Tamm"])
def test_a_spectrum_resumes(grid, tmp_path, stage):
    command = "spectrum", stored(grid, tmp_path, 60, "complex128")[0], "--broadening", 0.1, "--tamm-dancoff"
    succeed(grid, *command, "--out", tmp_path / "whole.csv")
    command += "--out", tmp_path / "s.csv", "--checkpoint", tmp_path / "c"
    with signalled_at(grid, stage):
        assert "after Lanczos step 32" in fail(grid, *command, status=4)
    out = succeed(grid, *command, "--block-size", 7)
    assert "resuming after Lanczos step 32" in out
    whole, resumed = (
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("whole.csv", "s.csv")
    )
    assert abs(whole - resumed).max() < 2e-3 * whole[:, 1].max()
    assert "Nothing to do" in succeed(grid, *command)


def test_a_second_ctrl_c_ends_the_run_at_once():
    stop = StopRequest()
    with mock.patch.object(time, "monotonic", side_effect=[5.0, 5.0, 5.1, 7.0]):
        for _ in range(2):
            stop._record(signal.SIGINT, None)
        assert stop.received == signal.SIGINT
        with pytest.raises(KeyboardInterrupt):
            stop._record(signal.SIGINT, None)
