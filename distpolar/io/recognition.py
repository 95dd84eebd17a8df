"""Finding a file and telling its format from its content. All of this runs on one rank."""

import os
import stat

from distpolar.errors import InputError
from distpolar.io.codes import abinit, berkeleygw, bsepack, elsi, gpaw, yambo
from distpolar.io.codes.abinit_dipoles import HAYDOCK_MARK
from distpolar.io.formats import hdf5, matlab, matrix_market, netcdf, npy, octave, text, zarr_store
from distpolar.io.formats.hdf5_file import is_hdf5
from distpolar.io.formats.sparse_npz import sparse_catalog
from distpolar.io.formats.table.reader import scan_table
from distpolar.io.formats.unformatted import scan_unformatted
from distpolar.io.source import Catalog, Hints, decoding, naming
from distpolar.wording import option

PathLike = str | os.PathLike[str]

# A binary format is told from this many bytes.
_HEAD_BYTES = 4096
# For each format that its first bytes settle, the test of those bytes and the function that scans the file.
_BINARY_FORMATS = (
    (npy.is_npy, npy.scan_npy),
    (netcdf.is_netcdf, netcdf.scan_netcdf),
    (matlab.is_matlab, matlab.scan_matlab),
    (abinit.is_abinit, abinit.scan_abinit),
    (elsi.is_elsi, elsi.scan_elsi),
)
# The magic numbers of formats that are not read, with what to tell the user.
_REFUSED = {
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "it is a pickle, which is never loaded; use numpy.save",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "it is compressed with bzip2, xz or zstd; unpack it first",
    (b"CDF\5",): "NetCDF's variant CDF-5 is not supported; convert it with nccopy -k nc4",
    (HAYDOCK_MARK,): "it is ABINIT's HAYDR_SAVE, which gives the dipoles beside the BSR file of its run",
    (b"Octave-1-",): "Octave's binary format is not supported; write it with save -v7 or save -text",
    (b"\xd0\xcf\x11\xe0",): "it is an Office document; if it is a spreadsheet, save it as CSV",
    (b"version https://git-lfs",): "it is a Git LFS pointer, not the data; run git lfs pull",
}


def split_path(path: PathLike) -> tuple[str, str | None]:
    """Split `FILE:/name` into the file and the name, which is None if there is none.

    A colon may also belong to the file's own name, so the file is the longest beginning that exists.
    """
    whole = os.fspath(path)
    if os.path.exists(whole):
        return whole, None
    colon = whole.rfind(":")
    while colon > 0:
        file = whole[:colon]
        if os.path.exists(file):
            name = whole[colon + 1 :].strip("/")
            return file, name or None
        colon = file.rfind(":")
    return whole, None


def scan(name: str, hints: Hints | None = None) -> Catalog:
    """List what the file holds, without loading its arrays.

    Every scanner gets the real `path`, which it opens, and the `name` that the user gave, for messages.
    """
    if hints is None:
        hints = Hints()
    with naming(name), decoding():
        path = os.path.realpath(name)
        if not os.path.exists(name):
            raise InputError("there is no such file")
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            return _scan_folder(path, name, hints)
        if not stat.S_ISREG(mode):
            raise InputError("it is not a regular file")
        with open(path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if not head:
            raise InputError("it is empty")
        return _scan_file(path, name, head, hints)


def _scan_folder(path: str, name: str, hints: Hints) -> Catalog:
    if zarr_store.is_zarr(path):
        return zarr_store.scan_zarr(path, name)
    kernel = yambo.kernel_in(path)
    if kernel is not None:
        kernel_path = os.path.realpath(os.path.join(path, kernel))
        return yambo.scan_yambo(kernel_path, os.path.join(name, kernel), hints)
    raise InputError("it is a directory, but neither a Zarr store nor a folder with Yambo's ndb.BS_PAR_Q1")


def _scan_file(path: str, name: str, head: bytes, hints: Hints) -> Catalog:
    """Scan a file that begins with `head`. Formats with a magic number come before text and bare records."""
    if npy.is_npz(head):
        return _scan_archive(path, name)
    for recognizes, scanner in _BINARY_FORMATS:
        if recognizes(head):
            return scanner(path, name)
    if is_hdf5(path):
        return _scan_hdf5(path, name, hints)
    if gpaw.is_ulm(head):
        return gpaw.scan_gpaw(path, name, hints)
    if matlab.is_level_4(head):
        raise InputError("MAT-files of level 4 are not supported; write it with save -v7")
    for marks, refusal in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(refusal)
    beginning = text.text_head(path)
    if beginning is not None:
        return _scan_text(path, name, beginning, hints)
    if text.is_gzip(path):
        raise InputError("it is a binary file compressed with gzip; unpack it first")
    unformatted = scan_unformatted(path, name, hints)
    if unformatted is not None:
        return unformatted
    raise InputError(
        "its format is not recognized; distpolar reads .npy, .npz, HDF5, NetCDF, Zarr, MATLAB, Octave, "
        "Matrix Market, text, Fortran records, and the Hamiltonians of ABINIT, BSEPACK, BerkeleyGW, ELSI, "
        f"GPAW and Yambo. For the bare bytes of a matrix, give a {option('shape')} that fits"
    )


def _scan_archive(path: str, name: str) -> Catalog:
    """Scan an .npz archive, whose members may together be one sparse matrix."""
    members = npy.scan_npz(path, name)
    sparse = sparse_catalog(path, name, members)
    return members if sparse is None else sparse


def _scan_hdf5(path: str, name: str, hints: Hints) -> Catalog:
    """Scan an HDF5 file. The names of its datasets tell whether it is Yambo's or BerkeleyGW's."""
    catalog = hdf5.scan_hdf5(path, name)
    if yambo.is_yambo(catalog):
        return yambo.scan_yambo(path, name, hints)
    if berkeleygw.is_hbse(catalog):
        return berkeleygw.as_hbse(catalog)
    return catalog


def _scan_text(path: str, name: str, beginning: str, hints: Hints) -> Catalog:
    if matrix_market.is_matrix_market(beginning):
        return matrix_market.scan_matrix_market(path, name)
    if octave.is_octave(beginning):
        return octave.scan_octave(path, name)
    if bsepack.is_bsepack(path, hints.shape):
        return bsepack.scan_bsepack(path, name)
    return scan_table(path, name, hints)
