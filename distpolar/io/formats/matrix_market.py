"""Matrix Market files, dense or coordinate, streamed.

The banner `%%MatrixMarket matrix LAYOUT FIELD SYMMETRY` comes first, then a line of sizes, and then one entry
on each line. Only one triangle is listed unless the symmetry is `general`.
"""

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
# How many numbers make up a value of each field. A pattern lists only the places of its ones.
_NUMBERS_PER_VALUE = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
# For each symmetry, the function that gives the entry (j, i) from the entry (i, j).
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def is_matrix_market(head: str) -> bool:
    return _BANNER.search(head) is not None


def scan_matrix_market(path: str, name: str) -> Catalog:
    layout, field, symmetry = _read_banner(path)
    is_dense = layout == "array"
    sizes = _read_sizes(path, is_dense=is_dense)
    shape = (sizes[0], sizes[1])
    if symmetry != "general" and shape[0] != shape[1]:
        raise InputError(f"a {symmetry} matrix is square, but this one is {format_shape(shape)}")
    if is_dense:
        count = _dense_count(shape, symmetry)
    else:
        count = sizes[2]
        require_populated(shape, count)
    body = _Body(path, shape, count, is_dense, _NUMBERS_PER_VALUE[field], symmetry)
    require_capacity(count * body.numbers_per_line, text.most_numbers(path), shape, "numbers")
    dtype = np.dtype(complex if field == "complex" else float)
    return Catalog({"A": Source(name, "Matrix Market", shape, dtype, partial(read_entries, body.entries))})


def _read_banner(path: str) -> tuple[str, str, str]:
    """The layout, the field and the symmetry."""
    banner = _BANNER.findall(text.text_head(path) or "")[0]
    words = banner.lower().split()
    if len(words) >= 4 and words[0] == "matrix":
        layout, field, symmetry = words[1:4]
        has_known_layout = layout == "coordinate" or (layout == "array" and field != "pattern")
        if has_known_layout and field in _NUMBERS_PER_VALUE and symmetry in _MIRRORS:
            return layout, field, symmetry
    raise InputError(f"Matrix Market files of the kind {text.shown(banner.strip())} are not supported")


def _read_sizes(path: str, *, is_dense: bool) -> tuple[int, ...]:
    """The numbers of rows and columns, and for the coordinate layout that of the entries."""
    with text.open_lines(path) as lines:
        line = lines.peek()
    sizes = text.sizes(line, 2 if is_dense else 3)
    if sizes is None:
        expected = "rows and columns" if is_dense else "rows, columns and entries"
        actual = f"line {line.number} is {text.shown(line.text)}" if line else "the file ends"
        raise InputError(f"the numbers of {expected} should follow the Matrix Market banner, but {actual}")
    return sizes


def _triangle_order(n: int, symmetry: str) -> int:
    """The length of the first column of the listed triangle. A skew-symmetric matrix omits its diagonal."""
    return n - 1 if symmetry == "skew-symmetric" else n


def _dense_count(shape: tuple[int, int], symmetry: str) -> int:
    """The number of entries that the array layout lists."""
    if symmetry == "general":
        return shape[0] * shape[1]
    order = _triangle_order(shape[0], symmetry)
    return order * (order + 1) // 2


@dataclass(frozen=True)
class _Body:
    """The `count` lines of entries that follow the line of sizes."""

    path: str
    shape: tuple[int, int]
    count: int
    is_dense: bool
    numbers_per_value: int
    symmetry: str

    @property
    def numbers_per_line(self) -> int:
        indices = 0 if self.is_dense else 2
        return indices + self.numbers_per_value

    def entries(self) -> Iterator[Entries]:
        """Yield the listed entries in batches, each followed by its mirror image if there is a symmetry."""
        mirror = _MIRRORS[self.symmetry]
        has_lower = False
        has_upper = False
        for i, j, values in self._listed_entries():
            yield i, j, values
            if mirror is None:
                continue
            has_lower = has_lower or bool((i > j).any())
            has_upper = has_upper or bool((i < j).any())
            if has_lower and has_upper:
                raise InputError(f"it is marked {self.symmetry}, but has entries in both triangles")
            off_diagonal = i != j
            yield j[off_diagonal], i[off_diagonal], mirror(values[off_diagonal])

    def _listed_entries(self) -> Iterator[Entries]:
        done = 0
        with text.open_lines(self.path) as lines:
            lines.skip(1)
            for line_numbers, batch in lines.batches(self.count):
                columns = text.real_columns(line_numbers, batch, self.numbers_per_line)
                if self.is_dense:
                    i, j = self._dense_places(done, len(batch))
                else:
                    i, j = self._stated_places(line_numbers, columns)
                if self.numbers_per_value:
                    values = text.joined(columns[:, -self.numbers_per_value :])
                else:
                    values = np.ones(len(batch))
                done += len(batch)
                yield i, j, values
            extra = lines.peek()
            if extra is not None:
                raise InputError(
                    f"its header promises {self.count} entries, but line {extra.number} holds one more"
                )

    def _dense_places(self, first: int, count: int) -> tuple[Array, Array]:
        """The rows and columns of `count` entries, from number `first` on.

        The entries come column by column: all of them, or those of the lower triangle.
        """
        rows = self.shape[0]
        positions = np.arange(first, first + count)
        if self.symmetry == "general":
            return positions % rows, positions // rows
        column_lengths = np.arange(_triangle_order(rows, self.symmetry), 0, -1)
        column_ends = np.cumsum(column_lengths)
        j = np.searchsorted(column_ends, positions, side="right")
        # Every column ends in the last row.
        i = rows - (column_ends[j] - positions)
        return i, j

    def _stated_places(self, line_numbers: list[int], columns: Array) -> tuple[Array, Array]:
        """The rows and columns, from 0, that the first two numbers of each line name."""
        places = columns[:, :2]
        is_index = (places >= 1) & (places <= self.shape) & (places == np.floor(places))
        is_valid = is_index.all(axis=1)
        if not is_valid.all():
            first_invalid = is_valid.argmin()
            row, column = places[first_invalid]
            raise InputError(
                f"line {line_numbers[first_invalid]} names the entry ({row:g}, {column:g}), "
                f"but the matrix is {format_shape(self.shape)} and indices count from 1"
            )
        i, j = places.astype(np.int64).T - 1
        return i, j
