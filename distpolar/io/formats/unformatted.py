"""Fortran's unformatted records, and files that hold nothing but a matrix's bytes.

A record is framed by its length. The records may begin with the sizes, and then hold the matrix by columns:
in one record, or in one for each column. Two records with a matrix each are blocks A and B.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import RankFile
from distpolar.io.source import Catalog, Hints, Source, format_shape
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team
from distpolar.wording import option

_MOST_RECORDS = 1 << 21
_TYPES = {4: "f4", 8: "f8", 16: "c16"}
_SAMPLED_ENTRIES, _ENOUGH_ENTRIES = 4096, 16


@dataclass(frozen=True)
class _Content:
    """A file's bytes without the frames. Piece k lies at `offsets[k]`, and starts at byte `starts[k]`.

    `ends` are those of the records, which may have several pieces from 2 GiB on.
    """

    path: str
    endian: str
    offsets: Array
    starts: Array
    ends: Array

    def read(self, file: RankFile, start: int, count: int, dtype: Any) -> Array:
        stop = start + count * np.dtype(dtype).itemsize
        pieces = range(
            int(np.searchsorted(self.starts, start, "right")) - 1, int(np.searchsorted(self.starts, stop))
        )
        spans = ((k, max(start, self.starts[k]), min(stop, self.starts[k + 1])) for k in pieces)
        parts = [file.read(int(self.offsets[k] + i - self.starts[k]), int(j - i), "u1") for k, i, j in spans]
        return np.concatenate(parts).view(dtype)

    def sample(self, start: int, count: int, code: str) -> Array:
        with RankFile(Team(), self.path) as file:
            return self.read(file, start, count, self.endian + code)


def _records(path: str) -> _Content | None:
    """None unless the first record is framed. Raises `InputError` if a later one is not."""
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        for width, endian in ((8, "<"), (4, "<"), (8, ">"), (4, ">")):

            def marker(offset: int, width: int = width, endian: str = endian) -> int:
                stream.seek(min(offset, size))
                return int.from_bytes(stream.read(width), "little" if endian == "<" else "big", signed=True)

            offsets, starts, ends, at = list[int](), [0], list[int](), 0
            while at < size and len(offsets) < _MOST_RECORDS:
                length = marker(at)
                if (
                    not length
                    or at + abs(length) + 2 * width > size
                    or abs(marker(at + width + abs(length))) != abs(length)
                ):
                    break
                offsets.append(at + width)
                starts.append(starts[-1] + abs(length))
                # With a negative length, the record goes on in the next piece.
                if length > 0:
                    ends.append(starts[-1])
                at += abs(length) + 2 * width
            if at == size and ends:
                return _Content(path, endian, np.array(offsets), np.array(starts), np.array(ends))
            if offsets and width == 4:
                raise InputError(
                    f"it begins as Fortran records, but is truncated or damaged after {len(ends)} of them"
                )
    return None


def _layouts(content: _Content, hints: Hints) -> Iterator[tuple[int, tuple[int, int]]]:
    """The possible lengths of a header of sizes, each with the matrix's shape. Whole records come first."""
    found = []
    for count, width in ((2, 4), (1, 4), (2, 8), (1, 8)):
        if count * width < content.ends[-1]:
            sizes = content.sample(0, count, f"i{width}").tolist()
            if min(sizes) > 0:
                found.append((count * width, (sizes[0], sizes[-1])))
    found.sort(key=lambda layout: layout[0] not in content.ends)
    if hints.stored_shape:
        yield from ((header, hints.stored_shape) for header in (*(header for header, _ in found), 0))
    else:
        yield from found


def _stored_type(content: _Content, start: int, entries: int, size: int, catalog: Catalog) -> np.dtype[Any]:
    """Eight bytes are a float64 or a complex64. The last digits of the former are no moderate float32."""
    code = _TYPES[size]
    if size == 8:
        halves = content.sample(start, 2 * min(entries, _SAMPLED_ENTRIES), "f4")[
            int(content.endian == ">") :: 2
        ]
        with np.errstate(all="ignore"):
            sizes = np.unique(np.abs(halves[halves != 0]))
            moderate = ((sizes > 1e-12) & (sizes < 1e8)).mean() > 0.9 if len(sizes) else False
        if moderate and len(sizes) >= _ENOUGH_ENTRIES:
            code = "c8"
        elif moderate:
            catalog.doubts.append(
                "it is read as float64, but may hold complex64; then write it in double precision"
            )
    return np.dtype(content.endian + code)


def _catalog(
    content: _Content, name: str, start: int, shape: tuple[int, int], keys: str, by_columns: bool
) -> Catalog:
    catalog, length = Catalog(shapeless=True), (int(content.ends[-1]) - start) // len(keys)
    stored = _stored_type(content, start, math.prod(shape), length // math.prod(shape), catalog)
    for k, key in enumerate(keys):
        fill = partial(_fill, content, start + k * length, stored)
        title = name if len(keys) == 1 else f"{name}:{key}"
        catalog.arrays[key] = Source(title, "unformatted", shape, np.dtype(stored.char), fill, by_columns)
    what = "a {} matrix" if len(keys) == 1 else "blocks A and B of {}"
    order = "columns" if by_columns else "rows"
    catalog.remarks.append(f"read as {what.format(format_shape(shape))} of {stored.name}, by {order}")
    return catalog


def _scan_records(content: _Content, name: str, hints: Hints) -> Catalog:
    for start, (m, n) in _layouts(content, hints):
        lengths = np.diff([start, *content.ends[content.ends > start]])
        keys = "AB" if len(lengths) == 2 and m == n > 2 else "A"
        size, rest = divmod(int(lengths.sum()), m * n * len(keys))
        if not rest and size in _TYPES and len(lengths) in (len(keys), m, n) and not np.ptp(lengths):
            catalog = _catalog(content, name, start, (m, n), keys, len(lengths) in (len(keys), n))
            if len(lengths) == m == n > 1 and not (hints.transposed or hints.shape):
                catalog.doubts.append(
                    f"each record is read as a column, which {hints.shape_flag((m, n))} confirms; "
                    f"but {option('transposed', True)} reads them as rows"
                )
            return catalog
    shape = hints.stored_shape
    wanted = f"a {format_shape(shape)} matrix" if shape else f"sizes and a matrix; give {option('shape')}"
    raise InputError(
        f"its {len(content.ends)} Fortran records of {content.ends[-1]} bytes in all are not {wanted}"
    )


def scan_unformatted(path: str, name: str, hints: Hints) -> Catalog | None:
    """None if the file has no records, and no given shape fits its length."""
    size, shape = os.path.getsize(path), hints.stored_shape
    if shape and size in (entry * math.prod(shape) for entry in _TYPES) and not _is_framed(path):
        content = _Content(path, "<", np.array([0]), np.array([0, size]), np.array([size]))
        return _catalog(content, name, 0, shape, "A", by_columns=False)
    records = _records(path)
    return _scan_records(records, name, hints) if records else None


def _is_framed(path: str) -> bool:
    try:
        return _records(path) is not None
    except InputError:
        return False


def _fill(content: _Content, start: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    width = target.shape[1]

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, content.path) as file:
            yield lambda rows, _: content.read(
                file, start + rows.start * width * stored.itemsize, (rows.stop - rows.start) * width, stored
            )

    read_tiles(target, opener)
