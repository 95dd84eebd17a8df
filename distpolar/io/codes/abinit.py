"""ABINIT's BSR and BSC files: a header, then one Fortran record for each column of an upper triangle."""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile, read_exactly
from distpolar.io.source import Catalog, Source, require_capacity
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.symmetry import mirror_lower

_HEADER_FORM, _FILE_FORM = 80, 1002
_MARKER, _ENTRY = 4, 16
_MOST_HEADER_RECORDS = 1000
_SAMPLED_DIAGONAL = 256


def is_abinit(head: bytes) -> bool:
    """The first record holds a version such as 9.6.2 in 6 or 8 characters, and two integers."""
    return re.match(rb"([\x0e\x10]\0\0\0(\0{4})?|\0\0\0[\x0e\x10])\d+\.\d+\.", head) is not None


def _column_offset(column: int) -> int:
    return 2 * _MARKER * column + _ENTRY * (column * (column + 1) // 2)


def _require_known_form(head: bytes) -> None:
    if not head[0] or not head[_MARKER]:
        variant = "8-byte record markers" if head[0] else "big-endian numbers"
        raise InputError(f"ABINIT files with {variant} are not supported")
    header_form, file_form = struct.unpack_from("<ii", head, head[0] - _MARKER)
    if file_form != _FILE_FORM:
        raise InputError(
            f"it is an ABINIT file of form {file_form}, not a BSR or BSC file (form {_FILE_FORM})"
        )
    if header_form != _HEADER_FORM:
        raise InputError(f"ABINIT's header form {header_form} is not supported, only {_HEADER_FORM}")


def _order_and_offset(stream: IO[bytes]) -> tuple[int, int]:
    """The header's records vary in number. The last, before column 1, holds nreh(nsppol) and nkbz."""
    offset = previous = 0
    for _ in range(_MOST_HEADER_RECORDS):
        stream.seek(offset)
        length = int(read_exactly(stream, 1, "<u4")[0])
        if length == _ENTRY and previous == 12:
            raise InputError("spin-polarized ABINIT files (nsppol 2) are not supported")
        if length == _ENTRY and previous == 8:
            stream.seek(offset - _MARKER - previous)
            return int(read_exactly(stream, 1, "<u4")[0]), offset
        stream.seek(offset + _MARKER + length)
        if read_exactly(stream, 1, "<u4")[0] != length:
            break
        offset, previous = offset + length + 2 * _MARKER, length
    raise InputError("its ABINIT header is damaged")


def scan_abinit(path: str, name: str) -> Catalog:
    with open(path, "rb") as stream:
        _require_known_form(stream.read(24))
        n, offset = _order_and_offset(stream)
        available = os.path.getsize(path) - offset
        require_capacity(_column_offset(n), available, (n, n))
        if available > _column_offset(n):
            raise InputError(f"it is longer than an ABINIT block of order {n}")
        sample = []
        for column in range(0, n, max(1, n // _SAMPLED_DIAGONAL)):
            stream.seek(offset + _column_offset(column + 1) - _MARKER - _ENTRY)
            sample.append(read_exactly(stream, 1, "<c16")[0])
    a = Source(
        name, "ABINIT", (n, n), np.dtype(complex), partial(_fill, path, offset, True), fortran_order=True
    )
    b = replace(a, fill=partial(_fill, path, offset, False))
    # BSR and BSC files have the same header, so the diagonal has to tell them apart: that of A holds
    # transition energies, which are real and positive.
    with np.errstate(all="ignore"):
        entries = np.array(sample)
        is_b = entries.real.sum() <= 4 * np.abs(entries.imag).sum()
        size = float(np.abs(entries).mean())
    return Catalog({"A": a}, {"unit": "hartree"}, block="B" if is_b else None, as_b=b, diagonal_size=size)


def _fill(path: str, offset: int, hermitian: bool, target: DistMatrix) -> None:
    """`target` is the transposed view, so the file's columns are the rows of its lower triangle."""

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:

            def fetch(columns: slice, _: slice) -> Array:
                start = _column_offset(columns.start)
                records = file.read(offset + start, _column_offset(columns.stop) - start, np.uint8)
                tile = np.zeros((columns.stop - columns.start, target.shape[1]), complex)
                for row, j in zip(tile, range(columns.start, columns.stop), strict=True):
                    record = records[_column_offset(j) - start : _column_offset(j + 1) - start]
                    if (record.view("<u4")[[0, -1]] != _ENTRY * (j + 1)).any():
                        raise InputError(f"it is damaged: the record of column {j + 1} has a wrong length")
                    row[: j + 1] = record[_MARKER:-_MARKER].view("<c16")
                return tile

            yield fetch

    read_tiles(target, opener)
    stored = diagonal(target)
    set_diagonal(mirror_lower(target, conjugated=hermitian), stored)
