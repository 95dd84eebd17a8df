"""The variants of Octave's text, NetCDF, sparse archives, Zarr and Fortran's records."""

import struct
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import distpolar
from distpolar import InputWarning
from tests.io import savers
from tests.io.helpers import inspected, read, refusal
from tests.support.matrices import DTYPES, gaussian

A = gaussian((6, 4))
SIZES = np.array(A.shape, "i4")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "given.npz"


def test_octave_blocks_with_their_companions(path):
    b = gaussian((2, 3, 2, 3), "complex128")
    path.write_text(
        "# name: A\n# type: diagonal matrix\n# rows: 6\n# columns: 6\n1\n2\n3\n4\n5\n6\n\n"
        "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n# name: A\n# type: scalar\n7\n\n"
        "# name: unit\n# type: sq_string\n# elements: 1\n# length: 2\neV\n\n"
        "# name: broadening\n# type: scalar\n0.25\n\n" + savers.octave_variable("B", b)
    )
    assert (inspected(path).unit, inspected(path).broadening) == ("ev", 0.25)
    np.testing.assert_array_equal(read(f"{path}:A"), np.diag(np.arange(1, 7)))
    np.testing.assert_array_equal(read(f"{path}:B"), b.reshape(6, 6))
    assert "of the type scalar struct" in refusal(f"{path}:s")
    path.write_text(savers.octave_variable("A", A).rstrip().rpartition("\n")[0])
    assert "should have 6 lines, but has 5" in refusal(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_layouts(path, layout, monkeypatch):
    a = np.triu(gaussian((6, 4), "complex64"), -1)
    sparse = scipy.sparse.coo_array(a)
    scipy.sparse.save_npz(path, sparse.tobsr((3, 2)) if layout == "bsr" else sparse.asformat(layout))
    monkeypatch.setattr("distpolar.io.formats.sparse_npz.TILE_ENTRIES", 5)
    np.testing.assert_array_equal(read(path), a, strict=True)


def test_packed_and_missing_netcdf_entries(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("i", 2)
        for name, mark in (("packed", -99), ("missing", 3)):
            variable = file.createVariable(name, "h", ("i", "i"))
            variable[:], variable.scale_factor, variable._FillValue = [[1, 2], [3, 4]], 0.5, np.int16(mark)
    assert read(f"{path}:packed").tolist() == [[0.5, 1], [1.5, 2]]
    assert "missing or were never written" in refusal(f"{path}:missing")


def test_a_zarr_array_and_the_missing_library(tmp_path, monkeypatch):
    import zarr

    zarr.save_array(tmp_path / "a", A, zarr_format=2)
    np.testing.assert_array_equal(read(tmp_path / "a"), A)
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert "extra zarr" in refusal(tmp_path / "a")


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_type_of_fortran_records_is_told_from_their_bytes(path, dtype):
    a = gaussian((6, 4), dtype)
    savers.fortran_records(path, SIZES, a.ravel("F"))
    np.testing.assert_array_equal(read(path), a, strict=True)


@pytest.mark.parametrize(
    ("records", "marker"),
    [
        ((SIZES.astype("i8"), *A.T), "<u4"),
        ((SIZES, *A), "<u8"),
        ((SIZES[:1], SIZES[1:], A.ravel("F")), "<u4"),
        (((SIZES, A.ravel("F")),), "<u4"),
        ((SIZES.astype(">i4"), A.ravel("F").astype(">f8")), ">u4"),
    ],
    ids=["columns", "rows", "two sizes", "one record", "big-endian"],
)
def test_fortran_records(path, records, marker):
    savers.fortran_records(path, *records, marker=marker)
    np.testing.assert_array_equal(read(path), A)


def test_a_record_in_pieces_as_beyond_2_gib(path):
    data = A.tobytes("F")
    pieces = (8, SIZES.tobytes(), 8), (-100, data[:100], 100), (92, data[100:], -92)
    path.write_bytes(b"".join(struct.pack("<i", i) + piece + struct.pack("<i", j) for i, piece, j in pieces))
    np.testing.assert_array_equal(read(path), A)


def test_records_that_leave_something_open(path):
    square = A[:4]
    savers.fortran_records(path, SIZES[1:], *square.T)
    with pytest.warns(InputWarning, match="transposed=True reads them as rows"):
        np.testing.assert_array_equal(read(path), square)
    savers.fortran_records(path, SIZES[1:], square.ravel("F"), 2 * square.ravel("F"))
    np.testing.assert_array_equal(read(f"{path}:B"), 2 * square)
    savers.fortran_records(path, A.ravel("F"))
    assert "give shape=" in refusal(path)
    np.testing.assert_array_equal(read(path, shape=(6, 4)), A)
    savers.fortran_records(path, SIZES, A.ravel("F"))
    path.write_bytes(path.read_bytes()[:-9])
    assert "truncated" in refusal(path)
    A.tofile(path)
    assert "shape=" in refusal(path)
    np.testing.assert_array_equal(distpolar.load(path, shape=(6, 4)), A)


def test_a_spreadsheet_is_named(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    assert "save it as CSV" in refusal(path)
