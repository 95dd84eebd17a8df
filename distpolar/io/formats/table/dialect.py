"""How a table is spelled: its separator, decimal mark, headers and row labels."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.kernels.arrays import Array

Line = tuple[int, str]

# The dialect is inferred from this many lines, or from fewer if they are long.
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 50, 1 << 16
# Among separators that do equally well, the first wins. Any white space, written None, comes last.
_SEPARATORS = ";,\t|"
_PAIR = re.compile(r"\(\s*([-+.\w]+)\s*,\s*([-+.\w]+)(?<![ijIJ])\s*\)")
_SPACED_SUM = re.compile(r"(?<=[\d.]) ([+-]) +(?=[\d.,]+(?:[eEdD][+-]?\d+)?\*?[ijIJ])")
_NUMBER_LIKE = re.compile(r"[(\[+-]*[.,]?\d|#?(N/?A|NaN|Inf|null|None)$|#", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a line into cells. A complex number written as (1, 2) or 1 + 2i stays one cell."""
    if "(" in line:
        line = re.sub(r"\( +", "(", _PAIR.sub(_joined_pair, line))
    if " + " in line or " - " in line:
        line = _SPACED_SUM.sub(r"\1", line)
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    quoted = '"' in line
    split = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if quoted
        else line.split(separator)
    )
    cells = [cell.strip() for cell in split]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _joined_pair(pair: re.Match[str]) -> str:
    real, imaginary = text.number(pair[1]), text.number(pair[2])
    if isinstance(real, float) and isinstance(imaginary, float):
        return f"{real!r}{imaginary:+}j"
    return pair[0]


def is_integer(cell: str) -> bool:
    return cell.lstrip("+-").isdigit()


def _is_number(cell: str) -> bool:
    return text.number(cell.replace(",", ".")) is not None


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    # Titles and headers come before the rows, and labels before the numbers of each row.
    headers: int = 0
    labels: int = 0
    decimal_comma: bool = False
    # The order in which the columns are taken, if it is not that of the file.
    order: tuple[int, ...] = ()

    def below_first_row(self) -> "Dialect":
        return replace(self, headers=self.headers + 1)

    def cells(self, line: Line) -> list[str]:
        cells = _cells(line[1], self.separator)[self.labels :]
        return [cells[k] for k in self.order] if len(cells) == len(self.order) else cells

    def values(self, line: Line) -> Array:
        cells = self.cells(line)
        spelled = [cell.translate({44: ".", 46: ","}) for cell in cells] if self.decimal_comma else cells
        if "_" not in line[1]:
            with suppress(ValueError):
                return np.array(list(map(float, spelled)))
        values = [text.number(cell) for cell in spelled]
        if None in values:
            column = values.index(None)
            cell = cells[column]
            fault = f"is {text.shown(cell)}, which is not a number" if cell else "is empty"
            if _is_number(cell) or ("," in cell and "." in cell):
                fault += "; use decimal points throughout, and no separators of thousands"
            raise InputError(f"line {line[0]}, entry {column + 1} {fault}")
        return np.array(values)


def _sample(path: str) -> list[Line]:
    sample, characters = [], 0
    with text.open_lines(path) as lines:
        for line in islice(lines, _SAMPLED_LINES):
            sample.append(line)
            characters += len(line[1])
            if characters > _SAMPLED_CHARACTERS and len(sample) > 3:
                break
    return sample


def _separator(sample: list[Line]) -> str | None:
    """The separator for which the largest fraction of the cells are numbers."""
    lines = [line for _, line in sample]

    def merit(separator: str | None) -> float:
        rows = [list(filter(None, _cells(line, separator)))[:_SAMPLED_LINES] for line in lines]
        return sum(sum(map(_is_number, row)) / len(row) for row in rows if row)

    # Runs of tabs align columns if all rows are equally long without them; otherwise cells are empty.
    aligned = len({len(line.split()) for line in lines}) == 1
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    return max([*(mark for mark in present if mark != "\t" or not aligned), None], key=merit)


def _is_header(cells: list[str], width: int) -> bool:
    """Whether few cells look like numbers. A first row with a typing error must not count as a header."""
    numeric = sum(bool(_NUMBER_LIKE.match(cell)) or _is_number(cell) for cell in cells)
    return numeric < (0.5 if len(cells) == width else 0.7) * len(cells)


