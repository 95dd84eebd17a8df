"""One pass over a table that counts its entries, and notes whether its first columns could be indices."""

from dataclasses import dataclass, field
from itertools import islice

from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect, is_integer
from distpolar.io.formats.text import Line
from distpolar.kernels.arrays import Array

# An index fits a 32-bit integer.
_INDEX_LIMIT = 2**31
# At most this many columns hold indices: a row and a column.
_MOST_INDEX_COLUMNS = 2


def _fractional_columns(row: Array) -> Array:
    """The positions of the entries that are not whole real numbers."""
    return (row != row.real.round()).nonzero()[0]


def _is_index(value: complex) -> bool:
    return 0 <= value.real < _INDEX_LIMIT and value == int(value.real)


def _sum_up_to(k: int) -> int:
    return k * (k + 1) // 2


@dataclass
class IndexPairs:
    """What is known of the pairs (i, j) of whole numbers that begin the lines, in constant memory."""

    count: int = 0
    on_diagonal: int = 0
    has_lower: bool = False
    has_upper: bool = False
    # The indices count from 1 unless one of them is 0.
    first_index: int = 1
    _largest_i: int = 0
    _largest_j: int = 0
    _last: tuple[int, int] = (-1, -1)
    _ascends_by_rows: bool = True
    _ascends_by_columns: bool = True
    _sum_i: int = 0
    _sum_j: int = 0
    _sum_ij: int = 0

    def add(self, i: int, j: int) -> None:
        self.count += 1
        if i > j:
            self.has_lower = True
        elif i < j:
            self.has_upper = True
        else:
            self.on_diagonal += 1
        if i == 0 or j == 0:
            self.first_index = 0
        self._largest_i = max(self._largest_i, i)
        self._largest_j = max(self._largest_j, j)

        last_i, last_j = self._last
        if (i, j) <= (last_i, last_j):
            self._ascends_by_rows = False
        if (j, i) <= (last_j, last_i):
            self._ascends_by_columns = False
        self._last = (i, j)

        self._sum_i += i
        self._sum_j += j
        self._sum_ij += i * j

    @property
    def shape(self) -> tuple[int, int]:
        """The smallest shape that has all the pairs."""
        return self._largest_i + 1 - self.first_index, self._largest_j + 1 - self.first_index

    @property
    def ordered(self) -> bool:
        """Whether they ascend by rows or by columns, so that none is repeated."""
        return self._ascends_by_rows or self._ascends_by_columns

    @property
    def in_one_triangle(self) -> bool:
        """Whether there are pairs on just one side of the diagonal."""
        return self.has_lower != self.has_upper

    @property
    def complete(self) -> bool:
        """Whether every entry of `shape` is named once, in any order.

        This is judged by their number, and by the sums of i, of j and of ij.
        """
        m, n = self.shape
        sum_of_rows = _sum_up_to(self._largest_i)
        sum_of_columns = _sum_up_to(self._largest_j)
        return (
            min(m, n) > 1
            and self.count == m * n
            and self._sum_i == sum_of_rows * n
            and self._sum_j == sum_of_columns * m
            and self._sum_ij == sum_of_rows * sum_of_columns
        )


@dataclass
class Survey:
    """What the lines of a table show, if they are read in one dialect."""

    dialect: Dialect
    # The cells of the first lines.
    sample: list[list[str]]
    rows: int = 0
    # The number of values in the first line.
    width: int = 0
    entries: int = 0
    is_complex: bool = False
    # A description of the first line of another width, if there is one.
    ragged: str | None = None
    # Whether the first column counts the lines from 0 or 1.
    numbered: bool = True
    # None unless the first two columns hold whole numbers, and others follow.
    pairs: IndexPairs | None = field(default_factory=IndexPairs)
    # The columns that have only whole numbers in the sample.
    whole_columns: set[int] = field(default_factory=set)
    _last_fractional_column: int = -1
    _first_row_number: int = 0

    def add(self, line: Line, values: Array) -> None:
        """Take note of the next line, which has these values."""
        width = len(values)
        if self.rows == 0:
            self.width = width
            self.whole_columns = set(range(width))
            self._first_row_number = 1 if width and values[0] != 0 else 0
        if self.rows < len(self.sample):
            self.whole_columns.difference_update(_fractional_columns(values).tolist())
        if width != self.width and not self.ragged:
            self.ragged = (
                f"line {line.number} has {width} entries, but the first row has {self.width}: "
                f"{text.shown(line.text)}"
            )
            self.numbered = False
            self.pairs = None
        if self.numbered or self.pairs:
            self._follow_indices(values)
        self.rows += 1
        self.entries += width
        if values.dtype.kind == "c":
            self.is_complex = True

    def _follow_indices(self, values: Array) -> None:
        """Note whether the first columns can still be indices, and whether later ones have fractions."""
        if self.numbered and (len(values) < 2 or values[0] != self._first_row_number + self.rows):
            self.numbered = False
        if self.pairs:
            leading = values[:2].tolist()
            if len(values) > 2 and _is_index(leading[0]) and _is_index(leading[1]):
                self.pairs.add(int(leading[0].real), int(leading[1].real))
            else:
                self.pairs = None
        # Once a fraction has been seen beyond the possible indices, more of them change nothing.
        if (self.numbered or self.pairs) and self._last_fractional_column < _MOST_INDEX_COLUMNS:
            fractional = _fractional_columns(values)
            if len(fractional):
                self._last_fractional_column = max(self._last_fractional_column, int(fractional[-1]))

    def spelled_as_indices(self, columns: int) -> bool:
        """Whether the sample's first `columns` are written as integers, and not all the others are."""
        first_are_integers = all(is_integer(cell) for row in self.sample for cell in row[:columns])
        others_are_integers = all(is_integer(cell) for row in self.sample for cell in row[columns:])
        return first_are_integers and not others_are_integers

    def stand_out(self, columns: int) -> bool:
        """Whether the first `columns`, which hold whole numbers, differ in that from the others."""
        return self._last_fractional_column >= columns or self.spelled_as_indices(columns)


def surveyed(
    path: str, plain: Dialect, first_rows: list[Line], dialects: list[Dialect]
) -> dict[Dialect, Survey]:
    """Survey the table in all `dialects`, in one pass.

    They are the `plain` dialect with other orders of the columns, or with more headers. `first_rows` are the
    first lines below the headers of the plain one.
    """
    surveys = {}
    for dialect in dialects:
        further_headers = dialect.headers - plain.headers
        sample = [dialect.cells(line) for line in first_rows[further_headers:]]
        surveys[dialect] = Survey(dialect, sample)
    with text.open_lines(path) as lines:
        below_headers = islice(lines, plain.headers, None)
        for position, line in enumerate(below_headers, plain.headers):
            values = plain.values(line)
            for dialect, survey in surveys.items():
                if position < dialect.headers:
                    continue
                if dialect.order and len(dialect.order) == len(values):
                    survey.add(line, values[list(dialect.order)])
                else:
                    survey.add(line, values)
    return surveys
