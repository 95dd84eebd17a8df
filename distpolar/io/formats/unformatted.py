"""Fortran's unformatted records, and files that hold nothing but a matrix's bytes.

A record is framed by two markers that hold its length. The records may begin with the sizes, and then hold
the matrix by columns: in one record, or in one for each column. Two records with a matrix each are blocks A
and B.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.io.access import RankFile
from distpolar.io.source import Catalog, Hints, Source, format_shape
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team
from distpolar.wording import option

# Every rank holds the table of the records' pieces, so its length is bounded.
_MOST_PIECES = 1 << 21
# The type of an entry, by its number of bytes. Eight bytes may also be a complex64.
_TYPES = {4: "f4", 8: "f8", 16: "c16"}
# The sizes that may precede the matrix, in the order of trial: how many integers, and the bytes of each.
_SIZE_HEADERS = ((2, 4), (1, 4), (2, 8), (1, 8))

# To tell complex64 from float64, the first entries are sampled. They are taken for complex64 if enough
# distinct values are seen, and nearly all of those have a moderate modulus.
_SAMPLED_ENTRIES = 4096
_ENOUGH_VALUES = 16
_SMALLEST_MODERATE = 1e-12
_LARGEST_MODERATE = 1e8
_MODERATE_FRACTION = 0.9


class _Framing(NamedTuple):
    """How a compiler writes the markers of its records."""

    marker_bytes: int
    endian: str

    def marker(self, stream: IO[bytes], offset: int) -> int:
        stream.seek(offset)
        byte_order: Any = "little" if self.endian == "<" else "big"
        return int.from_bytes(stream.read(self.marker_bytes), byte_order, signed=True)


_FRAMINGS = (_Framing(8, "<"), _Framing(4, "<"), _Framing(8, ">"), _Framing(4, ">"))


@dataclass(frozen=True)
class _Content:
    """A file's bytes without the markers.

    A record is one piece, or from 2 GiB on several. Piece k lies at `piece_offsets[k]` in the file, and
    begins at byte `piece_starts[k]` of the content. `record_ends` count bytes of the content too.
    """

    path: str
    endian: str
    piece_offsets: Array
    piece_starts: Array
    record_ends: Array

    @property
    def size(self) -> int:
        """The number of bytes in all records."""
        return int(self.record_ends[-1])

    def read(self, file: RankFile, start: int, count: int, dtype: DTypeLike) -> Array:
        """Read `count` entries from byte `start` of the content on, across the markers between them."""
        stop = start + count * np.dtype(dtype).itemsize
        first_piece = int(np.searchsorted(self.piece_starts, start, "right")) - 1
        end_piece = int(np.searchsorted(self.piece_starts, stop))
        parts = []
        for k in range(first_piece, end_piece):
            part_start = max(start, self.piece_starts[k])
            part_stop = min(stop, self.piece_starts[k + 1])
            offset = self.piece_offsets[k] + part_start - self.piece_starts[k]
            parts.append(file.read(int(offset), int(part_stop - part_start), np.uint8))
        return np.concatenate(parts).view(dtype)

    def sample(self, start: int, count: int, type_code: str) -> Array:
        """Read a few entries on this rank alone, in the file's byte order."""
        with RankFile(Team(), self.path) as file:
            return self.read(file, start, count, self.endian + type_code)


class _Layout(NamedTuple):
    """A guess at the content: the matrix has this shape, and begins after `header_bytes` of sizes."""

    header_bytes: int
    shape: tuple[int, int]


def scan_unformatted(path: str, name: str, hints: Hints) -> Catalog | None:
    """The matrix of a file of records or of bare bytes.

    Returns None if the file has no records, and no given shape fits its length.
    """
    size = os.path.getsize(path)
    shape = hints.stored_shape
    if shape:
        fitting_sizes = [entry_bytes * math.prod(shape) for entry_bytes in _TYPES]
        if size in fitting_sizes and not _is_framed(path):
            content = _Content(path, "<", np.array([0]), np.array([0, size]), np.array([size]))
            return _catalog(content, name, _Layout(0, shape), ["A"], by_columns=False)
    records = _records(path)
    if records is None:
        return None
    return _scan_records(records, name, hints)


def _pieces(stream: IO[bytes], size: int, framing: _Framing) -> Iterator[tuple[int, int]]:
    """Yield the offset of each piece's data and its leading marker, as long as the two markers agree."""
    position = 0
    for _ in range(_MOST_PIECES):
        marker = framing.marker(stream, position)
        data_offset = position + framing.marker_bytes
        trailer_offset = data_offset + abs(marker)
        position = trailer_offset + framing.marker_bytes
        if marker == 0 or position > size or abs(framing.marker(stream, trailer_offset)) != abs(marker):
            return
        yield data_offset, marker


def _records(path: str) -> _Content | None:
    """The content of a file of records, or None unless the first record is framed.

    Raises `InputError` if a later record is not.
    """
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        for framing in _FRAMINGS:
            offsets = []
            starts = [0]
            record_ends = []
            for offset, marker in _pieces(stream, size, framing):
                offsets.append(offset)
                starts.append(starts[-1] + abs(marker))
                # After a negative marker, the record goes on in the next piece.
                if marker > 0:
                    record_ends.append(starts[-1])
            framed_bytes = starts[-1] + 2 * framing.marker_bytes * len(offsets)
            if framed_bytes == size and record_ends:
                return _Content(
                    path, framing.endian, np.array(offsets), np.array(starts), np.array(record_ends)
                )
            if offsets and framing.marker_bytes == 4:
                raise InputError(
                    "it begins as Fortran records, "
                    f"but is truncated or damaged after {len(record_ends)} of them"
                )
    return None


