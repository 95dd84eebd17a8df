"""File names that are not UTF-8, and arguments of the loaders that have the wrong type."""

import os
import shutil

import numpy as np
import pytest

import distpolar
from distpolar import InputError, bse, gallery
from tests.cli.helpers import call, example, on_root, saved, signalled, strict_json, succeed
from tests.io.codes.test_solids import yambo

pytestmark = pytest.mark.grids((1, 1), (3, 1))

CAFE = os.fsdecode(b"caf\xe9")


def test_excitations_under_latin_1_names(grid, tmp_path):
    folder = tmp_path / CAFE
    on_root(grid, folder.mkdir)
    a, b, dipoles = gallery.excitonic(6)
    source = saved(grid, folder / f"{CAFE}.npz", A=a, B=b, dipole=dipoles)
    stem = folder / f"{CAFE}-out"
    files = "--out", f"{stem}.h5", "--plot", f"{stem}.svg", "--report", f"{stem}.json", "--trace", f"{stem}.t"
    printed = succeed(grid, "bse", source, *files, "--checkpoint", stem, "--broadening", 0.01)
    assert "caf\\xe9.npz" in printed
    assert "×" in printed
    assert "Absorption" in stem.with_suffix(".svg").read_text()
    assert strict_json(f"{stem}.json")["count"] == 6
    succeed(grid, "verify", f"{stem}.h5")
    succeed(grid, "spectrum", f"{stem}.h5", "--out", f"{stem}.csv", "--broadening", 0.01)
    succeed(grid, "bse", source, "--count", 2, "--guess", f"{stem}.h5")

    moved = tmp_path / f"{CAFE}-moved"
    on_root(grid, shutil.move, folder, moved)
    succeed(grid, "verify", moved / f"{CAFE}-out.h5")


def test_a_checkpoint_resumes_under_latin_1_names(grid, tmp_path):
    source = saved(grid, tmp_path / f"{CAFE}.npz", **example())
    converted = tmp_path / f"{CAFE}.h5"
    succeed(grid, "convert", source, "--out", converted)
    out = tmp_path / f"{CAFE}-out.h5"
    command = "polar", converted, "--out", out, "--checkpoint", tmp_path / CAFE
    with signalled(grid, step=1):
        assert call(grid, *command).status == 4
    assert "resum" in succeed(grid, *command)
    succeed(grid, "verify", out)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".mtx", ".csv"])
@pytest.mark.slow(keep=[".h5"])
def test_save_and_load_under_latin_1_names(grid, tmp_path, suffix):
    path = tmp_path / f"{CAFE}{suffix}"
    a = np.arange(9.0).reshape(3, 3) / 7
    distpolar.save(path, distpolar.DistMatrix.from_numpy(a, grid))
    np.testing.assert_array_equal(distpolar.load(os.fsencode(path), grid).to_numpy(), a)


WRONG_FOR_BSE = {
    "scissor": ["1eV", "0.1", [1, 2], 1j, np.nan, True],
    "path": [None, np.eye(2), "a\0b"],
    "second": [3, np.eye(2)],
    "dipoles": [np.ones((3, 6))],
    "triangle": ["Lower", np.eye(2)],
    "symmetrize": ["no", np.eye(2)],
    "transposed": ["no"],
    "tamm_dancoff": ["false"],
    "transition_energies": [[[1], [2, 3]]],
    "shape": [[[1], [2, 3]]],
    "grid": [(1, 1)],
}
WRONG_FOR_LOAD = {"path": [None], "grid": ["1x1"], "dtype": ["foo", 3], "transposed": ["no"]}


def test_a_wrong_argument_is_refused_by_its_name(grid, tmp_path):
    on_root(grid, yambo, tmp_path)
    right = {"path": tmp_path / "job", "grid": grid}
    for load, wrong in ((bse.load, WRONG_FOR_BSE), (distpolar.load, WRONG_FOR_LOAD)):
        for name, values in wrong.items():
            for value in values:
                with pytest.raises(InputError, match=rf"^(the |a )?{name.replace('_', '.')}\b"):
                    load(**right | {name: value})

    unshifted = bse.load(**right, scissor=0).a.to_numpy()
    for scissor in (0.5, np.float32(0.5), np.array(0.5)):
        shifted = bse.load(**right, scissor=scissor).a.to_numpy()
        np.testing.assert_allclose(shifted - unshifted, 0.5 * np.eye(6), atol=1e-13)
