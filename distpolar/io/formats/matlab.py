"""MATLAB's level 5 MAT-files (-v6 and -v7), streamed. Version 7.3 is HDF5.

After the file's header, each variable is one element, which -v7 compresses. An element is a tag with its type
and its length in bytes, and then its data. The data of a variable are further elements, here called its
fields: the flags, the dimensions, the name, for a sparse matrix the row indices and the column pointers, then
the real parts, and for a complex matrix the imaginary parts.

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

# The header is free text, and ends with the version 0x0100 and the letters MI as two 16-bit integers.
HEADER_TEXT_BYTES = 124
LITTLE_ENDIAN_MARK = b"\0\1IM"
_BIG_ENDIAN_MARK = b"\1\0MI"
_HEADER_BYTES = 128

TAG_BYTES = 8
# The types of elements.
INT8 = 1
INT32 = 5
UINT32 = 6
SINGLE = 7
DOUBLE = 9
MATRIX = 14
_COMPRESSED = 15
_DTYPES = {
    INT8: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    INT32: "i4",
    UINT32: "u4",
    SINGLE: "f4",
    DOUBLE: "f8",
    12: "i8",
    13: "u8",
    16: "u1",  # UTF-8
    17: "u2",  # UTF-16
    18: "u4",  # UTF-32
}

# The lowest byte of a variable's flags is its class. Cells, structs and objects come before the characters.
_CLASS_MASK = 0xFF
_CHAR_CLASS = 4
_SPARSE_CLASS = 5
DOUBLE_CLASS = 6
SINGLE_CLASS = 7
_LAST_NUMERIC_CLASS = 15
COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200

# The fields that follow the flags, the dimensions and the name, counted from 1.
_DENSE_VALUES_FIELD = 4
_ROW_INDICES_FIELD = 4
_COLUMN_STARTS_FIELD = 5
_SPARSE_VALUES_FIELD = 6

# A file of level 4 begins with five integers: a type code, rows, columns, a complex flag, and the length of
# the name. The thousands of the type code are 0 for little-endian and 1 for big-endian IEEE numbers.
_LEVEL_4_HEADER_BYTES = 20
_LEVEL_4_TYPE_CODES = 2000

# This bounds the values of a field that is read whole: a name, a note or the dimensions.
_LONGEST_SHORT_FIELD = 256
_BUFFER_BYTES = 1 << 16


def padding(size: int) -> int:
    """The number of bytes that follow `size` bytes of data, since elements begin at multiples of 8."""
    return -size % 8


def is_matlab(head: bytes) -> bool:
    return head[HEADER_TEXT_BYTES:_HEADER_BYTES] in (LITTLE_ENDIAN_MARK, _BIG_ENDIAN_MARK)


def is_level_4(head: bytes) -> bool:
    """Whether the file begins as a MAT-file of level 4, which has no magic number."""
    header = head.ljust(_LEVEL_4_HEADER_BYTES)
    for endian in "<>":
        type_code, _, _, complex_flag, name_bytes = struct.unpack_from(f"{endian}5I", header)
        name = head[_LEVEL_4_HEADER_BYTES : _LEVEL_4_HEADER_BYTES + name_bytes]
        if type_code < _LEVEL_4_TYPE_CODES and complex_flag in (0, 1) and re.fullmatch(rb"\w+\0", name):
            return True
    return False


class _InflatingStream(io.RawIOBase):
    """The decompressed bytes of the zlib stream that begins at a file's current position."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._inflater = zlib.decompressobj()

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
    """A cursor that steps through the fields of one variable."""

    def __init__(self, stream: IO[bytes], endian: str) -> None:
        self._stream = stream
        self._endian = endian
        # Of the current field: where its values come from, their type, and what is left of it in the stream.
        self._data = stream
        self._dtype = np.dtype("u1")
        self._unread_bytes = 0

    def _skip_rest_of_field(self) -> None:
        while self._unread_bytes > 0:
            count = min(self._unread_bytes, _BUFFER_BYTES)
            read_exactly(self._stream, count, "u1")
            self._unread_bytes -= count

    def advance(self) -> int:
        """Go to the next field, and return the number of its values."""
        self._skip_rest_of_field()
        tag = read_exactly(self._stream, TAG_BYTES, "u1").tobytes()
        type_word, size = struct.unpack(f"{self._endian}II", tag)
        # In the small data element format, the upper half of the first word is the size, and the second word
        # holds up to four bytes of data.
        small_size, type_code = divmod(type_word, 1 << 16)
        if small_size:
            size = small_size
            self._data = io.BytesIO(tag[4:])
        else:
            self._data = self._stream
            self._unread_bytes = size + padding(size)
        if type_code not in _DTYPES:
            raise InputError(f"it is damaged: {type_code} is not a MATLAB data type")
        self._dtype = np.dtype(self._endian + _DTYPES[type_code])
        return size // self._dtype.itemsize

    def take(self, count: int) -> Array:
        """The next `count` values of the current field."""
        if self._data is self._stream:
            self._unread_bytes -= count * self._dtype.itemsize
        if self._unread_bytes < 0:
            raise InputError("it is damaged: a variable has fewer values than its dimensions need")
        return read_exactly(self._data, count, self._dtype)

    def next_short_field(self) -> list[int]:
        """Go to the next field, and return all its values."""
        count = self.advance()
        if count > _LONGEST_SHORT_FIELD:
            raise InputError(f"it holds {count} characters or dimensions")
        return self.take(count).tolist()

    def verify(self) -> None:
        """Read to the end of the compressed data, so that zlib verifies their checksum."""
        self._skip_rest_of_field()
        if self._stream.read(1):
            raise InputError("it is damaged: a variable holds more data than its header says")


