"""The rules that choose how a table is read. The first that applies decides."""

import re
from dataclasses import replace
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.io.formats.table.dialect import Dialect, Line, is_integer, without_numbered_header
from distpolar.io.formats.table.readings import Reading, evident_reading, reading_of_shape
from distpolar.io.formats.table.survey import Survey
from distpolar.io.source import Hints, format_shape


class Table(NamedTuple):
    """`head` is the file's first text, `header` the words above its rows, and `body` the first rows."""

    dialect: Dialect
    surveys: dict[Dialect, Survey]
    head: str
    header: str
    body: list[Line]
    hints: Hints

    def rows(self) -> Survey:
        """Without a first line that only numbers the columns."""
        whole = self.surveys[self.dialect]
        if whole.ragged or self.hints.stored_shape == (whole.rows, whole.width):
            return whole
        return self.surveys[without_numbered_header(self.dialect, self.body, whole.rows)]

    def is_spelled_as_saved(self, sign: str) -> bool:
        size = r"(?:\d\.\d{16}e[+-]\d{2,3}|nan|inf)"
        cells = re.split("[ ,\n]", self.head)[:-1]
        return bool(cells) and all(re.fullmatch(rf"{sign}{size}(?:[+-]{size}j)?", cell) for cell in cells)


class Choice(NamedTuple):
    survey: Survey
    reading: Reading
    others: list[Reading]


def below_size_line(table: Table) -> Choice | None:
    """The reading if the first line may be `n`, `m n` or `m n entries`."""
    survey, hints = table.surveys.get(table.dialect.below_first_row()), table.hints
    cells = replace(table.dialect, order=()).cells(table.body[0])
    if survey is None or not 0 < len(cells) <= 3:
        return None
    sizes = [int(cell) for cell in cells]
    shapes = [(sizes[0], sizes[:2][-1])]
    if hints.vectors and len(sizes) == 1:
        shapes += [(sizes[0], 1), (sizes[0], 3)]
    for shape in shapes:
        reading = (
            reading_of_shape(survey, table.header, shape) if hints.stored_shape in (None, shape) else None
        )
        counts_agree = len(sizes) < 3 or (
            reading and reading.first_index is not None and sizes[2] == survey.rows
        )
        if reading and counts_agree and (survey.width != len(sizes) or hints.shape or min(sizes) > 1):
            return Choice(survey, reading, [])
    return None


def _below_plain_size_line(table: Table) -> Choice | None:
    """A first line that looks like the others may be a row."""
    if choice := below_size_line(table):
        differs_in_width = choice.survey.width != table.surveys[table.dialect].width
        if (
            differs_in_width
            or table.hints.shape
            or not any(is_integer(row[-1]) for row in choice.survey.sample)
        ):
            return choice
    return None


def _of_given_shape(table: Table) -> Choice | None:
    survey, shape = table.rows(), table.hints.stored_shape
    if not shape:
        return None
    if reading := reading_of_shape(survey, table.header, shape):
        return Choice(survey, reading, [])
    raise InputError(
        f"its {survey.entries} numbers in {survey.rows} lines do not form a {format_shape(shape)} matrix"
    )


def _as_saved(table: Table) -> Choice | None:
    """`save` writes nothing but the matrix, and every sign."""
    survey = table.rows()
    if survey.ragged or not table.is_spelled_as_saved("[+-]"):
        return None
    return Choice(survey, Reading((survey.rows, survey.width)), [])


def _by_evidence(table: Table) -> Choice:
    """Earlier releases of `save` left out the +, as other programs may do with as many digits."""
    survey = table.rows()
    reading, others = evident_reading(survey, table.header, table.hints)
    plain = Reading((survey.rows, survey.width))
    if reading != plain and table.is_spelled_as_saved("-?"):
        return Choice(survey, plain, [reading])
    return Choice(survey, reading, others)


def choose(table: Table) -> Choice:
    return _below_plain_size_line(table) or _of_given_shape(table) or _as_saved(table) or _by_evidence(table)