def _dialect(sample: list[Line]) -> Dialect:
    separator = _separator(sample)
    rows = [_cells(line, separator) or [""] for _, line in sample]
    numeric = [row for row in rows if any(map(_is_number, row))]
    if not numeric:
        seen = f"; line {sample[-1][0]} is {text.shown(sample[-1][1])}" if sample else ""
        raise InputError(f"it is text, but holds no rows of numbers{seen}")
    width = len(numeric[-1])
    headers = next((k for k, row in enumerate(rows) if not _is_header(row, width)), 0)
    if separator or width == 1:
        # After a line with a name for each column, a line with any number in it is a row.
        named = next((k for k, row in enumerate(rows[:headers]) if len(row) == width), headers)
        headers = next((k for k in range(named + 1, headers) if any(map(_is_number, rows[k]))), headers)
    # pandas and R leave the cell above their row labels empty, or omit it.
    if headers + 1 < len(rows) and not rows[headers][0] and _are_column_numbers(rows[headers][1:]):
        headers += 1
    # Fortran programs often print the column numbers above numbered rows.
    if _are_column_numbers(rows[headers]) and _are_numbered_rows(rows[headers + 1 :], len(rows[headers])):
        return Dialect(separator, headers + 1, 1)
    body, above = rows[headers:], rows[headers - 1] if headers else []
    labelled = (
        (len(above) == len(body[0]) and not above[0])
        or (len(above) == len(body[0]) - 1 > 0 and re.match(r'"1"\s+[^"]+$', sample[headers][1]) is not None)
        or (len(body) > 1 and not any(_NUMBER_LIKE.match(row[0]) or _is_number(row[0]) for row in body))
    )
    if separator and len(body[0]) < len(above) == sample[headers][1].count(separator) + 1:
        raise InputError(f"line {sample[headers][0]} has no entry in the column {text.shown(above[-1])}")
    labels = int(labelled and len(body[0]) > 1)
    return Dialect(separator, headers, labels)


def _are_column_numbers(cells: list[str], firsts: tuple[int, ...] = (0, 1)) -> bool:
    return bool(cells) and any(cells == [str(first + k) for k in range(len(cells))] for first in firsts)


def _are_numbered_rows(rows: list[list[str]], width: int) -> bool:
    return (
        width > 1 and {len(row) for row in rows} == {width + 1} and _are_column_numbers([r[0] for r in rows])
    )


def _with_decimal_mark(dialect: Dialect, lines: Iterator[Line]) -> Dialect:
    """A comma inside a cell is a decimal mark, unless it may as well separate thousands or columns."""
    doubtful = None
    for line in lines:
        if "," not in line[1]:
            continue
        for cell in dialect.cells(line):
            if "," in cell and _is_number(cell):
                if dialect.separator == ";" or not _THOUSANDS.fullmatch(cell):
                    return replace(dialect, decimal_comma=True)
                doubtful = doubtful or (line[0], cell)
    if doubtful:
        raise InputError(
            f"in line {doubtful[0]}, the comma of {doubtful[1]} may mark decimals or thousands; "
            "use decimal points, and no separators of thousands"
        )
    return dialect


def _require_real_columns(body: list[Line]) -> None:
    if len(body) > 2 and all(_COMMA_DECIMAL.fullmatch(line) for _, line in body):
        for at, line in body:
            if re.search(r",(0\d|\d{3})", line):
                raise InputError(
                    f"line {at}, {text.shown(line)}, may be two integers or one number with a decimal comma; "
                    "use decimal points, or end each line with a semicolon"
                )


def without_numbered_header(dialect: Dialect, body: list[Line], rows: int) -> Dialect:
    """Skip the header 0, 1, 2, … that pandas writes for unnamed columns, or 1, 2, 3, … above a square."""
    first = dialect.cells(body[0])
    above_square = rows == len(first) + 1
    firsts = (0, 1) if above_square and len(first) > 2 else (0,)
    if dialect.headers or len(first) < 2 or rows in (1, len(first)) or not _are_column_numbers(first, firsts):
        return dialect
    if not any(map(is_integer, dialect.cells(body[1]))):
        return replace(dialect, headers=1)
    if above_square and dialect.separator is not None and first[0] == "0":
        raise InputError(
            f"line {body[0][0]}, {text.shown(body[0][1])}, may be a header or a row; "
            "remove the header, or write the row as 0.0, 1.0, …"
        )
    return dialect


def dialect_of(path: str) -> tuple[Dialect, list[Line]]:
    """The dialect, and the first lines below the headers."""
    sample = _sample(path)
    dialect = _dialect(sample)
    body = sample[dialect.headers :]
    _require_real_columns(body)
    with text.open_lines(path) as lines:
        return _with_decimal_mark(dialect, islice(lines, dialect.headers, None)), body
