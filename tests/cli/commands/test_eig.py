"""The command `eig`, with dry runs, checkpoints and `verify`."""

import h5py
import numpy as np
import pytest

from distpolar import gallery
from tests.bse.references import energies_of
from tests.bse.test_eig import scattered
from tests.cli.helpers import alter, call, datasets, fail, listing, planned, saved, strict_json, succeed
from tests.cli.run.stopping import stopped_at_every_save, watched_saves
from tests.support.matrices import DTYPES, eps

two = pytest.mark.grids((1, 2))


def problem(grid, folder, dtype="complex128", split=0.0):
    a, signs = scattered(30, 22, dtype)
    a += split * np.eye(52, dtype=dtype)
    return saved(grid, folder / "a.npz", A=a, signature=signs), a, signs


def assert_right(path, a):
    result = datasets(path)
    limit = 300 * eps(a.dtype) * np.linalg.norm(a, 2)
    assert abs(result["values"] - np.sort(np.linalg.eigvals(a.astype(complex)).real)).max() < limit
    assert abs(a @ result["V"] - result["V"] * result["values"]).max() < limit


@pytest.mark.grids((1, 1), (2, 2), (3, 1))
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_result_is_written_and_verified(grid, tmp_path, dtype):
    path, a, _ = problem(grid, tmp_path, dtype, split=7)
    out = tmp_path / "o.h5"
    text = succeed(grid, "eig", path, "--split", 7, "--out", out, "--report", tmp_path / "r.json")
    assert "below the split  22, from" in text
    assert_right(out, a)
    assert strict_json(tmp_path / "r.json")["split"] == 7
    with h5py.File(out, locking=False) as file:
        assert file.attrs["format_version"] == 1
    assert "all 52, each on its side of the split 7" in succeed(grid, "verify", out)


@two
@pytest.mark.parametrize("name", ["values", "V"])
def test_verify_finds_a_repeated_pair(grid, tmp_path, name):
    path, _, _ = problem(grid, tmp_path)
    succeed(grid, "eig", path, "--out", tmp_path / "o.h5")
    order = np.r_[0, 0, 2:52]
    alter(grid, tmp_path / "o.h5", "values", lambda values: values[order])
    if name == "V":
        alter(grid, tmp_path / "o.h5", "V", lambda v: v[:, order])
    assert "failed verification" in fail(grid, "verify", tmp_path / "o.h5", status=3)


@two
def test_blocks_and_npy_files(grid, tmp_path):
    a, b, _ = gallery.excitonic(12, dtype="complex128")
    path = saved(grid, tmp_path / "h.npz", A=a, B=b)
    succeed(grid, "eig", path, "--out", tmp_path / "o.npy")
    assert np.load(tmp_path / "o.npy")[12:] == pytest.approx(energies_of(a, b))
    succeed(grid, "verify", tmp_path / "o.npy", path)


@two
def test_a_wrong_split_leaves_no_output(grid, tmp_path):
    path, _, _ = problem(grid, tmp_path)
    assert "--split must lie" in fail(grid, "eig", path, "--split", 5, "--out", tmp_path / "o.h5", status=3)
    assert listing(tmp_path) == ["a.npz"]


@two
def test_a_dry_run_plans_what_the_run_tests(grid, tmp_path):
    path, _, _ = problem(grid, tmp_path)
    dry = planned(grid, "eig", path, "--dry-run")
    assert dry.required_copies == planned(grid, "eig", path).required_copies
    assert "memory" in succeed(grid, "eig", "--dry-run", "--size", 50_000, "--ranks", 256)


@two
@pytest.mark.parametrize("solver", ["sign", "cholesky"])
@pytest.mark.slow(keep=["sign"])
def test_it_resumes_from_every_stage(grid, tmp_path, solver):
    path, a, _ = problem(grid, tmp_path)
    out = tmp_path / "o.h5"
    flags = "--solver", solver, "--eigensolver", "builtin"
    command = "eig", path, *flags, "--checkpoint", tmp_path / "c", "--out", out
    assert {f"{solver} reduction", "excitations"} <= stopped_at_every_save(grid, *command)
    assert_right(out, a)


@two
def test_a_checkpoint_of_another_split_is_refused(grid, tmp_path):
    command = "eig", problem(grid, tmp_path)[0], "--checkpoint", tmp_path / "c", "--out", tmp_path / "o.h5"
    with watched_saves(grid, lambda save: True):
        assert "to resume" in call(grid, *command).err
    assert "--split" in fail(grid, *command, "--split", 0.1)
