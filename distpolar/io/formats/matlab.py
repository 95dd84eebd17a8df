"""MATLAB's level 5 MAT-files (-v6 and -v7), streamed. Version 7.3 is HDF5.

SciPy's reader loads a variable whole, and cannot tell from the headers whether it is complex.
"""

import io
import math
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import read_exactly
from distpolar.io.formats.sparse import dense_columns, require_column_starts
from distpolar.io.source import DEFLATE_RATIO, Catalog, Source, require_capacity, require_populated
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # UTF-8, UTF-16 and UTF-32
_CHAR, _SPARSE, _SINGLE, _LAST_NUMERIC = 4, 5, 7, 15
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_LONGEST_FIELD = 256
_BUFFER_BYTES = 1 << 16


def is_matlab(head: bytes) -> bool:
    return head[124:_HEADER_BYTES] in (b"\0\1IM", b"\1\0MI")


def is_level_4(head: bytes) -> bool:
    """Five integers come first: a type code, rows, columns, a complex flag, and the length of the name."""
    for endian in "<>":
        code, _, _, flag, length = struct.unpack_from(f"{endian}5I", head.ljust(20))
        if code < 2000 and flag < 2 and re.fullmatch(rb"\w+\0", head[20 : 20 + length]):
            return True
    return False


class _Inflating(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._inflater = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(_BUFFER_BYTES)
            data = self._inflater.decompress(packed, len(buffer))
            if not packed and not data:
                raise InputError("it is truncated: a compressed variable ends early")
        buffer[: len(data)] = data
        return len(data)


class _Fields:
    """Steps through a variable's fields: flags, dimensions, name, and then the data."""

    def __init__(self, stream: IO[bytes], endian: str) -> None:
        self._stream, self._endian = stream, endian
        self._data, self._dtype = stream, np.dtype("u1")
        self._unread = 0

    def _skip(self) -> None:
        while self._unread > 0:
            self._unread -= len(read_exactly(self._stream, min(self._unread, _BUFFER_BYTES), "u1"))

    def advance(self) -> int:
        """Go to the next field, and return the number of its values."""
        self._skip()
        tag = read_exactly(self._stream, 8, "u1").tobytes()
        code, size = struct.unpack(f"{self._endian}II", tag)
        if code >> 16:
            # The small data element format: up to four bytes of data are stored inside the tag.
            code, size, self._data = code & 0xFFFF, code >> 16, io.BytesIO(tag[4:])
        else:
            self._data, self._unread = self._stream, size + -size % 8
        if code not in _TYPES:
            raise InputError(f"it is damaged: {code} is not a MATLAB data type")
        self._dtype = np.dtype(self._endian + _TYPES[code])
        return size // self._dtype.itemsize

    def take(self, count: int) -> Array:
        if self._data is self._stream:
            self._unread -= count * self._dtype.itemsize
        if self._unread < 0:
            raise InputError("it is damaged: a variable has fewer values than its dimensions need")
        return read_exactly(self._data, count, self._dtype)

    def next_short(self) -> list[int]:
        count = self.advance()
        if count > _LONGEST_FIELD:
            raise InputError(f"it holds {count} characters or dimensions")
        return self.take(count).tolist()

    def verify(self) -> None:
        """Read to the end of the compressed data, so that zlib verifies their checksum."""
        self._skip()
        if self._stream.read(1):
            raise InputError("it is damaged: a variable holds more data than its header says")


@dataclass(frozen=True)
class _Variable:
    path: str
    endian: str
    offset: int
    compressed: bool

    @contextmanager
    def fields(self, skipped: int = 0) -> Iterator[_Fields]:
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            stream = io.BufferedReader(_Inflating(file)) if self.compressed else file
            if self.compressed:
                read_exactly(stream, 8, "u1")
            fields = _Fields(stream, self.endian)
            for _ in range(skipped):
                fields.advance()
            yield fields


def scan_matlab(path: str, name: str) -> Catalog:
    catalog, offset, end = Catalog(), _HEADER_BYTES, os.path.getsize(path)
    with open(path, "rb") as file:
        endian = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while offset < end:
            file.seek(offset)
            code, size = read_exactly(file, 2, f"{endian}u4").tolist()
            offset += 8
            if code not in (_MATRIX, _COMPRESSED) or offset + size > end:
                raise InputError("it is damaged or truncated: a MATLAB variable is incomplete")
            capacity = size * (DEFLATE_RATIO if code == _COMPRESSED else 1)
            _scan_variable(catalog, name, _Variable(path, endian, offset, code == _COMPRESSED), capacity)
            offset += size
    return catalog


def _scan_variable(catalog: Catalog, name: str, variable: _Variable, capacity: int) -> None:
    with variable.fields() as fields:
        flags, most_entries = fields.next_short()
        kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        if kind > _LAST_NUMERIC:
            return
        shape = tuple(map(int, fields.next_short()))
        key = bytes(fields.next_short()).decode()
        if not key:
            return
        with catalog.entry(key):
            if kind < _CHAR:
                raise InputError("it is a cell array, a struct or an object; save the matrix as a variable")
            if kind == _CHAR:
                catalog.notes[key] = "".join(map(chr, fields.next_short()))
                return
            if kind == _SPARSE and flags & _LOGICAL_FLAG:
                raise InputError("logical sparse matrices are not supported; save double(A)")
            if kind == _SPARSE:
                require_populated(shape, min(most_entries, capacity))
            else:
                require_capacity(math.prod(shape), min(capacity, fields.advance()), shape, "numbers")
            dtype = np.dtype(("fF" if kind == _SINGLE else "dD")[is_complex])
            fill = partial(_fill, variable, kind == _SPARSE, is_complex)
            catalog.arrays[key] = Source(f"{name}:{key}", "MATLAB", shape, dtype, fill, fortran_order=True)


def _fill(variable: _Variable, sparse: bool, is_complex: bool, target: DistMatrix) -> None:
    """Each field is read through a stream of its own: row indices, real parts and imaginary parts."""
    columns, rows = target.shape

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with ExitStack() as streams:

            def field(number: int) -> _Fields:
                return streams.enter_context(variable.fields(number))

            parts = [field((6 if sparse else 4) + k) for k in range(1 + is_complex)]
            if sparse:
                indices, starts = field(4), field(5).take(columns + 1).astype(np.int64)
                require_column_starts(starts, rows)
            else:
                starts = np.arange(columns + 1) * rows

            def fetch(span: slice, _: slice) -> Array:
                count = int(starts[span.stop] - starts[span.start])
                values = np.empty(count, target.dtype)
                values[...] = parts[0].take(count)
                if is_complex:
                    values.imag = parts[1].take(count)
                if span.stop == columns and variable.compressed:
                    parts[-1].verify()
                if sparse:
                    return dense_columns(
                        starts[span.start : span.stop + 1], indices.take(count), values, rows
                    )
                return values

            yield fetch

    read_tiles(target, opener, streamed=True)
