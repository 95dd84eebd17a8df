"""Octave's text format, streamed. A variable's name, type and size are comments above its entries."""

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
from distpolar.io.formats.table.dialect import Dialect
from distpolar.io.source import Catalog, Source, require_capacity, require_populated
from distpolar.io.tiles import Entries, Fetch, read_entries, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_KEYWORD = re.compile(r"[#%] *(name|type|rows|columns|ndims|nnz|elements|length): *(.*)")
_NUMERIC = re.compile(
    r"(global )?(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar|bool)"
)
_BATCH_LINES = 1 << 14


def is_octave(head: str) -> bool:
    return re.search(r"^[#%] *name:.*\n\s*[#%] *type:", head, re.MULTILINE) is not None


@dataclass
class _Variable:
    """`lines` counts the lines of entries, of which `first` is the first. They come after line `start`."""

    keywords: dict[str, str] = field(default_factory=dict)
    dimensions: tuple[int, ...] = ()
    start: int = 0
    lines: int = 0
    first: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dimensions or tuple(int(self.keywords.get(side, 1)) for side in ("rows", "columns"))

    @property
    def members(self) -> int:
        """The number of variables that follow as its cells or fields."""
        kind = self.keywords.get("type", "")
        if "cell" in kind:
            return math.prod(self.shape)
        return int(self.keywords["length"]) if "struct" in kind else 0


def _variables(path: str) -> Iterator[_Variable]:
    variable = _Variable()
    with text.open_text(path) as stream:
        for number, line in enumerate(map(str.strip, stream), 1):
            if keyword := _KEYWORD.match(line.lstrip("\ufeff")):
                if keyword[1] == "name":
                    yield variable
                    variable = _Variable()
                variable.keywords[keyword[1]], variable.start = keyword[2].strip(), number
            elif line and "ndims" in variable.keywords and not variable.dimensions:
                variable.dimensions, variable.start = tuple(map(int, line.split())), number
            elif line and line[0] not in "#%":
                variable.lines, variable.first = variable.lines + 1, variable.first or line[:100]
    yield variable


def scan_octave(path: str, name: str) -> Catalog:
    catalog, members = Catalog(), 0
    for variable in islice(_variables(path), 1, None):
        key, nested = variable.keywords["name"], members > 0
        members += variable.members - nested
        if nested:
            continue
        if "string" in variable.keywords.get("type", ""):
            catalog.notes[key] = variable.first
            continue
        with catalog.entry(key):
            catalog.arrays[key] = _source(path, f"{name}:{key}", variable)
    return catalog


def _source(path: str, name: str, variable: _Variable) -> Source:
    kind, shape, by_columns = variable.keywords.get("type", ""), variable.shape, bool(variable.dimensions)
    if not _NUMERIC.fullmatch(kind):
        raise InputError(f"it is of the type {kind}; save it as a full matrix in a variable of its own")
    dtype = np.dtype(("fF" if "float" in kind else "dD")["complex" in kind])
    if "sparse" in kind or "diagonal" in kind:
        lines, width = (int(variable.keywords["nnz"]), 3) if "sparse" in kind else (min(shape), 1)
        require_populated(shape, lines)
        fill = partial(read_entries, partial(_listed_entries, path, variable, width))
    else:
        lines, width = (math.prod(shape), 1) if by_columns else (shape[0] if shape[1] else 0, shape[1])
        require_capacity(math.prod(shape), text.most_numbers(path), shape, "numbers")
        fill = partial(_fill, path, variable, width)
    if variable.lines != lines:
        raise InputError(
            f"it is truncated or damaged: it should have {lines} lines, but has {variable.lines}"
        )
    return Source(name, "Octave", shape, dtype, fill, by_columns)


def _rows(path: str, variable: _Variable, width: int) -> Iterator[Array]:
    with text.open_lines(path) as lines:
        for line in islice(dropwhile(lambda line: line[0] <= variable.start, lines), variable.lines):
            if len(values := Dialect(None).values(line)) != width:
                raise InputError(f"line {line[0]} has {len(values)} entries, not {width}")
            yield values


def _fill(path: str, variable: _Variable, width: int, target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        take = text.in_pieces(_rows(path, variable, width))
        yield lambda rows, _: take((rows.stop - rows.start) * target.shape[1])

    read_tiles(target, opener, streamed=True)


def _listed_entries(path: str, variable: _Variable, width: int) -> Iterator[Entries]:
    """A sparse matrix has lines of row, column and value, and a diagonal one only the values."""
    rows, done = _rows(path, variable, width), 0
    while batch := list(islice(rows, _BATCH_LINES)):
        columns = np.array(batch)
        places = (
            columns[:, :2].real.astype(np.int64) - 1 if width == 3 else done + np.arange(len(batch))[:, None]
        )
        if (places < 0).any() or (places >= variable.shape).any():
            raise InputError("it is damaged: an index lies outside the matrix")
        done += len(batch)
        yield places[:, 0], places[:, -1], columns[:, -1]
