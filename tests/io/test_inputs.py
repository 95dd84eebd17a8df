"""Choosing the matrix or the blocks, and what is stored beside them."""

import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from distpolar import Grid
from distpolar.errors import InputError
from distpolar.io.inputs import inspect_input
from distpolar.io.small_arrays import read_dipoles, read_signs
from tests.io.helpers import inspected, on_root, read, refusal, small_tiles
from tests.io.savers import SAVERS, hdf5, matlab_73
from tests.support.launcher import run_python
from tests.support.matrices import gaussian

A, B, DIPOLES = gaussian((6, 6), "complex128"), gaussian((6, 6), seed=1), gaussian((3, 6), seed=2)
SIGNS = np.array([1, -1, -1, 1, 1, 1])
TEAM = Grid.alone().everyone


def save_hdf5(path, entries):
    with h5py.File(path, "w") as file:
        file.update(entries)


CONTAINERS = {
    "a.npz": lambda path, entries: np.savez(path, **entries),
    "a.h5": save_hdf5,
    "a.mat": scipy.io.savemat,
    "a73.mat": lambda path, entries: matlab_73(
        path,
        {key: value if isinstance(value, str) else np.atleast_2d(value) for key, value in entries.items()},
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_blocks_and_their_companions(tmp_path, name):
    CONTAINERS[name](tmp_path / name, {"A": A, "B": B, "dipole": DIPOLES, "unit": "Ry", "broadening": 0.25})
    found = inspected(tmp_path / name)
    assert (found.matrix, found.signature, found.unit, found.broadening) == (None, None, "rydberg", 0.25)
    np.testing.assert_array_equal(found.dipoles, DIPOLES)
    for source, expected in zip(found.blocks, (A, B), strict=True):
        assert (source.shape, source.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_array_equal(source.read(Grid.alone(), dtype=complex).local, expected)
    np.testing.assert_array_equal(read(f"{tmp_path / name}:/B"), B)
    with pytest.raises(InputError, match="entries are complex"):
        found.blocks[0].read(Grid.alone(), dtype=float)
    with pytest.raises(InputError, match="holds both blocks"):
        inspected(tmp_path / name, tmp_path / name)


@pytest.mark.parametrize("name", CONTAINERS)
def test_signatures_beside_a_matrix(tmp_path, name):
    path = tmp_path / name
    CONTAINERS[name](path, {"H": A[:, :4], "signature": SIGNS, "column_signature": np.diag(SIGNS[:4])})
    found = inspected(path)
    assert found.matrix.shape == (6, 4)
    assert found.signature.tolist() == read_signs(TEAM, path).tolist() == SIGNS.tolist()
    assert (
        found.column_signature.tolist()
        == read_signs(TEAM, path, "column_signature").tolist()
        == [1, -1, -1, 1]
    )


@pytest.mark.parametrize("name", CONTAINERS)
def test_candidates_are_listed(tmp_path, name):
    CONTAINERS[name](tmp_path / name, {"first": A, "second": B[:, :3], "vector": SIGNS})
    assert "first (6 × 6), second (6 × 3). Name one" in refusal(tmp_path / name)
    assert "no array third, only first" in refusal(f"{tmp_path / name}:/third")


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("kind", ["C", "F", "chunked"])
def test_four_index_blocks(grid, tmp_path, kind):
    entries = {"A": A.reshape(2, 3, 2, 3), "B": B.reshape(2, 3, 2, 3), "dipole": DIPOLES.reshape(3, 2, 3)}
    path = tmp_path / "blocks.npz"
    if kind == "chunked":
        on_root(grid, lambda: [hdf5(path, data, key, compression="gzip") for key, data in entries.items()])
    else:
        on_root(grid, np.savez, path, **{key: np.array(data, order=kind) for key, data in entries.items()})
    with small_tiles(7):
        found = inspect_input(grid.everyone, path)
        np.testing.assert_array_equal(found.blocks[0].read(grid, 2).to_numpy(), A)
    np.testing.assert_array_equal(found.dipoles, DIPOLES)


def test_blocks_from_two_files_or_a_group(tmp_path):
    a, b = SAVERS["c.npy"](tmp_path, A), SAVERS["dense.mtx"](tmp_path, B)
    assert [source.name for source in inspected(a, b).blocks] == [a, b]
    with pytest.raises(InputError, match=r"one order, but .*c\.npy is 6 × 6 and .*mtx is 5 × 5"):
        inspected(a, SAVERS["dense.mtx"](tmp_path, B[:5, :5]))
    path = tmp_path / "groups.h5"
    save_hdf5(path, {"up/A": A, "up/B": B, "up/unit": "eV"})
    assert inspected(path).unit == "ev"
    save_hdf5(path, {"up/A": A, "up/B": B, "up/unit": "eV", "down/A": A, "down/B": A, "down/unit": "Ha"})
    assert "several candidates" in refusal(path)
    assert inspected(f"{path}:/down").blocks[1].name.endswith(":/down/B")
    with pytest.raises(InputError, match=r"is in ev, but .* is in hartree"):
        inspected(f"{path}:/up/A", f"{path}:/down/B")


@pytest.mark.parametrize("name", ["c.npy", "contiguous.h5", "v7.mat"])
@pytest.mark.parametrize("stored", ["i1", ">i4", "u8", "?", "f2", "f4"])
def test_integers_and_half_precision(tmp_path, name, stored):
    a = np.arange(12).reshape(4, 3).astype(stored)
    result = read(SAVERS[name](tmp_path, a))
    np.testing.assert_array_equal(result, a)
    # MATLAB has no half precision, so SciPy stores doubles.
    single = stored == "f4" or (stored == "f2" and name != "v7.mat")
    assert result.dtype == ("f4" if single else "f8")


def test_files_that_matlab_wrote():
    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    kinds = ("matrix", "complex", "sparse", "sparsecomplex")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_[67]*.mat")]
    if not paths:
        pytest.skip("this SciPy comes without its test files")
    for path in paths:
        expected = scipy.io.loadmat(path)[path.name.split("_")[0]]
        np.testing.assert_array_equal(read(path), scipy.sparse.csc_matrix(expected).toarray())
    np.testing.assert_allclose(read(folder / "testhdf5_7.4_GLNX86.mat"), [np.arange(9) * np.pi / 4])


def test_transposed_flag(tmp_path):
    np.testing.assert_array_equal(read(SAVERS["numpy.txt"](tmp_path, A[:4]), transposed=True), A[:4].T)
    assert "drop transposed=True" in refusal(SAVERS["v73.mat"](tmp_path, A), transposed=True)


@pytest.mark.parametrize(
    "name", ["c.npy", "unnamed.npz", "contiguous.h5", "v6.mat", "dense.mtx", "numpy.txt"]
)
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_small_files(tmp_path, name, turn):
    def saved(folder, values):
        (tmp_path / folder).mkdir()
        path = SAVERS[name](tmp_path / folder, turn(values))
        return f"{path}:H" if name == "v6.mat" else path

    assert read_signs(TEAM, saved("signs", SIGNS[None])).tolist() == SIGNS.tolist()
    np.testing.assert_array_equal(read_dipoles(TEAM, saved("dipoles", DIPOLES)), DIPOLES)
    with pytest.raises(InputError, match=rf"{name}.*entry 1 is 0"):
        read_signs(TEAM, saved("wrong", np.array([[1, 0, -1]])))
    with pytest.raises(InputError, match="NaN"):
        read_dipoles(TEAM, saved("nan", DIPOLES * np.nan))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")] * 2] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", A=trap)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "a.npz", "a.pkl"):
        assert "never loaded" in refusal(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def claiming(shape):
    def write(path):
        with open(path, "wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            file.write(bytes(64))

    return write


def unwritten(**options):
    def write(path):
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("A", (10**6, 10**6), "f8", **options)
            if options:
                dataset[0, 0] = 1

    return write


def npy(array):
    def write(path):
        with open(path, "wb") as file:
            np.save(file, array)

    return write


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (Path.mkdir, "is a directory"),
        (os.mkfifo, "not a regular file"),
        (Path.touch, "is empty"),
        (lambda path: path.write_bytes(bytes(range(256))), "not recognized"),
        (lambda path: path.write_bytes(bytes(256)), "not recognized"),
        (claiming((10**9, 10**9)), "need 8000000000000000000 bytes, but it can hold only 64"),
        (claiming((-2, -2)), "absurd size"),
        (claiming((0, 10**30)), "absurd size"),
        (unwritten(), "never written"),
        (unwritten(chunks=(8, 8)), "most was never written"),
        (npy(np.zeros((0, 3))), "is empty"),
        (npy(np.zeros(3)), "a matrix has 2 dimensions"),
        (npy(np.zeros((2, 3, 3, 2))), "a matrix has 2 dimensions"),
        (npy(np.array([["a", "b"]])), "not supported"),
        (lambda path: scipy.io.savemat(path, {"A": A}, appendmat=False, format="4"), "level 4"),
        (lambda path: save_hdf5(path, {"A": h5py.ExternalLink("b.h5", "/H")}), "name b.h5:/H instead"),
        (lambda path: hdf5(path, np.zeros((2, 2), "f8,f8")), "f0, f1 is not a complex number"),
        (lambda path: scipy.io.savemat(path, {"A": {"x": 1}}, appendmat=False), "a struct"),
    ],
)
def test_refusals_come_from_the_header(tmp_path, write, message):
    write(tmp_path / "given")
    with pytest.raises(InputError, match=f"given.*{message}"):
        inspected(tmp_path / "given")


def test_a_flipped_bit_fails_the_checksum(tmp_path):
    a = gaussian((90, 90))
    for name in ("unnamed.npz", "gzip.h5", "v7.mat", "numpy.csv.gz"):
        path = Path(SAVERS[name](tmp_path, a))
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
        assert refusal(path)


def test_heavy_libraries_load_only_when_needed(tmp_path):
    script = f"""
import sys
from distpolar import Grid
from distpolar.io import inputs
from distpolar.io.results import outputs
inputs.inspect_input(Grid.alone().everyone, {SAVERS["c.npy"](tmp_path, A)!r}).matrix.read(Grid.alone())
print([name for name in ("h5py", "scipy.io", "mpi4py.MPI") if name in sys.modules])
"""
    assert run_python(["-c", script]).stdout.strip() == "[]"
