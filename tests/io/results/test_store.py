"""A result behaves the same whatever the letter case of its suffix."""

import numpy as np
import pytest

from distpolar import gallery
from distpolar.cli.run.receipt import Receipt
from tests.cli.helpers import example, fail, listing, saved, succeed

grids = pytest.mark.grids((1, 1), (2, 2))


def molecule(grid, folder):
    a, b, dipoles = gallery.excitonic(8)
    return saved(
        grid, folder / "h.npz", A=a, B=b, dipole=dipoles, unit="eV", transition_energies=a.diagonal()
    )


@grids
@pytest.mark.parametrize("name", ["R.NPY", "R.H5"])
def test_a_stored_result_gives_the_curve_of_its_run(grid, tmp_path, name):
    source = molecule(grid, tmp_path)
    result = tmp_path / name
    succeed(grid, "bse", source, "--out", result, "--spectrum", tmp_path / "first.csv")
    succeed(grid, "spectrum", result, "--unit", "ev", "--out", tmp_path / "again.csv")
    first, again = (np.loadtxt(tmp_path / f"{n}.csv", delimiter=",", skiprows=1) for n in ("first", "again"))
    np.testing.assert_allclose(again, first, rtol=1e-10)
    assert "follow from the dipoles" in succeed(grid, "verify", result, source)
    assert "lobpcg" in succeed(grid, "bse", source, "--count", 2, "--guess", result)
    assert "written as CSV" in fail(grid, "spectrum", source, "--out", tmp_path / f"other{name}")


@grids
def test_upper_case_npy_files_hold_what_lower_case_ones_do(grid, tmp_path):
    matrix = saved(grid, tmp_path / "a.npz", **example())
    succeed(grid, "polar", matrix, "--out", tmp_path / "F.NPY")
    assert "verified" in succeed(grid, "verify", tmp_path / "F.NPY", matrix)
    succeed(grid, "convert", molecule(grid, tmp_path), "--out", tmp_path / "C.NPY")
    assert listing(tmp_path) == ["C.B.NPY", "C.NPY", "C.dipole.NPY", "F.NPY", "F.S.NPY", "a.npz", "h.npz"]


@pytest.mark.parametrize("name", ["r.h5", "R.H5", "R.Hdf5"])
def test_an_interrupted_run_does_not_claim_a_foreign_file_that_is_named_as_hdf5(tmp_path, name):
    paths = [tmp_path / name, tmp_path / "R.CSV"]
    for path in paths:
        path.write_text("1,2\n3,4\n")
    assert Receipt.of("{}", "digest", paths, finished=False).own_files() == {str(paths[1].resolve())}
