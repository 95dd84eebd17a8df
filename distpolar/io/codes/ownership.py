"""Telling whether a file is one that a physics code wrote. All of this runs on one rank.

The files need not be readable by distpolar. None of the tests holds for a file that distpolar writes.
"""

import os
import re
from contextlib import suppress

from distpolar.io.codes import abinit, bsepack, elsi, gpaw
from distpolar.io.codes.abinit_dipoles import HAYDOCK_MARK
from distpolar.io.formats import matrix_market, netcdf, text
from distpolar.io.formats.hdf5_file import is_hdf5, open_for_headers

# A binary format is told from this many bytes.
_HEAD_BYTES = 4096
# A Fortran record lies between two markers of this size, which hold its length.
_MARKER_BYTES = 4
# This variant of NetCDF is not among those that are read.
_CDF5_MAGIC = b"CDF\5"

_YAMBO_DATABASE_NAME = re.compile(r"(ndb|ns)\..+")
# The groups and datasets by which BerkeleyGW's HDF5 files are known.
_BERKELEYGW_KEYS = ("hbse_a", "hbse_b", "mf_header", "eps_header", "bse_header", "exciton_header")
# Yambo's variables, for a database that has been renamed.
_YAMBO_KEYS = ("BSE_RESONANT", "SERIAL_NUMBER", "GPL_REVISION")
# The tables that the codes write begin with a comment, and are known by these names.
_TABLE_NAMES = {
    "Yambo's output": re.compile(r"o[-.].+"),
    "ABINIT's output": re.compile(r".+_(MDF|EXC_OST)"),
    "BerkeleyGW's output": re.compile(r"(absorption_.*eh|eigenvalues.*)\.dat"),
}


def _of_hdf5(path: str, name: str) -> str | None:
    with open_for_headers(path) as file:
        # Only distpolar's own files have this attribute.
        if "format_version" in file.attrs:
            return None
        if _YAMBO_DATABASE_NAME.fullmatch(name) or any(key in file for key in _YAMBO_KEYS):
            return "Yambo's database"
        if any(key in file for key in _BERKELEYGW_KEYS):
            return "BerkeleyGW's file"
        if "_NCProperties" in file.attrs:
            return "another program's NetCDF file"
    return None


def _of_text(path: str, name: str, beginning: str) -> str | None:
    if matrix_market.is_matrix_market(beginning):
        return None
    if beginning.lstrip().startswith("#"):
        for description, pattern in _TABLE_NAMES.items():
            if pattern.fullmatch(name):
                return description
    if bsepack.is_bsepack(path, None):
        return "a Hamiltonian of BSEPACK or BerkeleyGW"
    return None


def _begins_with_record(path: str) -> bool:
    """Whether the file begins as one of Fortran's unformatted records."""
    with open(path, "rb") as stream:
        opening = stream.read(_MARKER_BYTES)
        length = int.from_bytes(opening, "little")
        stream.seek(_MARKER_BYTES + length)
        return length > 0 and stream.read(_MARKER_BYTES) == opening


def _of_content(path: str, name: str) -> str | None:
    with open(path, "rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if abinit.is_abinit(head) or head.startswith(HAYDOCK_MARK):
        return "ABINIT's file"
    if gpaw.is_ulm(head):
        return "GPAW's file"
    if elsi.is_elsi(head):
        return "ELSI's matrix"
    if netcdf.is_netcdf(head) or head.startswith(_CDF5_MAGIC):
        return "another program's NetCDF file"
    if is_hdf5(path):
        return _of_hdf5(path, name)
    beginning = text.text_head(path)
    if beginning is not None:
        return _of_text(path, name, beginning)
    return "a Fortran program's unformatted file" if _begins_with_record(path) else None


def describe_foreign(path: os.PathLike[str]) -> str | None:
    """Say whose the regular file at `path` is, if a physics code wrote it. Otherwise return None."""
    real_path = os.path.realpath(path)
    name = os.path.basename(real_path)
    # A damaged file can cause any type of exception. Of such a file, only the name is known.
    with suppress(Exception):
        return _of_content(real_path, name)
    return "Yambo's database" if _YAMBO_DATABASE_NAME.fullmatch(name) else None
