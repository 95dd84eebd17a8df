"""ELSI's CSC files: a header of 16 integers, the column pointers, the row indices and the values."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile, read_exactly
from distpolar.io.formats.sparse import dense_columns, require_column_starts
from distpolar.io.source import Catalog, Source, require_capacity
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_VERSION, _UNSET = 170915, -910910
_HEADER_INTEGERS = 16
_ROW_INDEX = np.dtype("<i4")
_VALUE_TYPES = {0: np.dtype("<f8"), 1: np.dtype("<c16")}


def _integer_type(head: bytes) -> np.dtype[Any] | None:
    """The header and the column pointers have 64 bits, or 32 in older releases of ELSI."""
    for integer in map(np.dtype, ("<i8", "<i4", ">i8", ">i4")):
        if head[integer.itemsize :].startswith(np.array(_UNSET, integer).tobytes()):
            return integer
    return None


def is_elsi(head: bytes) -> bool:
    return _integer_type(head) is not None


def scan_elsi(path: str, name: str) -> Catalog:
    with open(path, "rb") as stream:
        integer = _integer_type(stream.peek(16))
        if integer is None or integer.str[0] == ">":
            raise InputError("big-endian ELSI files are not supported")
        version, _, kind, n, _, count = read_exactly(stream, _HEADER_INTEGERS, integer)[:6].tolist()
    if version != _VERSION:
        raise InputError(f"version {version} of ELSI's format is not supported, only {_VERSION}")
    if kind not in _VALUE_TYPES or n < 0 or not 0 <= count <= n * n:
        raise InputError(f"its ELSI header is damaged: type {kind}, order {n}, {count} entries")
    stored = _VALUE_TYPES[kind]
    size = (_HEADER_INTEGERS + n) * integer.itemsize + count * (_ROW_INDEX.itemsize + stored.itemsize)
    # ELSI overwrites a file without shortening it, so a longer one is no sign of damage.
    require_capacity(size, os.path.getsize(path), (n, n))
    fill = partial(_fill, path, integer, stored, count)
    return Catalog(
        {"A": Source(name, "ELSI CSC", (n, n), stored.newbyteorder("="), fill, fortran_order=True)}
    )


def _fill(path: str, integer: np.dtype[Any], stored: np.dtype[Any], count: int, target: DistMatrix) -> None:
    n = target.shape[0]
    indices_at = (_HEADER_INTEGERS + n) * integer.itemsize
    values_at = indices_at + count * _ROW_INDEX.itemsize

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:
            starts = file.read(_HEADER_INTEGERS * integer.itemsize, n, integer).astype(np.int64) - 1
            starts = np.append(starts, count)
            require_column_starts(starts, n)

            def fetch(columns: slice, _: slice) -> Array:
                first, last = int(starts[columns.start]), int(starts[columns.stop])
                indices = file.read(indices_at + first * _ROW_INDEX.itemsize, last - first, _ROW_INDEX)
                values = file.read(values_at + first * stored.itemsize, last - first, stored)
                return dense_columns(starts[columns.start : columns.stop + 1], indices - 1, values, n)

            yield fetch

    read_tiles(target, opener)
