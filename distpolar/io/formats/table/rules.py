"""The rules that choose how a table is read. The first that applies decides."""

import re
from dataclasses import replace
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.io.formats.table.dialect import Dialect, is_integer
from distpolar.io.formats.table.readings import (
    Reading,
    Shape,
    evident_reading,
    literal_reading,
    reading_of_shape,
)
from distpolar.io.formats.table.sniffing import without_numbered_header
from distpolar.io.formats.table.survey import Survey
from distpolar.io.formats.text import Line
from distpolar.io.source import Hints, format_shape

# A cell as `save` writes it, with 17 digits. Earlier releases left out the +, as other programs do.
_SAVED_MODULUS = r"(?:\d\.\d{16}e[+-]\d{2,3}|nan|inf)"
_SAVED_CELL = re.compile(rf"[+-]{_SAVED_MODULUS}(?:[+-]{_SAVED_MODULUS}j)?")
_SAVED_CELL_WITHOUT_PLUS = re.compile(rf"-?{_SAVED_MODULUS}(?:[+-]{_SAVED_MODULUS}j)?")


class Table(NamedTuple):
    """All that is known of a table before its reading is chosen.

    `head` is the file's first text, and `header` the words above its rows. `surveys` has a survey for the
    `dialect`, and for each variation of it that a rule may take.
    """

    dialect: Dialect
    surveys: dict[Dialect, Survey]
    head: str
    header: str
    first_rows: list[Line]
    hints: Hints

    def survey_of_rows(self) -> Survey:
        """The survey of the table, without a first line that only numbers the columns."""
        whole = self.surveys[self.dialect]
        if whole.ragged or self.hints.stored_shape == (whole.rows, whole.width):
            return whole
        return self.surveys[without_numbered_header(self.dialect, self.first_rows, whole.rows)]

    def begins_with_only(self, spelling: re.Pattern[str]) -> bool:
        """Whether the file's first text holds nothing but cells of this spelling."""
        # The last cell may be cut off.
        cells = re.split("[ ,\n]", self.head)[:-1]
        return bool(cells) and all(spelling.fullmatch(cell) for cell in cells)


class Choice(NamedTuple):
    """The chosen reading, the survey of the lines that it takes, and the `others` that are possible."""

    survey: Survey
    reading: Reading
    others: list[Reading]


def choose(table: Table) -> Choice:
    """The choice of the first rule that applies."""
    for rule in (_below_evident_size_line, _of_given_shape, _as_saved):
        choice = rule(table)
        if choice is not None:
            return choice
    return _by_evidence(table)


def below_size_line(table: Table) -> Choice | None:
    """The choice that takes the first line for `n`, `m n` or `m n entries`, if the rest fits that."""
    hints = table.hints
    survey = table.surveys.get(table.dialect.below_first_row())
    cells = replace(table.dialect, order=()).cells(table.first_rows[0])
    if survey is None or len(cells) not in (1, 2, 3):
        return None
    sizes = [int(cell) for cell in cells]
    # A line that is as wide as the others and holds a 0 or a 1 is more likely a row.
    if len(sizes) == survey.width and min(sizes) <= 1 and not hints.shape:
        return None
    for shape in _stated_shapes(sizes, vectors=hints.vectors):
        if hints.stored_shape not in (None, shape):
            continue
        reading = reading_of_shape(survey, table.header, shape)
        if reading is None:
            continue
        # A third size counts the triplets.
        if len(sizes) < 3 or (reading.is_of_triplets and sizes[2] == survey.rows):
            return Choice(survey, reading, others=[])
    return None


def _stated_shapes(sizes: list[int], *, vectors: bool) -> list[Shape]:
    """The shapes that a line of sizes may mean."""
    if len(sizes) > 1:
        return [(sizes[0], sizes[1])]
    n = sizes[0]
    # A signature is one column, and dipoles are one or three.
    return [(n, n), (n, 1), (n, 3)] if vectors else [(n, n)]


def _below_evident_size_line(table: Table) -> Choice | None:
    """Take the first line for the sizes if the shape is given, or if it does not look like the others."""
    choice = below_size_line(table)
    if choice is None:
        return None
    differs_in_width = choice.survey.width != table.surveys[table.dialect].width
    if differs_in_width or table.hints.shape:
        return choice
    # The first line ends with an integer. If another does too, the first may be a row.
    if any(is_integer(row[-1]) for row in choice.survey.sample):
        return None
    return choice


def _of_given_shape(table: Table) -> Choice | None:
    """Take the reading that has the shape which the user gave."""
    survey = table.survey_of_rows()
    shape = table.hints.stored_shape
    if not shape:
        return None
    reading = reading_of_shape(survey, table.header, shape)
    if reading is None:
        raise InputError(
            f"its {survey.entries} numbers in {survey.rows} lines do not form a {format_shape(shape)} matrix"
        )
    return Choice(survey, reading, others=[])


def _as_saved(table: Table) -> Choice | None:
    """Take a table that `save` wrote as it is. `save` writes nothing but the matrix, and every sign."""
    survey = table.survey_of_rows()
    if survey.ragged or not table.begins_with_only(_SAVED_CELL):
        return None
    return Choice(survey, literal_reading(survey), others=[])


def _by_evidence(table: Table) -> Choice:
    """Take the evident reading. If an earlier release of `save` may have written the table, only name it."""
    survey = table.survey_of_rows()
    reading, others = evident_reading(survey, table.header, table.hints)
    literal = literal_reading(survey)
    if reading != literal and table.begins_with_only(_SAVED_CELL_WITHOUT_PLUS):
        return Choice(survey, literal, others=[reading])
    return Choice(survey, reading, others)
