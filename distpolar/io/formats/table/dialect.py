"""How a table is spelled, and how one of its lines is split into cells and parsed."""

import csv
import re
from dataclasses import dataclass, replace

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.text import Line
from distpolar.kernels.arrays import Array

# Fortran's complex number, as in (1.5, -2).
_PAIR = re.compile(r"\(\s*([-+.\w]+)\s*,\s*([-+.\w]+)(?<![ijIJ])\s*\)")
# The sign with its spaces in MATLAB's or Julia's complex number, as in 1.5 - 2i.
_SPACED_SIGN = re.compile(r"(?<=[\d.]) ([+-]) +(?=[\d.,]+(?:[eEdD][+-]?\d+)?\*?[ijIJ])")
# With a decimal comma, a point becomes a comma, so that a cell with a point is no number.
_SWAPPED_MARKS = str.maketrans(",.", ".,")


def split_cells(line: str, separator: str | None) -> list[str]:
    """Split a line at a separator, or with None at any white space. Empty cells at its end are dropped.

    A complex number written as (1, 2) or 1 + 2i stays one cell.
    """
    if "(" in line:
        line = _PAIR.sub(_joined_pair, line)
        line = re.sub(r"\( +", "(", line)
    if " + " in line or " - " in line:
        line = _SPACED_SIGN.sub(r"\1", line)
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        padded_cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        padded_cells = line.split(separator)
    cells = [cell.strip() for cell in padded_cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _joined_pair(pair: re.Match[str]) -> str:
    """Python's spelling of a pair of real numbers. Any other pair stays as it is."""
    real = text.number(pair[1])
    imaginary = text.number(pair[2])
    if isinstance(real, float) and isinstance(imaginary, float):
        return f"{real!r}{imaginary:+}j"
    return pair[0]


def is_integer(cell: str) -> bool:
    """Whether the cell is written as an integer: 3 is, and 3.0 is not."""
    return cell.lstrip("+-").isdigit()


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return text.number(cell.replace(",", ".")) is not None


@dataclass(frozen=True)
class Dialect:
    """What is needed to find the numbers in a table's lines."""

    # None stands for any white space.
    separator: str | None
    # The number of lines of titles and headers before the rows.
    headers: int = 0
    # The number of cells that label each row, before its numbers.
    labels: int = 0
    decimal_comma: bool = False
    # The order in which the columns are taken, if it is not that of the file.
    order: tuple[int, ...] = ()
    # The only columns that are taken, if the others are left out.
    columns: tuple[int, ...] = ()

    def below_first_row(self) -> "Dialect":
        """The dialect that takes the first row for another header."""
        return replace(self, headers=self.headers + 1)

    def cells(self, line: Line) -> list[str]:
        """The cells of a line after its labels, in the dialect's order."""
        cells = split_cells(line.text, self.separator)[self.labels :]
        if self.columns:
            return [cells[k] if k < len(cells) else "" for k in self.columns]
        if len(cells) == len(self.order):
            return [cells[k] for k in self.order]
        return cells

    def values(self, line: Line) -> Array:
        """The numbers of a line. Raises `InputError` at a cell that is no number."""
        cells = self.cells(line)
        with_points = [cell.translate(_SWAPPED_MARKS) for cell in cells] if self.decimal_comma else cells
        # Python's `float` is the fast way, but it would take 1_0 for ten.
        if "_" not in line.text:
            try:
                return np.array(list(map(float, with_points)))
            except ValueError:
                pass
        values = [text.number(cell) for cell in with_points]
        if None in values:
            position = values.index(None)
            column = self.columns[position] if self.columns else position
            raise InputError(f"line {line.number}, entry {column + 1} {_fault_of(cells[position])}")
        return np.array(values)


def _fault_of(cell: str) -> str:
    """The words that say what is wrong with a cell that could not be parsed."""
    if not cell:
        return "is empty"
    fault = f"is {text.shown(cell)}, which is not a number"
    has_both_marks = "," in cell and "." in cell
    if is_number(cell) or has_both_marks:
        fault += "; use decimal points throughout, and no separators of thousands"
    return fault
