"""No finished result is lost, no job starts that could not finish, and no physics code's file is replaced."""

import errno
import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

import distpolar
from distpolar import bse, gallery
from distpolar.cli.commands.bse import command, spectrum
from distpolar.io.results.staging import Stage
from distpolar.runtime.memory import MemoryBudget
from tests.cli.helpers import call, datasets, fail, listing, on_root, saved, strict_json, succeed
from tests.io import savers
from tests.support.launcher import ROOT
from tests.support.references import hamiltonian

pytestmark = pytest.mark.grids((1, 1), (3, 1))

SAMPLES = ROOT / "tests" / "samples"
A, B, DIPOLES = gallery.excitonic(12)
ENERGIES = np.sort(np.linalg.eigvals(hamiltonian(A, B)).real)[12:]


def saved_blocks(grid, tmp_path):
    return saved(grid, tmp_path / "h.npz", A=A, B=B, dipole=DIPOLES)


def assert_solved(path):
    np.testing.assert_allclose(datasets(path)["energies"], ENERGIES, rtol=1e-12)


def full_disk(folder):
    """No file can be completed in the folder."""
    publish = Stage.publish

    def failing(stage, overwrite):
        if stage.path.parent == folder:
            raise OSError(errno.ENOSPC, "No space left on device")
        publish(stage, overwrite)

    return mock.patch.object(Stage, "publish", failing)


def test_a_full_checkpoint_disk_does_not_lose_the_result(grid, tmp_path):
    source = saved_blocks(grid, tmp_path)
    outputs = "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    with full_disk(tmp_path / "c"):
        status, _, err = call(grid, "bse", source, *outputs, "--checkpoint", tmp_path / "c")
    assert status == 0
    assert err.count("receipt.json: it cannot be written (No space left") == 1
    assert_solved(tmp_path / "o.h5")
    assert strict_json(tmp_path / "r.json")["count"] == 12


def test_a_checkpoint_that_cannot_be_removed_is_only_a_warning(grid, tmp_path):
    source = saved_blocks(grid, tmp_path)
    with mock.patch.object(Path, "unlink", side_effect=OSError(errno.EROFS, "Read-only file system")):
        outcome = call(grid, "bse", source, "--out", tmp_path / "o.h5", "--checkpoint", tmp_path / "c")
    assert outcome.status == 0
    assert "checkpoint.h5: it cannot be removed" in outcome.err
    assert_solved(tmp_path / "o.h5")


@pytest.mark.parametrize("dry_run", [[], ["--dry-run"]])
@pytest.mark.parametrize("name", ["bse", "spectrum"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--points 1000000000", "not enough memory: --points"),
        ("--broadening 1e-12", "is too narrow"),
        ("--broadening 1e-12 --window 0.1,1", "is too narrow"),
    ],
)
def test_hopeless_sizes_are_refused_before_the_solve(grid, tmp_path, name, flags, message, dry_run):
    source = saved_blocks(grid, tmp_path)
    table = "--spectrum" if name == "bse" else "--out"
    with (
        mock.patch("distpolar.runtime.memory.memory_budget", return_value=MemoryBudget(1e10, 10**8, 3)),
        mock.patch.object(command, "solve_excitations", side_effect=AssertionError),
        mock.patch.object(spectrum, "solve_spectrum", side_effect=AssertionError),
    ):
        assert message in fail(grid, name, source, table, tmp_path / "s.csv", *flags.split(), *dry_run)
    assert listing(tmp_path) == ["h.npz"]


def test_python_refuses_a_hopeless_broadening(grid):
    a, b, dipoles = gallery.excitonic(12, grid=grid)
    with pytest.raises(distpolar.InputError, match=r"too narrow.*at="):
        bse.absorption(a, b, dipoles, 1e-12)
    with pytest.raises(distpolar.InputError, match="too narrow"):
        bse.dielectric(a, b, dipoles, 1e-12, volume=100)
    with pytest.raises(distpolar.InputError, match="too narrow"):
        bse.spectrum([1, 2], [1, 1], 1e-12)
    assert bse.spectrum([1, 2], [1, 1], 1e-12, at=[1]).absorption == pytest.approx(1e12 / np.pi)


