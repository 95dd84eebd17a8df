"""Tables of dipoles whose header names the directions. Their other columns are left out, text too."""

import re
from collections.abc import Iterator
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect, is_number, split_cells
from distpolar.io.formats.table.direction_names import Directions, directions_among, splittings
from distpolar.io.formats.table.sniffing import SEPARATORS, sample_of, separator_of, with_decimal_mark
from distpolar.io.formats.text import Line
from distpolar.io.source import Catalog, Hints, small_source
from distpolar.kernels.arrays import Array

# The header is sought in this many lines, which include the comments.
_SEARCHED_LINES = 200
_ANY_SEPARATOR = re.compile(r'[\s,;|"]+')


class _Layout(NamedTuple):
    """A header that fits the rows below it: its names, those of the directions, and where the rows begin."""

    names: list[str]
    directions: Directions
    separator: str | None
    first_row: Line

    def fits(self, cells: list[str]) -> bool:
        """Whether the cells of a row are sure to stand below their names."""
        width = len(self.names)
        last_direction = max(self.directions.columns)
        if self.separator is not None:
            # The last cells may be empty.
            return last_direction < len(cells) <= width
        if len(cells) <= width or last_direction == width - 1:
            return len(cells) == width
        # After nothing but numbers, the last column may hold several words, as in HOMO -> LUMO.
        return all(map(is_number, cells[: width - 1])) and not all(map(is_number, cells[width - 1 :]))


def scan_named_directions(path: str, name: str, hints: Hints) -> Catalog | None:
    """Read the columns that the header names as directions, with a row for each transition.

    Returns None if there is no such header, or if the user has given another shape.
    """
    layout = _find_layout(path)
    if layout is None:
        return None
    values = _values(path, layout)
    if hints.shape not in (None, values.shape):
        return None

    catalog = Catalog(shapeless=True, names_directions=True)
    catalog.arrays["A"] = small_source(name, "text", values)
    columns = layout.directions.columns
    left_out = [name for k, name in enumerate(layout.names) if name and k not in columns]
    if left_out:
        taken = [layout.names[k] for k in columns]
        catalog.remarks.append(
            f"the dipoles are its columns {', '.join(taken)}, without {', '.join(left_out)}"
        )
    if not hints.shape:
        catalog.doubts += layout.directions.doubts
    return catalog


def _has_no_number(line: Line) -> bool:
    return not any(map(is_number, _ANY_SEPARATOR.split(line.text)))


def _find_layout(path: str) -> _Layout | None:
    """The layout by the last line above the rows that names their directions. That may be a comment."""
    sample = sample_of(path)
    layout = None
    for header in text.first_lines(path, _SEARCHED_LINES):
        if layout is not None and header.number >= layout.first_row.number:
            break
        if not _has_no_number(header):
            continue
        below = [line for line in sample if line.number > header.number]
        # Units or a rule may stand between the header and the rows.
        rows = list(dropwhile(_has_no_number, below))
        if rows:
            layout = _layout_of(header, rows) or layout
    return layout


def _layout_of(header: Line, rows: list[Line]) -> _Layout | None:
    """The layout, if the header can be split into names that fit the first row and include directions."""
    first_row = rows[0]
    # Text in the rows can hide their separator, which is then likely to be that of the header.
    shared_separators = [mark for mark in SEPARATORS if mark in header.text and mark in first_row.text]
    for separator in [separator_of([row.text for row in rows]), *shared_separators]:
        cells = split_cells(first_row.text, separator)
        for names in splittings(header.text):
            # R writes no name above its row labels, which are in quotes.
            if len(names) == len(cells) - 1 and first_row.text.startswith('"'):
                names = ["", *names]
            directions = directions_among(names)
            if directions is None or _has_unnamed_numbers(cells, names):
                continue
            layout = _Layout(names, directions, separator, first_row)
            if layout.fits(cells):
                return layout
    return None


def _has_unnamed_numbers(cells: list[str], names: list[str]) -> bool:
    """Whether a number after the row's label has no name. It may belong to the direction before it."""
    return any(not name and is_number(cell) for name, cell in zip(names[1:], cells[1:], strict=False))


def _rows(path: str, layout: _Layout) -> Iterator[Line]:
    """Yield the rows. Raises `InputError` at one whose cells may be in the wrong columns."""
    with text.open_lines(path) as lines:
        for line in dropwhile(lambda line: line.number < layout.first_row.number, lines):
            cells = split_cells(line.text, layout.separator)
            if not layout.fits(cells):
                raise InputError(
                    f"line {line.number} does not fit the {len(layout.names)} columns of the header: "
                    f"{text.shown(line.text)}"
                )
            yield line


def _values(path: str, layout: _Layout) -> Array:
    """The dipoles, with a row for each line and a column for each direction."""
    directions = layout.directions
    dialect = Dialect(layout.separator, columns=directions.columns)
    dialect = with_decimal_mark(dialect, _rows(path, layout))
    numbers = np.array([dialect.values(line) for line in _rows(path, layout)])
    # The caller refuses entries that are not finite.
    with np.errstate(invalid="ignore"):
        return numbers @ directions.weights
