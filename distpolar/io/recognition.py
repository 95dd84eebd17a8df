"""Finding a file and telling its format from its content. All of this runs on one rank."""

import os
import stat
from collections.abc import Callable

from distpolar.errors import InputError
from distpolar.io.codes import abinit, bsepack, elsi
from distpolar.io.formats import hdf5, matlab, matrix_market, npy, table, text
from distpolar.io.formats.hdf5_file import is_hdf5
from distpolar.io.source import Catalog, decoding, naming

PathLike = str | os.PathLike[str]

_HEAD_BYTES = 4096
_BINARY_FORMATS = (
    (npy.is_npy, npy.scan_npy),
    (npy.is_npz, npy.scan_npz),
    (matlab.is_matlab, matlab.scan_matlab),
    (abinit.is_abinit, abinit.scan_abinit),
    (elsi.is_elsi, elsi.scan_elsi),
)
_REFUSED = {
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "it is a pickle, which is never loaded; use numpy.save",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "it is compressed with bzip2, xz or zstd; unpack it first",
    (b"CDF\1", b"CDF\2", b"CDF\5"): "classic NetCDF is not supported; convert it with nccopy -k nc4",
    (b"\xd0\xcf\x11\xe0",): "it is an Office document; export the spreadsheet as CSV",
    (b"version https://git-lfs",): "it is a Git LFS pointer, not the data; run git lfs pull",
}


def split_path(path: PathLike) -> tuple[str, str | None]:
    """Split `FILE:/name` into the file and the name. A colon may also belong to the file's own name."""
    text = os.fspath(path)
    cut = len(text)
    while cut > 0 and not os.path.exists(text):
        cut = text.rfind(":", 0, cut)
        if cut > 0 and os.path.isfile(text[:cut]):
            return text[:cut], text[cut + 1 :].strip("/") or None
    return text, None


def scan(name: str) -> Catalog:
    """List what the file holds, without loading its arrays."""
    with naming(name), decoding():
        path = os.path.realpath(name)
        if not os.path.exists(name):
            raise InputError("there is no such file")
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            raise InputError("it is a directory" if stat.S_ISDIR(mode) else "it is not a regular file")
        with open(path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if not head:
            raise InputError("it is empty")
        return _scanner(path, head)(path, name)


def _scanner(path: str, head: bytes) -> Callable[[str, str], Catalog]:
    for recognizes, scanner in _BINARY_FORMATS:
        if recognizes(head):
            return scanner
    if is_hdf5(path):
        return hdf5.scan_hdf5
    if matlab.is_level_4(head):
        raise InputError("MAT-files of level 4 are not supported; write it with save -v7")
    for marks, refusal in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(refusal)
    beginning = text.text_head(path)
    if beginning is None:
        if text.is_gzip(path):
            raise InputError("it is a binary file compressed with gzip; unpack it first")
        raise InputError(
            "its format is not recognized; distpolar reads .npy, .npz, HDF5, MATLAB, Matrix Market, text, "
            "CSV, and the Hamiltonians of ABINIT, BSEPACK, BerkeleyGW and ELSI"
        )
    if matrix_market.is_matrix_market(beginning):
        return matrix_market.scan_matrix_market
    if beginning.startswith("# Created by Octave"):
        raise InputError("it is in Octave's own text format; write it with save -v7")
    return bsepack.scan_bsepack if bsepack.is_bsepack(path) else table.scan_table