def _is_framed(path: str) -> bool:
    """Whether the whole file consists of records."""
    try:
        return _records(path) is not None
    except InputError:
        return False


def _layouts(content: _Content, hints: Hints) -> list[_Layout]:
    """The layouts that the first bytes allow. Those whose sizes end with a record come first."""
    layouts = []
    for count, integer_bytes in _SIZE_HEADERS:
        header_bytes = count * integer_bytes
        if header_bytes < content.size:
            sizes = content.sample(0, count, f"i{integer_bytes}").tolist()
            if min(sizes) > 0:
                # A single size is the order of a square matrix.
                layouts.append(_Layout(header_bytes, (sizes[0], sizes[-1])))
    layouts.sort(key=lambda layout: layout.header_bytes not in content.record_ends)
    shape = hints.stored_shape
    if not shape:
        return layouts
    # A given shape overrides the stored sizes, and makes them optional.
    with_sizes = [_Layout(layout.header_bytes, shape) for layout in layouts]
    return [*with_sizes, _Layout(0, shape)]


def _scan_records(content: _Content, name: str, hints: Hints) -> Catalog:
    """Take the first layout under which equally long records hold whole matrices, columns or rows."""
    for layout in _layouts(content, hints):
        m, n = layout.shape
        data_ends = content.record_ends[content.record_ends > layout.header_bytes]
        record_bytes = np.diff([layout.header_bytes, *data_ends])
        records = len(record_bytes)
        # Two records of a 2 × 2 matrix are its columns.
        keys = ["A", "B"] if records == 2 and m == n > 2 else ["A"]
        entry_bytes, surplus_bytes = divmod(int(record_bytes.sum()), m * n * len(keys))
        if surplus_bytes or entry_bytes not in _TYPES:
            continue
        by_columns = records in (len(keys), n)
        by_rows = records == m
        if not (by_columns or by_rows) or np.ptp(record_bytes) > 0:
            continue
        catalog = _catalog(content, name, layout, keys, by_columns=by_columns)
        if records == m == n > 1 and not hints.transposed and not hints.shape:
            catalog.doubts.append(
                f"each record is read as a column, which {hints.shape_flag((m, n))} confirms; "
                f"but {option('transposed', True)} reads them as rows"
            )
        return catalog
    shape = hints.stored_shape
    expected = f"a {format_shape(shape)} matrix" if shape else f"sizes and a matrix; give {option('shape')}"
    raise InputError(
        f"its {len(content.record_ends)} Fortran records of {content.size} bytes in all are not {expected}"
    )


def _catalog(content: _Content, name: str, layout: _Layout, keys: list[str], *, by_columns: bool) -> Catalog:
    """The catalog of the matrices `keys`, which follow the sizes and fill the rest of the content."""
    catalog = Catalog(shapeless=True)
    shape = layout.shape
    matrix_bytes = (content.size - layout.header_bytes) // len(keys)
    stored = _stored_type(content, layout, matrix_bytes // math.prod(shape), catalog.doubts)
    native = np.dtype(stored.char)
    for k, key in enumerate(keys):
        fill = partial(_fill, content, layout.header_bytes + k * matrix_bytes, stored)
        title = name if len(keys) == 1 else f"{name}:{key}"
        catalog.arrays[key] = Source(title, "unformatted", shape, native, fill, fortran_order=by_columns)
    if len(keys) == 1:
        matrices = f"a {format_shape(shape)} matrix"
    else:
        matrices = f"blocks A and B of {format_shape(shape)}"
    order = "columns" if by_columns else "rows"
    catalog.remarks.append(f"read as {matrices} of {stored.name}, by {order}")
    return catalog


def _stored_type(content: _Content, layout: _Layout, entry_bytes: int, doubts: list[str]) -> np.dtype[Any]:
    """The type of the entries. If too few of them are there to tell, a doubt is added to `doubts`."""
    type_code = _TYPES[entry_bytes]
    if type_code == "f8":
        moduli = _moduli_of_low_halves(content, layout)
        if _are_moderate(moduli):
            if len(moduli) >= _ENOUGH_VALUES:
                type_code = "c8"
            else:
                doubts.append(
                    "it is read as float64, but may hold complex64; then write it in double precision"
                )
    return np.dtype(content.endian + type_code)


def _moduli_of_low_halves(content: _Content, layout: _Layout) -> Array:
    """The distinct nonzero moduli of the less significant halves of 8-byte entries, each read as a float32.

    In a complex64 such a half is one of the two parts. In a float64 it holds the last digits, which read as a
    float32 with a random exponent.
    """
    entries = min(math.prod(layout.shape), _SAMPLED_ENTRIES)
    halves = content.sample(layout.header_bytes, 2 * entries, "f4")
    low_halves = halves[1::2] if content.endian == ">" else halves[::2]
    with np.errstate(all="ignore"):
        return np.unique(np.abs(low_halves[low_halves != 0]))


def _are_moderate(moduli: Array) -> bool:
    """Whether nearly all of these have a size that the entries of a matrix may well have."""
    if len(moduli) == 0:
        return False
    with np.errstate(all="ignore"):
        is_moderate = (moduli > _SMALLEST_MODERATE) & (moduli < _LARGEST_MODERATE)
    return bool(is_moderate.mean() > _MODERATE_FRACTION)


def _fill(content: _Content, start: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    """Read the rows of `target` from byte `start` of the content on. Collective."""
    width = target.shape[1]

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, content.path) as file:

            def fetch(rows: slice, _: slice) -> Array:
                first_byte = start + rows.start * width * stored.itemsize
                return content.read(file, first_byte, (rows.stop - rows.start) * width, stored)

            yield fetch

    read_tiles(target, opener)
