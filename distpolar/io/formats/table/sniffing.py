"""Inferring a table's dialect from its first lines: its separator, headers, row labels and decimal mark."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect, is_integer, is_number, split_cells
from distpolar.io.formats.text import Line

Cells = list[str]

# The dialect is inferred from this many lines. If they are long, fewer will do, down to a minimum.
_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 1 << 16
_FEWEST_SAMPLED_LINES = 4
# A separator is judged by this many cells of each line.
_SAMPLED_CELLS = 50
# Among separators that do equally well, the first wins. Any white space comes after these.
SEPARATORS = ";,\t|"
# A line is a header if a smaller fraction of its cells than this look like numbers. The bound is lower for a
# line that is as wide as the rows, since a first row with a typing error must not count as a header.
_HEADER_FRACTION = 0.7
_FULL_WIDTH_HEADER_FRACTION = 0.5

# The beginning of a number, which may be mistyped, or a mark for a missing one.
_NUMBER_LIKE = re.compile(r"[(\[+-]*[.,]?\d|#?(N/?A|NaN|Inf|null|None)$|#", re.IGNORECASE)
# The first row as R writes it: a quoted label, and then cells without quotes.
_FIRST_ROW_OF_R = re.compile(r'"1"\s+[^"]+$')
# As in 1,234, where the comma may separate thousands.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
# Digits after a comma that suggest decimals: a leading zero, or at least three.
_LIKELY_DECIMALS = re.compile(r",(0\d|\d{3})")


def dialect_of(path: str) -> tuple[Dialect, list[Line]]:
    """The dialect, and the first lines below the headers."""
    sample = sample_of(path)
    dialect = _sampled_dialect(sample)
    first_rows = sample[dialect.headers :]
    _refuse_ambiguous_commas(first_rows)
    with text.open_lines(path) as lines:
        dialect = with_decimal_mark(dialect, islice(lines, dialect.headers, None))
    return dialect, first_rows


def sample_of(path: str) -> list[Line]:
    """The first lines of the file."""
    sample = []
    characters = 0
    with text.open_lines(path) as lines:
        for line in islice(lines, _SAMPLED_LINES):
            sample.append(line)
            characters += len(line.text)
            if characters > _SAMPLED_CHARACTERS and len(sample) >= _FEWEST_SAMPLED_LINES:
                break
    return sample


def _sampled_dialect(sample: list[Line]) -> Dialect:
    """The separator, the headers and the labels that the sample shows."""
    separator = separator_of([line.text for line in sample])
    rows = [split_cells(line.text, separator) or [""] for line in sample]
    if not any(map(_has_number, rows)):
        last_line = f"; line {sample[-1].number} is {text.shown(sample[-1].text)}" if sample else ""
        raise InputError(f"it is text, but holds no rows of numbers{last_line}")
    headers = _count_headers(rows, separator)
    # Fortran programs often print the column numbers above numbered rows.
    if _is_counting(rows[headers]) and _are_numbered_rows(rows[headers + 1 :], len(rows[headers])):
        return Dialect(separator, headers=headers + 1, labels=1)

    first_line = sample[headers]
    last_header = rows[headers - 1] if headers else []
    body = rows[headers:]
    if separator:
        # `split_cells` has dropped the empty cells at the end of the line.
        cells_with_empty_ones = first_line.text.count(separator) + 1
        if len(body[0]) < len(last_header) == cells_with_empty_ones:
            raise InputError(
                f"line {first_line.number} has no entry in the column {text.shown(last_header[-1])}"
            )
    labels = 1 if _has_row_labels(last_header, body, first_line) else 0
    return Dialect(separator, headers=headers, labels=labels)


def separator_of(lines: list[str]) -> str | None:
    """The separator for which the largest fraction of the cells are numbers. None is any white space."""
    # Runs of tabs align columns if all rows are equally long without them; otherwise cells are empty.
    is_aligned = len({len(line.split()) for line in lines}) == 1
    candidates: list[str | None] = []
    for separator in SEPARATORS:
        only_aligns = separator == "\t" and is_aligned
        if not only_aligns and any(separator in line for line in lines):
            candidates.append(separator)
    candidates.append(None)
    return max(candidates, key=partial(_merit, lines))


def _merit(lines: list[str], separator: str | None) -> float:
    """The sum over the lines of the fraction of numbers among the cells that are not empty."""
    fractions = []
    for line in lines:
        cells = [cell for cell in split_cells(line, separator) if cell][:_SAMPLED_CELLS]
        if cells:
            numbers = [cell for cell in cells if is_number(cell)]
            fractions.append(len(numbers) / len(cells))
    return sum(fractions)


def _has_number(cells: Cells) -> bool:
    return any(map(is_number, cells))


def _looks_numeric(cell: str) -> bool:
    return _NUMBER_LIKE.match(cell) is not None or is_number(cell)


def _is_header(cells: Cells, width: int) -> bool:
    """Whether few cells look like numbers, in a table whose rows have `width` cells."""
    numeric_cells = [cell for cell in cells if _looks_numeric(cell)]
    fraction = _FULL_WIDTH_HEADER_FRACTION if len(cells) == width else _HEADER_FRACTION
    return len(numeric_cells) < fraction * len(cells)


def _count_headers(rows: list[Cells], separator: str | None) -> int:
    """The number of titles and headers at the top of the sample. It is 0 if all lines look like those."""
    numeric_rows = [row for row in rows if _has_number(row)]
    width = len(numeric_rows[-1])
    headers = next((k for k, row in enumerate(rows) if not _is_header(row, width)), 0)
    if separator or width == 1:
        headers = _count_before_mistyped_row(rows[:headers], width)
    # pandas and R leave the cell above their row labels empty, or omit it.
    corner, *column_labels = rows[headers]
    if headers + 1 < len(rows) and not corner and _is_counting(column_labels):
        headers += 1
    return headers


def _count_before_mistyped_row(apparent_headers: list[Cells], width: int) -> int:
    """How many of these lines are really headers.

    After a line with a name for each column, a line with any number in it is a row.
    """
    columns_are_named = False
    for k, cells in enumerate(apparent_headers):
        if columns_are_named and _has_number(cells):
            return k
        if len(cells) == width:
            columns_are_named = True
    return len(apparent_headers)


def _has_row_labels(last_header: Cells, body: list[Cells], first_line: Line) -> bool:
    """Whether each row begins with a label. `first_line` is the line of `body[0]`."""
    width = len(body[0])
    if width == 1:
        return False
    has_empty_corner = len(last_header) == width and not last_header[0]
    omits_corner = len(last_header) == width - 1 and _FIRST_ROW_OF_R.match(first_line.text) is not None
    begins_with_words = len(body) > 1 and not any(_looks_numeric(row[0]) for row in body)
    return has_empty_corner or omits_corner or begins_with_words


def _counts_from(cells: Cells, first: int) -> bool:
    return cells == [str(first + k) for k in range(len(cells))]


def _is_counting(cells: Cells) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return bool(cells) and (_counts_from(cells, 0) or _counts_from(cells, 1))


def _are_numbered_rows(rows: list[Cells], width: int) -> bool:
    """Whether each row is its number, followed by `width` cells."""
    lengths = {len(row) for row in rows}
    return width > 1 and lengths == {width + 1} and _is_counting([row[0] for row in rows])


def _refuse_ambiguous_commas(first_rows: list[Line]) -> None:
    """Refuse lines such as 1,05, which may be two integers or one number with a decimal comma."""
    if len(first_rows) <= 2 or not all(_COMMA_DECIMAL.fullmatch(line.text) for line in first_rows):
        return
    for line in first_rows:
        if _LIKELY_DECIMALS.search(line.text):
            raise InputError(
                f"line {line.number}, {text.shown(line.text)}, may be two integers or one number with a "
                "decimal comma; use decimal points, or end each line with a semicolon"
            )


def with_decimal_mark(dialect: Dialect, lines: Iterator[Line]) -> Dialect:
    """The dialect with a decimal comma if the lines show one.

    A comma inside a number is a decimal mark, unless it may as well separate thousands. If all such commas
    may, this raises `InputError`.
    """
    first_doubtful: tuple[int, str] | None = None
    for line in lines:
        if "," not in line.text:
            continue
        for cell in dialect.cells(line):
            if "," not in cell or not is_number(cell):
                continue
            if dialect.separator == ";" or not _THOUSANDS.fullmatch(cell):
                return replace(dialect, decimal_comma=True)
            if first_doubtful is None:
                first_doubtful = (line.number, cell)
    if first_doubtful is not None:
        line_number, cell = first_doubtful
        raise InputError(
            f"in line {line_number}, the comma of {cell} may mark decimals or thousands; "
            "use decimal points, and no separators of thousands"
        )
    return dialect


def without_numbered_header(dialect: Dialect, first_rows: list[Line], rows: int) -> Dialect:
    """The dialect that skips the first of the table's `rows`, if that only numbers the columns.

    Such a line is the 0, 1, 2, … that pandas writes for unnamed columns, or 1, 2, 3, … above a square.
    """
    cells = dialect.cells(first_rows[0])
    width = len(cells)
    if dialect.headers or width < 2 or rows in (1, width):
        return dialect
    is_above_square = rows == width + 1
    is_from_zero = _counts_from(cells, 0)
    is_from_one = is_above_square and width > 2 and _counts_from(cells, 1)
    if not is_from_zero and not is_from_one:
        return dialect
    if not any(map(is_integer, dialect.cells(first_rows[1]))):
        return replace(dialect, headers=1)
    # The second line has integers too, so the first does not stand out.
    if is_above_square and is_from_zero and dialect.separator is not None:
        raise InputError(
            f"line {first_rows[0].number}, {text.shown(first_rows[0].text)}, may be a header or a row; "
            "remove the header, or write the row as 0.0, 1.0, …"
        )
    return dialect
