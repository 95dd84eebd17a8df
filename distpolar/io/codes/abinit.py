"""ABINIT's BSR and BSC files: a header, then one Fortran record for each column of an upper triangle.

With two spins, the triangles of the up and the down block come first, and then the columns between them.
"""

import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.cell import cell_notes
from distpolar.io.access import RankFile, read_exactly
from distpolar.io.codes.abinit_dipoles import haydock_dipoles
from distpolar.io.codes.abinit_header import Header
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


class _Layout(NamedTuple):
    """The columns begin at `offset`. `up` and `down` count the transitions of each spin."""

    offset: int
    up: int
    down: int
    kpoints: int

    def triangle_column(self, column: int) -> int:
        return self.offset + _column_offset(min(column, self.up)) + _column_offset(max(0, column - self.up))

    def mixed_column(self, column: int) -> int:
        """Where the rows of spin up lie, for a column of spin down."""
        return self.triangle_column(self.up + self.down) + (column - self.up) * (
            2 * _MARKER + _ENTRY * self.up
        )


def _header(stream: IO[bytes]) -> Header:
    stream.seek(0)
    records = [stream.read(int(read_exactly(stream, 1, "<u4")[0]) + _MARKER)[:-_MARKER] for _ in range(3)]
    return Header(*records[1:])


def _layout(stream: IO[bytes]) -> _Layout:
    """The header's records vary in number. The last, before column 1, holds nreh(nsppol) and nkbz."""
    offset = previous = 0
    for _ in range(_MOST_HEADER_RECORDS):
        stream.seek(offset)
        length = int(read_exactly(stream, 1, "<u4")[0])
        if length == _ENTRY and previous in (8, 12):
            stream.seek(offset - _MARKER - previous)
            up, *down, kpoints = read_exactly(stream, previous // 4, "<u4").tolist()
            return _Layout(offset, up, sum(down), kpoints)
        stream.seek(offset + _MARKER + length)
        if read_exactly(stream, 1, "<u4")[0] != length:
            break
        offset, previous = offset + length + 2 * _MARKER, length
    raise InputError("its ABINIT header is damaged")


def scan_abinit(path: str, name: str) -> Catalog:
    with open(path, "rb") as stream:
        _require_known_form(stream.read(24))
        layout, header = _layout(stream), _header(stream)
        n, size = layout.up + layout.down, os.path.getsize(path)
        require_capacity(layout.mixed_column(n) - layout.offset, size - layout.offset, (n, n))
        if size > layout.mixed_column(n):
            raise InputError(f"it is longer than an ABINIT block of order {n}")
        sample = []
        for column in range(0, n, max(1, n // _SAMPLED_DIAGONAL)):
            stream.seek(layout.triangle_column(column + 1) - _MARKER - _ENTRY)
            sample.append(read_exactly(stream, 1, "<c16")[0])
    a = Source(
        name, "ABINIT", (n, n), np.dtype(complex), partial(_fill, path, layout, True), fortran_order=True
    )
    b = replace(a, fill=partial(_fill, path, layout, False))
    # BSR and BSC files have the same header, so the diagonal has to tell them apart: that of A holds
    # transition energies, which are real and positive.
    with np.errstate(all="ignore"):
        entries = np.array(sample)
        is_b = entries.real.sum() <= 4 * np.abs(entries.imag).sum()
        diagonal_size = float(np.abs(entries).mean())
        notes = {"unit": "hartree", **cell_notes(header.lattice, layout.kpoints)}
        basis = header.basis([layout.up, layout.down], layout.kpoints)
    notes["no dipoles"] = "ABINIT leaves them in the HAYDR_SAVE of one Haydock step, for one spin only"
    # A real diagonal does not prove that this is A, so a file that is named as B is not solved alone.
    notes |= {} if name.endswith("BSC") else {"conventions": "uncoupled"}
    catalog = Catalog({"A": a}, notes, block="B" if is_b else None, as_b=b, diagonal_size=diagonal_size)
    catalog.convert_dipoles = partial(haydock_dipoles, header.lattice, layout.kpoints)
    catalog.basis = basis
    return catalog


def _fill(path: str, layout: _Layout, hermitian: bool, target: DistMatrix) -> None:
    """`target` is the transposed view, so the file's columns are the rows of its lower triangle."""

    def records(
        file: RankFile, columns: range, offset_of: Callable[[int], int]
    ) -> Iterator[tuple[int, Array]]:
        start = offset_of(columns.start)
        data = file.read(start, offset_of(columns.stop) - start, np.uint8) if columns else np.empty(0)
        for j in columns:
            record = data[offset_of(j) - start : offset_of(j + 1) - start]
            if (record.view("<u4")[[0, -1]] != len(record) - 2 * _MARKER).any():
                raise InputError(f"it is damaged: the record of column {j + 1} has a wrong length")
            yield j, record[_MARKER:-_MARKER].view("<c16")

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:

            def fetch(span: slice, _: slice) -> Array:
                tile = np.zeros((span.stop - span.start, target.shape[1]), complex)
                for j, values in records(file, range(span.start, span.stop), layout.triangle_column):
                    tile[j - span.start, j + 1 - len(values) : j + 1] = values
                for j, values in records(
                    file, range(max(span.start, layout.up), span.stop), layout.mixed_column
                ):
                    tile[j - span.start, : layout.up] = values
                return tile

            yield fetch

    read_tiles(target, opener)
    stored = diagonal(target)
    set_diagonal(mirror_lower(target, conjugated=hermitian), stored)
