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
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from distpolar.errors import InputError
from distpolar.io.access import fill_contiguous, read_exactly
from distpolar.io.source import DEFLATE_RATIO, Catalog, Source, require_capacity
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import floating_dtype
from distpolar.matrix.distmatrix import DistMatrix

# Smaller members of an archive are streamed even if they are not compressed, which checks their CRC.
SMALLEST_PARALLEL_MEMBER = 1 << 26
_LONGEST_HEADER = 1 << 14
_LONGEST_NOTE = 1024


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_npz(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def header_for(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    fields = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(header, fields)
    return header.getvalue()


def read_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """The shape, whether the order is Fortran's, the stored dtype, and where the data start."""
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
    return tuple(map(int, shape)), fortran_order, stored, head.tell()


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
                shape, fortran_order, stored, offset = read_header(stream, _capacity(path, member))
                if stored.kind in "SU" and math.prod(shape) == 1 and stored.itemsize < _LONGEST_NOTE:
                    stream.seek(offset)
                    note = stream.read(stored.itemsize)
                    wide = "utf-32-be" if stored.str[0] == ">" else "utf-32-le"
                    catalog.notes[key] = note.decode(wide if stored.kind == "U" else "utf-8").rstrip("\0")
                    continue
                if (
                    member.compress_type == zipfile.ZIP_STORED
                    and member.file_size >= SMALLEST_PARALLEL_MEMBER
                ):
                    fill = partial(fill_contiguous, path, _data_offset(path, member) + offset, stored)
                else:
                    fill = partial(_fill_streamed, path, member.filename, offset, stored)
                catalog.arrays[key] = Source(
                    f"{name}:{key}", "npz", shape, floating_dtype(stored), fill, fortran_order
                )
    return catalog


def _capacity(path: str, member: zipfile.ZipInfo) -> int:
    packed = min(member.compress_size, os.path.getsize(path) - member.header_offset)
    return min(
        member.file_size, packed * (1 if member.compress_type == zipfile.ZIP_STORED else DEFLATE_RATIO)
    )


def _data_offset(path: str, member: zipfile.ZipInfo) -> int:
    """A member's data follow its local header: 30 bytes that end with the lengths of two more fields."""
    with open(path, "rb") as stream:
        stream.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))


def _fill_streamed(path: str, member: str, offset: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            stream.read(offset)

            def fetch(rows: slice, _: slice) -> Any:
                values = read_exactly(stream, (rows.stop - rows.start) * target.shape[1], stored)
                if rows.stop == target.shape[0] and stream.read(1):
                    raise InputError("it is damaged: it holds more data than its header says")
                return values

            yield fetch

    read_tiles(target, opener, streamed=True)