@dataclass(frozen=True)
class _Variable:
    """A variable whose element has `size` bytes of data, from `offset` on."""

    path: str
    endian: str
    offset: int
    size: int
    is_compressed: bool

    @property
    def capacity(self) -> int:
        """The most bytes that its fields can have."""
        return self.size * DEFLATE_RATIO if self.is_compressed else self.size

    @contextmanager
    def fields(self, number: int = 0) -> Iterator[_Fields]:
        """Open a cursor at the field of this number, or by default before the first."""
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            stream: IO[bytes] = file
            if self.is_compressed:
                stream = io.BufferedReader(_InflatingStream(file))
                # A whole element was compressed, so its tag comes first.
                read_exactly(stream, TAG_BYTES, "u1")
            fields = _Fields(stream, self.endian)
            for _ in range(number):
                fields.advance()
            yield fields


def scan_matlab(path: str, name: str) -> Catalog:
    catalog = Catalog()
    file_size = os.path.getsize(path)
    with open(path, "rb") as file:
        endian = "<" if file.read(_HEADER_BYTES).endswith(LITTLE_ENDIAN_MARK) else ">"
        offset = _HEADER_BYTES
        while offset < file_size:
            file.seek(offset)
            type_code, size = read_exactly(file, 2, f"{endian}u4").tolist()
            offset += TAG_BYTES
            if type_code not in (MATRIX, _COMPRESSED) or offset + size > file_size:
                raise InputError("it is damaged or truncated: a MATLAB variable is incomplete")
            variable = _Variable(path, endian, offset, size, is_compressed=type_code == _COMPRESSED)
            _scan_variable(catalog, name, variable)
            offset += size
    return catalog


def _scan_variable(catalog: Catalog, name: str, variable: _Variable) -> None:
    """Add a variable to the catalog: text as a note, and numbers as an array."""
    with variable.fields() as fields:
        flags, most_nonzeros = fields.next_short_field()
        array_class = flags & _CLASS_MASK
        if array_class > _LAST_NUMERIC_CLASS:
            return
        shape = tuple(map(int, fields.next_short_field()))
        key = bytes(fields.next_short_field()).decode()
        if not key:
            return
        with catalog.entry(key):
            if array_class < _CHAR_CLASS:
                raise InputError("it is a cell array, a struct or an object; save the matrix as a variable")
            if array_class == _CHAR_CLASS:
                catalog.notes[key] = "".join(map(chr, fields.next_short_field()))
                return
            is_sparse = array_class == _SPARSE_CLASS
            if is_sparse:
                if flags & _LOGICAL_FLAG:
                    raise InputError("logical sparse matrices are not supported; save double(A)")
                require_populated(shape, min(most_nonzeros, variable.capacity))
            else:
                stored_values = fields.advance()
                require_capacity(math.prod(shape), min(variable.capacity, stored_values), shape, "numbers")
            is_complex = bool(flags & COMPLEX_FLAG)
            dtype = value_type(is_single=array_class == SINGLE_CLASS, is_complex=is_complex)
            fill = partial(_fill, variable, is_sparse=is_sparse, is_complex=is_complex)
            catalog.arrays[key] = Source(f"{name}:{key}", "MATLAB", shape, dtype, fill, fortran_order=True)


def value_type(*, is_single: bool, is_complex: bool) -> np.dtype[Any]:
    """The dtype in which a variable of MATLAB or Octave is read. Integers become double precision."""
    if is_complex:
        return np.dtype(np.complex64 if is_single else np.complex128)
    return np.dtype(np.float32 if is_single else np.float64)


def _fill(variable: _Variable, target: DistMatrix, *, is_sparse: bool, is_complex: bool) -> None:
    """Read a variable's columns into the rows of `target`, which is the transposed view. Collective.

    The row indices, the real parts and the imaginary parts are each read through a stream of their own.
    """
    columns, rows = target.shape
    real_field = _SPARSE_VALUES_FIELD if is_sparse else _DENSE_VALUES_FIELD

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with ExitStack() as streams:

            def open_field(number: int) -> _Fields:
                return streams.enter_context(variable.fields(number))

            real_parts = open_field(real_field)
            imaginary_parts = open_field(real_field + 1) if is_complex else None
            last_field = imaginary_parts or real_parts
            if is_sparse:
                row_indices = open_field(_ROW_INDICES_FIELD)
                starts = open_field(_COLUMN_STARTS_FIELD).take(columns + 1).astype(np.int64)
                require_column_starts(starts, rows)
            else:
                starts = np.arange(columns + 1) * rows

            def fetch(span: slice, _: slice) -> Array:
                count = int(starts[span.stop] - starts[span.start])
                values = np.empty(count, target.dtype)
                values[...] = real_parts.take(count)
                if imaginary_parts is not None:
                    values.imag = imaginary_parts.take(count)
                if span.stop == columns and variable.is_compressed:
                    last_field.verify()
                if not is_sparse:
                    return values
                span_starts = starts[span.start : span.stop + 1]
                return dense_columns(span_starts, row_indices.take(count), values, rows)

            yield fetch

    read_tiles(target, opener, streamed=True)
