"""Octave's text format, streamed. A variable's name, type and size are comments above its entries.

A full matrix has a line for each row. An array with `ndims` has a line of its dimensions, and then one entry
on each line, in column-major order. A sparse matrix has lines of row, column and value, and a diagonal one
only the values.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import dropwhile, islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.matlab import value_type
from distpolar.io.formats.table.dialect import Dialect
from distpolar.io.source import Catalog, Source, require_capacity, require_populated
from distpolar.io.tiles import Entries, Fetch, read_entries, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_NAME_AND_TYPE = re.compile(r"^[#%] *name:.*\n\s*[#%] *type:", re.MULTILINE)
_KEYWORD = re.compile(r"[#%] *(name|type|rows|columns|ndims|nnz|elements|length): *(.*)")
_NUMERIC_TYPE = re.compile(
    r"(global )?(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar|bool)"
)
# A string is kept as a note up to this many characters.
_LONGEST_NOTE = 100
# A line of a sparse matrix holds a row, a column and a value.
_SPARSE_WIDTH = 3


def is_octave(head: str) -> bool:
    return _NAME_AND_TYPE.search(head) is not None


@dataclass
class _Variable:
    """What one pass over the file learns of a variable.

    `header_end` is the number of the last line of its header. `lines` counts the lines of entries that
    follow, and `first_line` is the beginning of the first.
    """

    keywords: dict[str, str] = field(default_factory=dict)
    dimensions: tuple[int, ...] = ()
    header_end: int = 0
    lines: int = 0
    first_line: str = ""

    @property
    def type_name(self) -> str:
        return self.keywords.get("type", "")

    @property
    def shape(self) -> tuple[int, ...]:
        if self.dimensions:
            return self.dimensions
        return int(self.keywords.get("rows", 1)), int(self.keywords.get("columns", 1))

    @property
    def members(self) -> int:
        """The number of variables that follow as its cells or fields."""
        if "cell" in self.type_name:
            return math.prod(self.shape)
        if "struct" in self.type_name:
            return int(self.keywords["length"])
        return 0

    def add_line(self, line_number: int, line: str) -> None:
        """Take note of a line that is not blank and has no keyword."""
        if "ndims" in self.keywords and not self.dimensions:
            self.dimensions = tuple(map(int, line.split()))
            self.header_end = line_number
        elif line[0] not in "#%":
            self.lines += 1
            if not self.first_line:
                self.first_line = line[:_LONGEST_NOTE]


def _variables(path: str) -> Iterator[_Variable]:
    """Yield the variables in the file's order, those within cells and structs included."""
    # What precedes the first name is collected like a variable, and dropped.
    variable = _Variable()
    with text.open_text(path) as stream:
        for line_number, line in enumerate(map(str.strip, stream), 1):
            match = _KEYWORD.match(line.lstrip("\ufeff"))
            if match:
                keyword, value = match.groups()
                if keyword == "name":
                    if "name" in variable.keywords:
                        yield variable
                    variable = _Variable()
                variable.keywords[keyword] = value.strip()
                variable.header_end = line_number
            elif line:
                variable.add_line(line_number, line)
    if "name" in variable.keywords:
        yield variable


def scan_octave(path: str, name: str) -> Catalog:
    catalog = Catalog()
    # The cells and fields that are still to come. They are skipped.
    pending_members = 0
    for variable in _variables(path):
        is_member = pending_members > 0
        pending_members += variable.members
        if is_member:
            pending_members -= 1
            continue
        key = variable.keywords["name"]
        if "string" in variable.type_name:
            catalog.notes[key] = variable.first_line
            continue
        with catalog.entry(key):
            catalog.arrays[key] = _source(path, f"{name}:{key}", variable)
    return catalog


def _source(path: str, name: str, variable: _Variable) -> Source:
    """The array of a numeric variable, which must have as many lines as its header implies."""
    type_name = variable.type_name
    shape = variable.shape
    by_columns = bool(variable.dimensions)
    if not _NUMERIC_TYPE.fullmatch(type_name):
        raise InputError(f"it is of the type {type_name}; save it as a full matrix in a variable of its own")
    if "sparse" in type_name:
        lines = int(variable.keywords["nnz"])
        require_populated(shape, lines)
        fill = partial(read_entries, partial(_sparse_entries, path, variable))
    elif "diagonal" in type_name:
        lines = min(shape)
        require_populated(shape, lines)
        fill = partial(read_entries, partial(_diagonal_entries, path, variable))
    else:
        if by_columns:
            lines = math.prod(shape)
            width = 1
        else:
            width = shape[1]
            lines = shape[0] if width else 0
        require_capacity(math.prod(shape), text.most_numbers(path), shape, "numbers")
        fill = partial(_fill, path, variable, width)
    if variable.lines != lines:
        raise InputError(
            f"it is truncated or damaged: it should have {lines} lines, but has {variable.lines}"
        )
    dtype = value_type(is_single="float" in type_name, is_complex="complex" in type_name)
    return Source(name, "Octave", shape, dtype, fill, fortran_order=by_columns)


def _rows(path: str, variable: _Variable, width: int) -> Iterator[Array]:
    """Yield the `width` values of each of the variable's lines."""
    dialect = Dialect(separator=None)
    with text.open_lines(path) as lines:
        below_header = dropwhile(lambda line: line.number <= variable.header_end, lines)
        for line in islice(below_header, variable.lines):
            values = dialect.values(line)
            if len(values) != width:
                raise InputError(f"line {line.number} has {len(values)} entries, not {width}")
            yield values


def _batches(path: str, variable: _Variable, width: int) -> Iterator[Array]:
    """Yield the values of many lines at a time, with a row for each line."""
    rows = _rows(path, variable, width)
    while batch := list(islice(rows, text.BATCH_LINES)):
        yield np.array(batch)


def _fill(path: str, variable: _Variable, width: int, target: DistMatrix) -> None:
    """Read a full array, whose lines hold `width` entries each. Collective."""

    @contextmanager
    def opener() -> Iterator[Fetch]:
        take = text.in_pieces(_rows(path, variable, width))

        def fetch(rows: slice, _: slice) -> Array:
            return take((rows.stop - rows.start) * target.shape[1])

        yield fetch

    read_tiles(target, opener, streamed=True)


def _require_inside(places: Array, shape: tuple[int, ...]) -> None:
    if (places < 0).any() or (places >= shape).any():
        raise InputError("it is damaged: an index lies outside the matrix")


def _sparse_entries(path: str, variable: _Variable) -> Iterator[Entries]:
    for batch in _batches(path, variable, _SPARSE_WIDTH):
        places = batch[:, :2].real.astype(np.int64) - 1
        _require_inside(places, variable.shape)
        yield places[:, 0], places[:, 1], batch[:, 2]


def _diagonal_entries(path: str, variable: _Variable) -> Iterator[Entries]:
    done = 0
    for batch in _batches(path, variable, width=1):
        indices = np.arange(done, done + len(batch))
        _require_inside(indices[:, None], variable.shape)
        done += len(batch)
        yield indices, indices, batch[:, 0]
