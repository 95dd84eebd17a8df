"""One pass over a table that counts its entries, and notes whether its first columns could be indices."""

from dataclasses import dataclass, field
from itertools import islice

from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect, Line, is_integer
from distpolar.kernels.arrays import Array


def _fractional_columns(row: Array) -> Array:
    return (row != row.real.round()).nonzero()[0]


@dataclass
class IndexPairs:
    """What is known of the pairs (i, j) of whole numbers that begin the lines, in constant memory."""

    count: int = 0
    on_diagonal: int = 0
    first: int = 1
    largest: tuple[int, int] = (0, 0)
    triangles: set[bool] = field(default_factory=set)
    _last: tuple[int, int] = (-1, -1)
    _ascending: tuple[bool, bool] = (True, True)
    _moments: tuple[int, int, int] = (0, 0, 0)

    def add(self, i: int, j: int) -> None:
        self.count, self.on_diagonal = self.count + 1, self.on_diagonal + (i == j)
        self.first, self.largest = min(self.first, i, j), (max(self.largest[0], i), max(self.largest[1], j))
        if i != j:
            self.triangles.add(i > j)
        by_rows, by_columns = self._ascending
        self._ascending = by_rows and (i, j) > self._last, by_columns and (j, i) > self._last[::-1]
        self._last = i, j
        self._moments = self._moments[0] + i, self._moments[1] + j, self._moments[2] + i * j

    @property
    def shape(self) -> tuple[int, int]:
        return self.largest[0] + 1 - self.first, self.largest[1] + 1 - self.first

    @property
    def ordered(self) -> bool:
        """Whether they ascend by rows or by columns, so that none is repeated."""
        return any(self._ascending)

    @property
    def complete(self) -> bool:
        """Whether every entry of `shape` is named once, in any order."""
        (m, n), (rows, columns) = self.shape, (k * (k + 1) // 2 for k in self.largest)
        return (
            min(m, n) > 1 and self.count == m * n and self._moments == (rows * n, columns * m, rows * columns)
        )


@dataclass
class Survey:
    """`width` is that of the first line, and `ragged` describes the first line with another.

    `numbered` says that the first column counts the lines from 0 or 1. `pairs` is None unless the first two
    columns hold whole numbers. `sample` holds the cells of the first lines, and `whole_columns` lists the
    columns that have only whole numbers there.
    """

    dialect: Dialect
    sample: list[list[str]]
    rows: int = 0
    width: int = 0
    entries: int = 0
    is_complex: bool = False
    ragged: str | None = None
    numbered: bool = True
    pairs: IndexPairs | None = field(default_factory=IndexPairs)
    whole_columns: set[int] = field(default_factory=set)
    _last_fractional_column: int = -1
    _first_number: int = 0

    def add(self, line: Line, values: Array) -> None:
        if not self.rows:
            self.width, self._first_number = len(values), int(values[:1].any())
            self.whole_columns = set(range(self.width))
        if self.rows < len(self.sample):
            self.whole_columns.difference_update(_fractional_columns(values).tolist())
        if len(values) != self.width and not self.ragged:
            self.ragged = (
                f"line {line[0]} has {len(values)} entries, but the first row has {self.width}: "
                f"{text.shown(line[1])}"
            )
            self.numbered, self.pairs = False, None
        self.numbered = self.numbered and len(values) > 1 and values[0] == self._first_number + self.rows
        if self.pairs:
            places = [int(x.real) for x in values[:2].tolist() if 0 <= x.real < 2**31 and x == int(x.real)]
            if len(places) == 2 < len(values):
                self.pairs.add(*places)
            else:
                self.pairs = None
        if (self.numbered or self.pairs) and self._last_fractional_column < 2:
            fractional = _fractional_columns(values)
            self._last_fractional_column = max([self._last_fractional_column, *fractional[-1:]])
        self.rows, self.entries = self.rows + 1, self.entries + len(values)
        self.is_complex = self.is_complex or values.dtype.kind == "c"

    def spelled_as_indices(self, count: int) -> bool:
        """Whether the first columns are written as integers, and the others are not."""
        return all(is_integer(cell) for row in self.sample for cell in row[:count]) and not all(
            is_integer(cell) for row in self.sample for cell in row[count:]
        )

    def stand_out(self, count: int) -> bool:
        """Whether the first columns, which hold whole numbers, differ in that from the others."""
        return self._last_fractional_column >= count or self.spelled_as_indices(count)


def surveyed(path: str, plain: Dialect, body: list[Line], dialects: list[Dialect]) -> dict[Dialect, Survey]:
    """One pass for all `dialects`, which are the `plain` one with other orders of columns or more headers."""
    surveys = [
        Survey(one, [one.cells(line) for line in body[one.headers - plain.headers :]]) for one in dialects
    ]
    with text.open_lines(path) as lines:
        for number, line in enumerate(islice(lines, plain.headers, None), plain.headers):
            values = plain.values(line)
            for survey in surveys:
                if number >= survey.dialect.headers:
                    order = survey.dialect.order
                    survey.add(line, values[list(order)] if order and len(order) == len(values) else values)
    return {survey.dialect: survey for survey in surveys}
