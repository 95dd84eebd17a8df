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
from distpolar.io.tiles import Fetch, filled_part, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.symmetry import mirror_lower

# A marker with a record's length lies before it and after it.
_MARKER = np.dtype("<u4")
_FRAME_BYTES = 2 * _MARKER.itemsize
_INTEGER = np.dtype("<u4")
_ENTRY = np.dtype("<c16")

# The first record holds a version such as 9.6.2 in 6 or 8 characters, the header's form and the file's form.
# So it has 14 or 16 bytes. Its marker is recognized with 4 or 8 bytes, and also if it is big-endian.
_BEGINNING = re.compile(rb"([\x0e\x10]\0\0\0(\0{4})?|\0\0\0[\x0e\x10])\d+\.\d+\.")
_LONGEST_FIRST_RECORD = 16
_FORMS = struct.Struct("<ii")
_HEADER_FORM = 80
_FILE_FORM = 1002

# The header's last record holds the transitions of each spin, nreh(nsppol), and the k-points, nkbz.
_LAST_RECORD_LENGTHS = (2 * _INTEGER.itemsize, 3 * _INTEGER.itemsize)
# A header that has not ended after this many records is damaged.
_MOST_HEADER_RECORDS = 1000

# About this many diagonal entries are sampled. In block A, the sum of their real parts exceeds that of the
# moduli of their imaginary parts by more than this factor.
_SAMPLED_DIAGONAL = 256
_REAL_DOMINANCE = 4


def is_abinit(head: bytes) -> bool:
    return _BEGINNING.match(head) is not None


def _require_known_form(head: bytes) -> None:
    """Refuse any ABINIT file but a little-endian BSR or BSC with markers of 4 bytes."""
    # The first byte of a little-endian marker is the record's length, and the version follows the marker.
    length = head[0]
    if length == 0:
        raise InputError("ABINIT files with big-endian numbers are not supported")
    if head[_MARKER.itemsize] == 0:
        raise InputError("ABINIT files with 8-byte record markers are not supported")
    record_end = _MARKER.itemsize + length
    header_form, file_form = _FORMS.unpack_from(head, record_end - _FORMS.size)
    if file_form != _FILE_FORM:
        raise InputError(
            f"it is an ABINIT file of form {file_form}, not a BSR or BSC file (form {_FILE_FORM})"
        )
    if header_form != _HEADER_FORM:
        raise InputError(f"ABINIT's header form {header_form} is not supported, only {_HEADER_FORM}")


def _triangle_bytes(columns: int) -> int:
    """The bytes of the records that hold the first columns of an upper triangle."""
    entries = columns * (columns + 1) // 2
    return columns * _FRAME_BYTES + entries * _ENTRY.itemsize


class _Layout(NamedTuple):
    """Where the columns lie. They begin at `offset`. `up` and `down` count the transitions of each spin."""

    offset: int
    up: int
    down: int
    kpoints: int

    @property
    def order(self) -> int:
        return self.up + self.down

    @property
    def end(self) -> int:
        """The length of the file."""
        return self.mixed_column(self.order)

    def triangle_column(self, column: int) -> int:
        """The offset of the record with this column's part of the triangle of its own spin."""
        up_columns = min(column, self.up)
        down_columns = max(0, column - self.up)
        return self.offset + _triangle_bytes(up_columns) + _triangle_bytes(down_columns)

    def mixed_column(self, column: int) -> int:
        """The offset of the record with the rows of spin up, for a column of spin down."""
        record_bytes = _FRAME_BYTES + self.up * _ENTRY.itemsize
        return self.triangle_column(self.order) + (column - self.up) * record_bytes


def _read_marker(stream: IO[bytes]) -> int:
    return int(read_exactly(stream, 1, _MARKER)[0])


def _read_record(stream: IO[bytes]) -> bytes:
    length = _read_marker(stream)
    with_trailing_marker = stream.read(length + _MARKER.itemsize)
    return with_trailing_marker[: -_MARKER.itemsize]


def _read_header(stream: IO[bytes]) -> Header:
    stream.seek(0)
    _read_record(stream)  # The version and the forms.
    sizes_record = _read_record(stream)
    arrays_record = _read_record(stream)
    return Header(sizes_record, arrays_record)


