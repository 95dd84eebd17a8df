"""`load` returns what `save` wrote, even where the numbers look like indices or like complex parts."""

import csv
import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distpolar
from distpolar import DistMatrix, InputWarning, bse
from tests.cli.helpers import on_root
from tests.support.matrices import DTYPES, gaussian

SUFFIXES = [".h5", ".npy", ".npz", ".mat", ".mtx", ".txt", ".dat", ".csv"]
X, Y = np.indices((4, 4)).reshape(2, -1)
ON_A_GRID = np.column_stack([X, Y, np.sin(X + 2 * Y)])
NUMBERED = np.column_stack([np.arange(5), gaussian((5, 5), "float64")])


def suspicious(kind, rows, columns, dtype):
    a = gaussian((rows, columns), dtype)
    if kind == "whole numbers":
        return np.round(3 * a)
    if kind in ("numbered from 0", "numbered from 1"):
        a[:, 0] = np.arange(rows) + (kind == "numbered from 1")
    if kind == "pairs of indices":
        a[:, :2] = np.column_stack(divmod(np.arange(rows), 2))[:, :columns]
    if kind == "a header or a size":
        a[0] = np.arange(columns) if rows % 2 else rows - 1
    return a


@settings(max_examples=150)
@given(
    kind=st.sampled_from(
        ["whole numbers", "numbered from 0", "numbered from 1", "pairs of indices", "a header or a size"]
    ),
    rows=st.sampled_from([1, 2, 3, 4, 5, 16]),
    columns=st.sampled_from([1, 2, 3, 4, 6]),
    dtype=st.sampled_from(DTYPES),
    suffix=st.sampled_from(SUFFIXES),
)
def test_every_format_returns_what_was_saved(tmp_path_factory, kind, rows, columns, dtype, suffix):
    a = suspicious(kind, rows, columns, dtype)
    (path,) = distpolar.save(tmp_path_factory.mktemp("round") / f"a{suffix}", a)
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(distpolar.load(path), a)


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("suffix", [".txt", ".csv"])
@pytest.mark.parametrize("a", [ON_A_GRID, NUMBERED], ids=["on a grid", "numbered"])
def test_columns_that_look_like_indices_are_kept(grid, tmp_path, suffix, a):
    (path,) = distpolar.save(tmp_path / f"a{suffix}", DistMatrix.from_numpy(a, grid, 2))
    assert np.array_equal(distpolar.load(path, grid).to_numpy(), a)
    separator = "," if suffix == ".csv" else " "
    assert np.array_equal(np.loadtxt(path, delimiter=separator), a)
    assert (
        list(csv.reader(path.read_text().splitlines(), delimiter=separator, quoting=csv.QUOTE_NONNUMERIC))
        == a.tolist()
    )


def test_a_table_that_an_earlier_release_saved_is_the_matrix_itself(tmp_path):
    np.savetxt(tmp_path / "a.txt", ON_A_GRID, "%.16e")
    with pytest.warns(InputWarning, match="read as 16 × 3.*reads a 4 × 4 matrix"):
        assert np.array_equal(distpolar.load(tmp_path / "a.txt"), ON_A_GRID)


def test_python_is_warned_of_any_reading_but_the_plain_one(tmp_path):
    np.savetxt(tmp_path / "a.txt", ON_A_GRID)
    with pytest.warns(InputWarning, match="read as a 4 × 4 matrix, from lines of row, column and value"):
        assert np.array_equal(distpolar.load(tmp_path / "a.txt"), ON_A_GRID[:, 2].reshape(4, 4))
    with warnings.catch_warnings(action="error"):
        distpolar.load(tmp_path / "a.txt", shape=(4, 4))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = np.ones((3, 3, 2))
    with pytest.warns(InputWarning, match="last axis is read as real and imaginary parts"):
        assert np.array_equal(distpolar.load(tmp_path / "a.h5"), np.full((3, 3), 1 + 1j))


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize("shape", [(3, 5, 2), (2, 1, 2), (1,), (2,)])
def test_small_arrays_keep_their_axes(tmp_path, suffix, shape):
    small = np.arange(np.prod(shape), dtype=float).reshape(shape)
    (path,) = distpolar.save(tmp_path / f"a{suffix}", A=np.eye(2), small=small)
    assert np.array_equal(distpolar.load(f"{path}:/small"), small)


@pytest.mark.grids((1, 1), (1, 3))
@pytest.mark.parametrize("block_shape", [(10, 10), (5, 2, 5, 2)])
def test_real_dipoles_of_two_virtual_orbitals_are_not_complex(grid, tmp_path, block_shape):
    a, b, dipoles = distpolar.gallery.excitonic(10)
    arrays = {"A": a.reshape(block_shape), "B": b.reshape(block_shape), "dipole": dipoles.reshape(3, 5, 2)}

    def write():
        with h5py.File(tmp_path / "theirs.h5", "w") as file:
            file.update(arrays)
        distpolar.save(tmp_path / "ours.h5", **arrays)

    on_root(grid, write)
    for name in ("theirs.h5", "ours.h5"):
        with warnings.catch_warnings(action="error"):
            assert np.array_equal(bse.load(tmp_path / name, grid=grid).dipoles, dipoles)
