"""Matrix Market files, dense or coordinate, streamed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.source import Catalog, Source, format_shape, require_capacity, require_populated
from distpolar.io.tiles import Entries, read_entries
from distpolar.kernels.arrays import Array

_BANNER = re.compile(r"%\s*MatrixMarket\b(.*)", re.IGNORECASE)
_PARTS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def is_matrix_market(head: str) -> bool:
    return _BANNER.search(head) is not None


def scan_matrix_market(path: str, name: str) -> Catalog:
    banner = _BANNER.findall(text.text_head(path) or "")[0]
    match banner.lower().split()[:4]:
        case ["matrix", "array" | "coordinate" as layout, field, symmetry] if (
            field in _PARTS and symmetry in _MIRRORS and (layout, field) != ("array", "pattern")
        ):
            dense = layout == "array"
        case _:
            raise InputError(
                f"Matrix Market files of the kind {text.shown(banner.strip())} are not supported"
            )
    with text.open_lines(path) as lines:
        line = lines.peek()
    if not (sizes := text.sizes(line, 2 if dense else 3)):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        found = f"line {line[0]} is {text.shown(line[1])}" if line else "the file ends"
        raise InputError(f"the numbers of {wanted} should follow the Matrix Market banner, but {found}")
    shape = rows, columns = sizes[0], sizes[1]
    if symmetry != "general" and rows != columns:
        raise InputError(f"a {symmetry} matrix is square, but this one is {format_shape(shape)}")
    if not dense:
        count = sizes[2]
        require_populated(shape, count)
    elif symmetry == "general":
        count = rows * columns
    else:
        count = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    body = _Body(path, shape, count, dense, _PARTS[field], symmetry)
    require_capacity(count * body.width, text.most_numbers(path), shape, "numbers")
    dtype = np.dtype(complex if field == "complex" else float)
    return Catalog({"A": Source(name, "Matrix Market", shape, dtype, partial(read_entries, body.entries))})


@dataclass(frozen=True)
class _Body:
    path: str
    shape: tuple[int, int]
    count: int
    dense: bool
    parts: int
    symmetry: str

    @property
    def width(self) -> int:
        return self.parts + (0 if self.dense else 2)

    def entries(self) -> Iterator[Entries]:
        mirror, done, triangles = _MIRRORS[self.symmetry], 0, set()
        with text.open_lines(self.path) as lines:
            lines.skip(1)
            for numbers, batch in lines.batches(self.count):
                columns = text.real_columns(numbers, batch, self.width)
                i, j = self._dense_places(done, len(batch)) if self.dense else self._places(numbers, columns)
                values = text.joined(columns[:, -self.parts :]) if self.parts else np.ones(len(batch))
                done += len(batch)
                yield i, j, values
                if mirror:
                    off = i != j
                    triangles |= set(np.unique(i[off] > j[off]).tolist())
                    if len(triangles) > 1:
                        raise InputError(f"it is marked {self.symmetry}, but has entries in both triangles")
                    yield j[off], i[off], mirror(values[off])
            if extra := lines.peek():
                raise InputError(
                    f"its header promises {self.count} entries, but line {extra[0]} holds one more"
                )

    def _dense_places(self, first: int, count: int) -> tuple[Array, Array]:
        """Entries come column by column: all, or those of the lower triangle."""
        rows, positions = self.shape[0], np.arange(first, first + count)
        if self.symmetry == "general":
            return positions % rows, positions // rows
        ends = np.cumsum(np.arange(rows - (self.symmetry == "skew-symmetric"), 0, -1))
        j = np.searchsorted(ends, positions, side="right")
        return rows - (ends[j] - positions), j

    def _places(self, numbers: list[int], columns: Array) -> tuple[Array, Array]:
        places = columns[:, :2]
        valid = ((places >= 1) & (places <= self.shape) & (places == np.floor(places))).all(axis=1)
        if not valid.all():
            row, column = places[valid.argmin()]
            raise InputError(
                f"line {numbers[valid.argmin()]} names the entry ({row:g}, {column:g}), but the matrix is "
                f"{format_shape(self.shape)} and indices count from 1"
            )
        i, j = places.astype(np.int64).T - 1
        return i, j
