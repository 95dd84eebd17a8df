"""One pass over a table that counts its entries, and notes whether its first columns could be indices."""

from collections.abc import Iterable
from dataclasses import dataclass, field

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

    @classmethod
    def of(cls, dialect: Dialect, lines: Iterable[Line], sample: list[Line]) -> "Survey":
        survey, first = cls([dialect.cells(line) for line in sample]), 0
        for line in lines:
            values = dialect.values(line)
            if not survey.rows:
                survey.width, first = len(values), int(values[:1].any())
                survey.whole_columns = set(range(survey.width))
            if survey.rows < len(sample):
                survey.whole_columns.difference_update(_fractional_columns(values).tolist())
            if len(values) != survey.width and not survey.ragged:
                survey.ragged = (
                    f"line {line[0]} has {len(values)} entries, but the first row has {survey.width}: "
                    f"{text.shown(line[1])}"
                )
                survey.numbered, survey.pairs = False, None
            survey.numbered = survey.numbered and len(values) > 1 and values[0] == first + survey.rows
            if survey.pairs:
                places = [
                    int(x.real) for x in values[:2].tolist() if 0 <= x.real < 2**31 and x == int(x.real)
                ]
                if len(places) == 2 < len(values):
                    survey.pairs.add(*places)
                else:
                    survey.pairs = None
            if (survey.numbered or survey.pairs) and survey._last_fractional_column < 2:
                fractional = _fractional_columns(values)
                survey._last_fractional_column = max([survey._last_fractional_column, *fractional[-1:]])
            survey.rows, survey.entries = survey.rows + 1, survey.entries + len(values)
            survey.is_complex = survey.is_complex or values.dtype.kind == "c"
        return survey

    def spelled_as_indices(self, count: int) -> bool:
        """Whether the first columns are written as integers, and the others are not."""
        return all(is_integer(cell) for row in self.sample for cell in row[:count]) and not all(
            is_integer(cell) for row in self.sample for cell in row[count:]
        )

    def stand_out(self, count: int) -> bool:
        """Whether the first columns, which hold whole numbers, differ in that from the others."""
        return self._last_fractional_column >= count or self.spelled_as_indices(count)