@pytest.mark.parametrize(
    "flags", [f"--window {ENERGIES[0] - 1e-10},{ENERGIES[0] + 1e-10}", "--count 1"], ids=["window", "one"]
)
def test_a_narrow_line_is_drawn_in_a_narrow_range(grid, tmp_path, flags):
    source = saved_blocks(grid, tmp_path)
    outputs = "--out", tmp_path / "o.h5", "--spectrum", tmp_path / "s.csv"
    succeed(grid, "bse", source, *outputs, "--broadening", 1e-12, *flags.split())
    peak = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)[:, 1].max()
    strength = datasets(tmp_path / "o.h5")["oscillator_strengths"][0]
    assert peak == pytest.approx(strength / (np.pi * 1e-12), rel=0.02)


def test_a_broadening_is_judged_by_the_scale_of_the_blocks(grid, tmp_path):
    small = saved(grid, tmp_path / "small.npz", A=1e-11 * A, B=1e-11 * B, dipole=DIPOLES)
    succeed(grid, "spectrum", small, "--out", tmp_path / "s.csv", "--broadening", 1e-12)


@pytest.mark.parametrize(
    "failing",
    [
        "bse.optics.Sampling.curve",
        "cli.commands.bse.command.route_rows",
        "cli.commands.bse.command.state_tables",
    ],
)
def test_the_result_is_kept_if_what_follows_from_it_fails(grid, tmp_path, failing):
    source = saved_blocks(grid, tmp_path)
    out = tmp_path / "o.h5"
    with mock.patch(f"distpolar.{failing}", side_effect=MemoryError):
        message = fail(grid, "bse", source, "--out", out, "--spectrum", tmp_path / "s.csv", status=1)
    assert "out of memory" in message
    assert f"The solve succeeded, and wrote {out}" in message
    assert_solved(out)


def copy_of(sample):
    return lambda path: shutil.copyfile(SAMPLES / sample, path)


FOREIGN = {
    "ndb.BS_diago_Q1": copy_of("yambo/alas/cpl/ndb.BS_head_Q1"),
    "renamed.h5": copy_of("yambo/alas/SAVE/ns.db1"),
    "aln_BSR": copy_of("abinit/aln/alno_DS3_BSR"),
    "aln_HAYDR_SAVE": copy_of("abinit/aln/alno_DS4_HAYDR_SAVE"),
    "aln_EXC_MDF": copy_of("abinit/aln/alno_DS3_EXC_MDF"),
    "H_SS.ulm": copy_of("gpaw/tda_H_SS.ulm"),
    "hbse.h5": lambda path: savers.berkeleygw(path, A + 0j),
    "hbse_a.dat": lambda path: savers.bsepack(path, A),
    "H.csc": lambda path: savers.elsi(path, A),
    "bsemat": lambda path: savers.fortran_records(path, A),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_file_of_a_physics_code_is_never_replaced(grid, tmp_path, name):
    source = saved_blocks(grid, tmp_path)
    path = tmp_path / name
    on_root(grid, FOREIGN[name], path)
    before = path.read_bytes()
    assert "which is never replaced" in fail(grid, "bse", source, "--out", path, "--overwrite")
    with pytest.raises(distpolar.InputError, match="never replaced"):
        distpolar.save(path, distpolar.DistMatrix.from_numpy(A, grid), overwrite=True)
    assert path.read_bytes() == before


def test_no_flag_replaces_a_database(grid, tmp_path):
    source = saved_blocks(grid, tmp_path)
    path = tmp_path / "ndb.BS_diago_Q1"
    on_root(grid, FOREIGN[path.name], path)
    before = path.read_bytes()
    for line in (
        ["spectrum", source, "--out"],
        ["bse", source, "--spectrum"],
        ["sign", source, "--report"],
        ["polar", source, "--trace"],
        ["convert", source, "--out"],
        ["generate", "excitonic", "--size", 4, "--out"],
    ):
        assert "which is never replaced" in fail(grid, *line, path, "--overwrite")
    assert path.read_bytes() == before


def test_our_own_files_are_replaced_under_any_name(grid, tmp_path):
    source = saved_blocks(grid, tmp_path)
    for _ in range(2):
        outputs = "--out", tmp_path / "ndb.result", "--spectrum", tmp_path / "o-spectrum"
        succeed(grid, "bse", source, *outputs, "--overwrite")
    assert_solved(tmp_path / "ndb.result")


def test_a_suffix_of_another_format_gets_a_warning(grid, tmp_path):
    source = saved_blocks(grid, tmp_path)
    status, _, err = call(grid, "bse", source, "--out", tmp_path / "o.zarr")
    assert status == 0
    assert err.count("is written as HDF5, though .zarr names another format") == 1
    assert h5py.is_hdf5(tmp_path / "o.zarr")
    succeed(grid, "bse", source, "--out", tmp_path / "o.run7")
