"""NumPy's .npy files and .npz archives. Nothing is ever unpickled."""

import io
import math
import os
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from distpolar.errors import InputError
from distpolar.io.access import fill_contiguous, read_exactly
from distpolar.io.source import DEFLATE_RATIO, Catalog, Source, require_capacity
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array, floating_dtype
from distpolar.matrix.distmatrix import DistMatrix

# Smaller members of an archive are streamed even if they are not compressed, which checks their CRC.
SMALLEST_PARALLEL_MEMBER = 1 << 26
# These bound what is read of a header, and of a string that is kept as a note, in bytes.
_LONGEST_HEADER = 1 << 14
_LONGEST_NOTE = 1024

_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK\x03\x04"
_EMPTY_ZIP_MAGIC = b"PK\x05\x06"
# The fixed part of a zip member's local header ends with the lengths of its name and of its extra field.
_LOCAL_HEADER = struct.Struct("<26xHH")


class Header(NamedTuple):
    """The header of an .npy file. `stored` is the dtype in the file, and the entries begin at `offset`."""

    shape: tuple[int, ...]
    fortran_order: bool
    stored: np.dtype[Any]
    offset: int


def is_npy(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def is_npz(head: bytes) -> bool:
    return head.startswith((_ZIP_MAGIC, _EMPTY_ZIP_MAGIC))


def header_for(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    """The bytes that precede the entries of a row-major array."""
    header = io.BytesIO()
    fields = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(header, fields)
    return header.getvalue()


def read_header(stream: IO[bytes], size: int) -> Header:
    """Parse the header of a stream of `size` bytes, and check that the entries fit into the rest."""
    head = io.BytesIO(stream.read(_LONGEST_HEADER))
    major, minor = npy_format.read_magic(head)
    if major not in (1, 2, 3):
        raise InputError(f"version {major}.{minor} of the .npy format is not supported")
    with warnings.catch_warnings(action="ignore"):
        parse = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        shape, fortran_order, stored = parse(head)
    if stored.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded; save an array of numbers")
    require_capacity(math.prod(shape) * stored.itemsize, size - head.tell(), shape)
    return Header(tuple(map(int, shape)), fortran_order, stored, head.tell())


def scan_npy(path: str, name: str) -> Catalog:
    with open(path, "rb") as stream:
        shape, fortran_order, stored, offset = read_header(stream, os.path.getsize(path))
    fill = partial(fill_contiguous, path, offset, stored)
    return Catalog({"A": Source(name, "npy", shape, floating_dtype(stored), fill, fortran_order)})


def scan_npz(path: str, name: str) -> Catalog:
    catalog = Catalog()
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "it is a zip archive without NumPy arrays; if it is a spreadsheet, save it as CSV"
            )
        for member in members:
            key = member.filename.removesuffix(".npy")
            with catalog.entry(key), archive.open(member) as stream:
                header = read_header(stream, _capacity(path, member))
                if _is_note(header):
                    catalog.notes[key] = _read_note(stream, header)
                else:
                    catalog.arrays[key] = _member_source(path, f"{name}:{key}", member, header)
    return catalog


def _capacity(path: str, member: zipfile.ZipInfo) -> int:
    """The most bytes that a member can unpack to, even if the archive's directory claims more."""
    packed_bytes = min(member.compress_size, os.path.getsize(path) - member.header_offset)
    ratio = 1 if member.compress_type == zipfile.ZIP_STORED else DEFLATE_RATIO
    return min(member.file_size, packed_bytes * ratio)


def _is_note(header: Header) -> bool:
    """Whether the array is one short string."""
    is_one_string = header.stored.kind in "SU" and math.prod(header.shape) == 1
    return is_one_string and header.stored.itemsize < _LONGEST_NOTE


def _read_note(stream: IO[bytes], header: Header) -> str:
    if header.stored.kind == "S":
        encoding = "utf-8"
    elif header.stored.str.startswith(">"):
        encoding = "utf-32-be"
    else:
        encoding = "utf-32-le"
    stream.seek(header.offset)
    return stream.read(header.stored.itemsize).decode(encoding).rstrip("\0")


def _member_source(path: str, name: str, member: zipfile.ZipInfo, header: Header) -> Source:
    """A member's array. All ranks read a large one that is not compressed, and rank 0 streams any other."""
    shape, fortran_order, stored, offset = header
    if member.compress_type == zipfile.ZIP_STORED and member.file_size >= SMALLEST_PARALLEL_MEMBER:
        fill = partial(fill_contiguous, path, _data_offset(path, member) + offset, stored)
    else:
        fill = partial(_fill_streamed, path, member.filename, offset, stored)
    return Source(name, "npz", shape, floating_dtype(stored), fill, fortran_order)


def _data_offset(path: str, member: zipfile.ZipInfo) -> int:
    """Where a member's data begin in the archive: after its local header, its name and its extra field."""
    with open(path, "rb") as stream:
        stream.seek(member.header_offset)
        name_bytes, extra_bytes = _LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))
    return member.header_offset + _LOCAL_HEADER.size + name_bytes + extra_bytes


def _fill_streamed(path: str, member: str, offset: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            stream.read(offset)

            def fetch(rows: slice, _: slice) -> Array:
                values = read_exactly(stream, (rows.stop - rows.start) * target.shape[1], stored)
                if rows.stop == target.shape[0] and stream.read(1):
                    raise InputError("it is damaged: it holds more data than its header says")
                return values

            yield fetch

    read_tiles(target, opener, streamed=True)
