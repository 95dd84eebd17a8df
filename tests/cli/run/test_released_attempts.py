"""Resuming the checkpoints of a release that did not name the attempt in a field."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.cli.helpers import call, datasets, on_root
from tests.cli.run.stopping import assert_right_energies, assert_right_spectrum, watched_saves

SAMPLES = Path(__file__).parents[1] / "version1/attempts"


def listed_samples():
    """Return the command, the progress and the file of each folder, from the table in the README."""
    samples = {}
    for line in (SAMPLES / "README.md").read_text().splitlines():
        if line.startswith("| `"):
            folder, *cells = (cell.strip(" `") for cell in line.strip("|").split("|"))
            samples[folder] = cells
    return samples


def stored_progress(folder):
    """Return how far the work in each file of a checkpoint has come, by the name of its part."""
    progress = {}
    for path in folder.iterdir():
        with h5py.File(path, locking=False) as file:
            part = path.stem.partition(".")[2] or "main"
            progress[part] = json.loads(file.attrs["checkpoint"])["progress"]
    return progress


def test_the_table_lists_each_folder():
    assert set(listed_samples()) == {path.name for path in SAMPLES.iterdir() if path.is_dir()}


@pytest.mark.grids((1, 1), (2, 1))
@pytest.mark.parametrize("name", listed_samples())
@pytest.mark.slow(keep=["1x1", "double-modes-lobpcg"])
def test_each_resumes_where_it_stopped(grid, tmp_path, name):
    command_line, progress, file = listed_samples()[name]
    command, source, *flags = command_line.split()
    source = SAMPLES / source
    folder = tmp_path / "c"
    on_root(grid, shutil.copytree, SAMPLES / name, folder)
    out = tmp_path / ("o.h5" if command == "bse" else "s.csv")
    with watched_saves(grid) as saves:
        status, printed, err = call(grid, command, source, *flags, "--checkpoint", folder, "--out", out)
    assert status == 0, err
    assert f"resuming after {progress} from {folder / file}" in printed, printed

    # No attempt failed again, and no saved work was repeated.
    stored = stored_progress(SAMPLES / name)
    if file != "checkpoint.eigenpairs.h5":
        # Any such file is left over from an earlier attempt.
        stored.pop("eigenpairs", None)
    if name == "lanczos-tamm-dancoff":
        # A finished Lanczos run offers its last step again.
        assert saves.pop(0).progress == stored["main"]
    assert not [save for save in saves if save.stage == "start"], saves
    assert not [save for save in saves if save.progress == stored.get(save.part)], saves
    assert len({save.attempt for save in saves if save.attempt}) <= 1, saves

    if command == "bse":
        with np.load(source) as blocks:
            assert_right_energies(grid, out, blocks["A"], blocks.get("B"), 2)
        assert ("tamm_dancoff_energies" in datasets(out)) == ("--tamm-dancoff" in flags)
    else:
        curve = flags[: flags.index("--tolerance")] if "--tolerance" in flags else flags
        assert_right_spectrum(grid, out, (source, *curve), 1e-3)
