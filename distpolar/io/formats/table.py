"""Plain text and CSV: one row of a matrix a line, streamed."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.source import Catalog, Source
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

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


def _is_number(cell: str) -> bool:
    return text.number(cell.replace(",", ".")) is not None


@dataclass(frozen=True)
class _Dialect:
    separator: str | None
    width: int = 0
    # Titles and headers come before the rows, and labels before the numbers of each row.
    headers: int = 0
    labels: int = 0
    decimal_comma: bool = False

    def cells(self, line: Line) -> list[str]:
        return _cells(line[1], self.separator)[self.labels :]

    def values(self, line: Line) -> Array:
        cells = self.cells(line)
        if len(cells) != self.width:
            raise InputError(
                f"line {line[0]} has {len(cells)} entries, but the first row has {self.width}: "
                f"{text.shown(line[1])}"
            )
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


def _dialect(sample: list[Line]) -> _Dialect:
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
    body, above = rows[headers:], rows[headers - 1] if headers else []
    labelled = (
        (len(above) == len(body[0]) and not above[0])
        or (len(above) == len(body[0]) - 1 > 0 and re.match(r'"1"\s+[^"]+$', sample[headers][1]) is not None)
        or (len(body) > 1 and not any(_NUMBER_LIKE.match(row[0]) or _is_number(row[0]) for row in body))
    )
    if separator and len(body[0]) < len(above) == sample[headers][1].count(separator) + 1:
        raise InputError(f"line {sample[headers][0]} has no entry in the column {text.shown(above[-1])}")
    labels = int(labelled and len(body[0]) > 1)
    return _Dialect(separator, len(body[0]) - labels, headers, labels)


def _are_column_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(k) for k, cell in enumerate(cells))


def _with_decimal_mark(dialect: _Dialect, lines: Iterator[Line]) -> _Dialect:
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


def _without_numbered_header(dialect: _Dialect, body: list[Line], rows: int) -> _Dialect:
    """Skip the header 0, 1, 2, … that pandas writes for unnamed columns."""
    if (
        dialect.headers
        or dialect.width < 2
        or rows in (1, dialect.width)
        or not _are_column_numbers(dialect.cells(body[0]))
    ):
        return dialect
    if not any(cell.lstrip("+-").isdigit() for cell in dialect.cells(body[1])):
        return replace(dialect, headers=1)
    if rows == dialect.width + 1 and dialect.separator is not None:
        raise InputError(
            f"line {body[0][0]}, {text.shown(body[0][1])}, may be a header or a row; "
            "remove the header, or write the row as 0.0, 1.0, …"
        )
    return dialect


def scan_table(path: str, name: str) -> Catalog:
    """A text file does not state its size, so the rows are checked and counted here."""
    sample = _sample(path)
    dialect = _dialect(sample)
    body = sample[dialect.headers :]
    _require_real_columns(body)
    with text.open_lines(path) as lines:
        dialect = _with_decimal_mark(dialect, islice(lines, dialect.headers, None))
    with text.open_lines(path) as lines:
        rows, is_complex = 0, False
        for line in islice(lines, dialect.headers, None):
            rows, is_complex = rows + 1, dialect.values(line).dtype.kind == "c" or is_complex
    final = _without_numbered_header(dialect, body, rows)
    shape = rows - (final.headers - dialect.headers), final.width
    dtype = np.dtype(complex if is_complex else float)
    return Catalog({"A": Source(name, "text", shape, dtype, partial(_fill, path, final))})


def _fill(path: str, dialect: _Dialect, target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        with text.open_lines(path) as lines:
            lines.skip(dialect.headers)
            yield lambda rows, _: np.array(
                [dialect.values(line) for line in islice(lines, rows.stop - rows.start)]
            )

    read_tiles(target, opener, streamed=True)
