"""ELSI's CSC files: a header of 16 integers, the column pointers, the row indices and the values.

Pointers and indices count from 1, and no pointer follows the last column.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile, read_exactly
from distpolar.io.formats.sparse import dense_columns, require_column_starts
from distpolar.io.source import Catalog, Source, require_capacity
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

# The header, and the positions of its fields.
_HEADER_INTEGERS = 16
_VERSION_FIELD = 0
_UNSET_FIELD = 1
_VALUE_TYPE_FIELD = 2
_ORDER_FIELD = 3
_NONZEROS_FIELD = 5

_VERSION = 170915
# ELSI's value for a field that is not set. It serves here as a magic number.
_UNSET = -910910
# The header and the column pointers have 64 bits, or 32 in older releases of ELSI.
_INTEGER_TYPES = ("<i8", "<i4", ">i8", ">i4")
_ROW_INDEX = np.dtype("<i4")
_VALUE_TYPES = {0: np.dtype("<f8"), 1: np.dtype("<c16")}


class _Layout(NamedTuple):
    """Where the arrays lie in the file of a matrix of order n."""

    integer_type: np.dtype[Any]
    value_type: np.dtype[Any]
    n: int
    nonzeros: int

    @property
    def pointers_offset(self) -> int:
        return _HEADER_INTEGERS * self.integer_type.itemsize

    def index_offset(self, entry: int) -> int:
        """The offset of the row index of this entry."""
        return self.pointers_offset + self.n * self.integer_type.itemsize + entry * _ROW_INDEX.itemsize

    def value_offset(self, entry: int) -> int:
        """The offset of the value of this entry."""
        return self.index_offset(self.nonzeros) + entry * self.value_type.itemsize


def _integer_type(head: bytes) -> np.dtype[Any] | None:
    """The type of the header's integers, or None if this is not ELSI's header."""
    for integer_type in map(np.dtype, _INTEGER_TYPES):
        unset = np.array(_UNSET, integer_type).tobytes()
        if head.startswith(unset, _UNSET_FIELD * integer_type.itemsize):
            return integer_type
    return None


def is_elsi(head: bytes) -> bool:
    return _integer_type(head) is not None


def _read_layout(path: str) -> _Layout:
    with open(path, "rb") as stream:
        integer_type = _integer_type(stream.peek())
        if integer_type is None or integer_type.str.startswith(">"):
            raise InputError("big-endian ELSI files are not supported")
        header = read_exactly(stream, _HEADER_INTEGERS, integer_type).tolist()
    version = header[_VERSION_FIELD]
    type_code = header[_VALUE_TYPE_FIELD]
    n = header[_ORDER_FIELD]
    nonzeros = header[_NONZEROS_FIELD]
    if version != _VERSION:
        raise InputError(f"version {version} of ELSI's format is not supported, only {_VERSION}")
    if type_code not in _VALUE_TYPES or n < 0 or not 0 <= nonzeros <= n * n:
        raise InputError(f"its ELSI header is damaged: type {type_code}, order {n}, {nonzeros} entries")
    return _Layout(integer_type, _VALUE_TYPES[type_code], n, nonzeros)


def scan_elsi(path: str, name: str) -> Catalog:
    layout = _read_layout(path)
    shape = (layout.n, layout.n)
    # ELSI overwrites a file without shortening it, so a longer one is no sign of damage.
    require_capacity(layout.value_offset(layout.nonzeros), os.path.getsize(path), shape)
    dtype = layout.value_type.newbyteorder("=")
    fill = partial(_fill, path, layout)
    return Catalog({"A": Source(name, "ELSI CSC", shape, dtype, fill, fortran_order=True)})


def _fill(path: str, layout: _Layout, target: DistMatrix) -> None:
    """Read the file's columns into the rows of `target`, which is the transposed view. Collective."""
    n = layout.n

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:
            pointers = file.read(layout.pointers_offset, n, layout.integer_type)
            starts = np.append(pointers.astype(np.int64) - 1, layout.nonzeros)
            require_column_starts(starts, n)

            def fetch(columns: slice, _: slice) -> Array:
                first = int(starts[columns.start])
                count = int(starts[columns.stop]) - first
                row_indices = file.read(layout.index_offset(first), count, _ROW_INDEX) - 1
                values = file.read(layout.value_offset(first), count, layout.value_type)
                return dense_columns(starts[columns.start : columns.stop + 1], row_indices, values, n)

            yield fetch

    read_tiles(target, opener)