def _read_layout(stream: IO[bytes]) -> _Layout:
    """Find the end of the header, whose records vary in number, and read its last record.

    That record is known by its length, and by the first column after it, which has one entry.
    """
    offset = 0
    previous_length = 0
    for _ in range(_MOST_HEADER_RECORDS):
        stream.seek(offset)
        length = _read_marker(stream)
        if length == _ENTRY.itemsize and previous_length in _LAST_RECORD_LENGTHS:
            stream.seek(offset - _MARKER.itemsize - previous_length)
            counts = read_exactly(stream, previous_length // _INTEGER.itemsize, _INTEGER).tolist()
            down = counts[1] if len(counts) == 3 else 0
            return _Layout(offset, up=counts[0], down=down, kpoints=counts[-1])
        stream.seek(offset + _MARKER.itemsize + length)
        if _read_marker(stream) != length:
            break
        offset += length + _FRAME_BYTES
        previous_length = length
    raise InputError("its ABINIT header is damaged")


def _require_length(layout: _Layout, file_size: int) -> None:
    n = layout.order
    require_capacity(layout.end - layout.offset, file_size - layout.offset, (n, n))
    if file_size > layout.end:
        raise InputError(f"it is longer than an ABINIT block of order {n}")


def _sample_diagonal(stream: IO[bytes], layout: _Layout) -> Array:
    """Evenly spaced entries of the diagonal. Each is the last of its column's record."""
    sample = []
    stride = max(1, layout.order // _SAMPLED_DIAGONAL)
    for column in range(0, layout.order, stride):
        record_end = layout.triangle_column(column + 1)
        stream.seek(record_end - _MARKER.itemsize - _ENTRY.itemsize)
        sample.append(read_exactly(stream, 1, _ENTRY)[0])
    return np.array(sample)


def scan_abinit(path: str, name: str) -> Catalog:
    with open(path, "rb") as stream:
        _require_known_form(stream.read(_LONGEST_FIRST_RECORD + _FRAME_BYTES))
        layout = _read_layout(stream)
        header = _read_header(stream)
        _require_length(layout, os.path.getsize(path))
        sample = _sample_diagonal(stream, layout)
    shape = (layout.order, layout.order)
    fill = partial(_fill, path, layout)
    as_a = Source(name, "ABINIT", shape, np.dtype(complex), partial(fill, hermitian=True), fortran_order=True)
    as_b = replace(as_a, fill=partial(fill, hermitian=False))
    with np.errstate(all="ignore"):
        # BSR and BSC files have the same header, so the diagonal has to tell them apart: that of A holds
        # transition energies, which are real and positive.
        is_b = sample.real.sum() <= _REAL_DOMINANCE * np.abs(sample.imag).sum()
        diagonal_size = float(np.abs(sample).mean())
        notes = {"unit": "hartree", **cell_notes(header.lattice, layout.kpoints)}
        basis = header.basis([layout.up, layout.down], layout.kpoints)
    notes["no dipoles"] = "ABINIT leaves them in the HAYDR_SAVE of one Haydock step, for one spin only"
    # A real diagonal does not prove that this is A, so a file that is named as B is not solved alone.
    if not name.endswith("BSC"):
        notes["conventions"] = "uncoupled"
    return Catalog(
        {"A": as_a},
        notes,
        block="B" if is_b else None,
        as_b=as_b,
        diagonal_size=diagonal_size,
        convert_dipoles=partial(haydock_dipoles, header.lattice, layout.kpoints),
        basis=basis,
    )


def _column_records(
    file: RankFile, columns: range, offset_of: Callable[[int], int]
) -> Iterator[tuple[int, Array]]:
    """Yield each of these columns with the entries of its record. All are read in one access."""
    if not columns:
        return
    start = offset_of(columns.start)
    data = file.read(start, offset_of(columns.stop) - start, np.uint8)
    for j in columns:
        record = data[offset_of(j) - start : offset_of(j + 1) - start]
        markers = record.view(_MARKER)[[0, -1]]
        if (markers != len(record) - _FRAME_BYTES).any():
            raise InputError(f"it is damaged: the record of column {j + 1} has a wrong length")
        yield j, record[_MARKER.itemsize : -_MARKER.itemsize].view(_ENTRY)


def _read_columns(file: RankFile, layout: _Layout, span: slice, _: slice) -> Array:
    """The columns `span` of the upper triangle, as the rows of an array."""
    tile = np.zeros((span.stop - span.start, layout.order), complex)
    for j, values in _column_records(file, range(span.start, span.stop), layout.triangle_column):
        # These entries end on the diagonal.
        tile[j - span.start, j + 1 - len(values) : j + 1] = values
    down_columns = range(max(span.start, layout.up), span.stop)
    for j, values in _column_records(file, down_columns, layout.mixed_column):
        tile[j - span.start, : layout.up] = values
    return tile


def _fill(path: str, layout: _Layout, target: DistMatrix, *, hermitian: bool) -> None:
    """Read the triangle, and complete it to a Hermitian or else a symmetric matrix. Collective.

    `target` is the transposed view, so the file's columns are the rows of its lower triangle.
    """

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:
            yield partial(_read_columns, file, layout)

    read_tiles(target, opener)
    target, _ = filled_part(target)
    # A Hermitian completion would drop the imaginary part of the diagonal.
    stored_diagonal = diagonal(target)
    mirror_lower(target, conjugated=hermitian)
    set_diagonal(target, stored_diagonal)
