"""The ways in which a table may hold a matrix, and the evidence that decides between them.

A table is the matrix itself unless there is plain evidence for another reading. Where another is merely
possible, a doubt names it. A triplet is a line with a row, a column and a value, which may take two numbers.
"""

import math
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.io.formats.table.header import (
    Parts,
    column_names,
    is_index_name,
    mentions_parts,
    named_parts,
    names_places,
    names_row_numbers,
)
from distpolar.io.formats.table.survey import IndexPairs, Survey
from distpolar.io.source import Hints, format_shape

Shape = tuple[int, int]

# The widths of `i j value` and of `i j re im`.
_TRIPLET_WIDTH = 3
_TRIPLET_WITH_PARTS_WIDTH = 4
# From this many lines on, those of a 3 × 3 matrix, a complete set of index pairs is no accident.
_ENOUGH_TRIPLETS = 9
# Programs wrap their lines after at most this many numbers.
_WIDEST_WRAP = 10
# Dipoles have one direction or three. These are their widths with two columns for each complex entry,
_WIDTHS_OF_DIPOLE_PARTS = (2, 6)
# and those of three real or complex directions after the two indices of a transition.
_WIDTHS_OF_INDEXED_DIPOLES = (5, 8)
_DIRECTIONS = 3


class Reading(NamedTuple):
    """One way to take the numbers of a table for a matrix.

    The first `indices` columns are no entries. With `first_index`, they are the row and the column of each
    entry, counted from that number. Otherwise the entries come row by row, however the lines break. With
    `parts`, each entry takes two numbers.
    """

    shape: Shape
    indices: int = 0
    parts: Parts | None = None
    first_index: int | None = None

    @property
    def is_of_triplets(self) -> bool:
        return self.first_index is not None

    def described(self) -> str:
        if self.is_of_triplets:
            origin = f"lines of row, column and value, with indices from {self.first_index}"
        elif self.indices:
            origin = "rows that begin with their number"
        else:
            origin = "entries row by row"
        if self.parts:
            origin += f", with {self.parts.value}"
        return f"a {format_shape(self.shape)} matrix, from {origin}"


def literal_reading(survey: Survey) -> Reading:
    """The reading in which the table is the matrix that it shows."""
    return Reading((survey.rows, survey.width))


def reading_of_shape(survey: Survey, header: str, shape: Shape) -> Reading | None:
    """The reading that gives a matrix of this shape, if any."""
    if not survey.ragged and (survey.rows, survey.width) == shape:
        return Reading(shape)
    row_by_row = _row_by_row_reading(survey, header, shape)
    triplets = _triplet_reading(survey, shape)
    if triplets and (survey.stand_out(2) or row_by_row is None):
        return triplets
    return row_by_row


def _row_by_row_reading(survey: Survey, header: str, shape: Shape) -> Reading | None:
    """The reading whose numbers just fill this shape, if any. One number for an entry comes before two."""
    index_counts = [0]
    if survey.numbered and survey.rows > 1:
        index_counts.insert(0, 1)
    if survey.pairs and survey.pairs.ordered and survey.rows == shape[0]:
        index_counts.append(2)
    size = math.prod(shape)
    for indices in index_counts:
        if survey.entries - indices * survey.rows == size:
            return Reading(shape, indices)
    if survey.is_complex:
        return None
    for indices in index_counts:
        if survey.entries - indices * survey.rows == 2 * size:
            parts = named_parts(header, survey.width - indices) or Parts.INTERLEAVED
            return Reading(shape, indices, parts)
    return None


def _triplet_reading(survey: Survey, shape: Shape | None = None) -> Reading | None:
    """The reading as `i j value` or `i j re im`, if it is possible.

    Without a `shape`, a list that lacks some entries is taken for a square matrix.
    """
    pairs = survey.pairs
    has_parts = survey.width == _TRIPLET_WITH_PARTS_WIDTH and not survey.is_complex
    if pairs is None or not (survey.width == _TRIPLET_WIDTH or has_parts):
        return None
    if not (pairs.ordered or pairs.complete or survey.spelled_as_indices(2)):
        return None
    if shape is None:
        order = max(pairs.shape)
        shape = pairs.shape if pairs.complete else (order, order)
    if pairs.shape[0] > shape[0] or pairs.shape[1] > shape[1]:
        return None
    parts = Parts.INTERLEAVED if has_parts else None
    return Reading(shape, indices=2, parts=parts, first_index=pairs.first_index)


def evident_reading(survey: Survey, header: str, hints: Hints) -> tuple[Reading, list[Reading]]:
    """The reading without a given shape, and the others that are possible."""
    if survey.ragged:
        square = _square_shape(survey.entries)
        advice = f". If rows are wrapped, pass {hints.shape_flag(square)}" if square else ""
        raise InputError(survey.ragged + advice)
    triplets = _triplet_reading(survey)
    if triplets and survey.pairs and _are_evidently_triplets(survey, survey.pairs, header, triplets.shape):
        return triplets, []

    indices = _evident_index_columns(survey, header, vectors=hints.vectors)
    numbers_per_row = survey.width - indices
    parts = None if survey.is_complex else named_parts(header, numbers_per_row)
    columns = numbers_per_row // 2 if parts else numbers_per_row
    chosen = Reading((survey.rows, columns), indices, parts)
    if hints.vectors:
        return chosen, _other_readings_of_vectors(survey, header, chosen)
    return chosen, _other_readings_of_matrix(survey, header, chosen)


def _square_shape(entries: int) -> Shape | None:
    """The shape of a square matrix of this many entries, if there is one larger than 1 × 1."""
    order = math.isqrt(entries)
    if order > 1 and order * order == entries:
        return order, order
    return None


def _are_evidently_triplets(survey: Survey, pairs: IndexPairs, header: str, shape: Shape) -> bool:
    """Whether lines that can be the triplets of a matrix of this shape are hardly anything else."""
    if names_places(header):
        return True
    if pairs.complete:
        return survey.stand_out(2) or survey.rows >= _ENOUGH_TRIPLETS
    # A sparse list counts if it has the whole diagonal, which sorted data hardly have by chance.
    order = shape[0]
    has_whole_diagonal = order > 2 and pairs.on_diagonal == order
    return pairs.ordered and has_whole_diagonal and survey.spelled_as_indices(2)


def _evident_index_columns(survey: Survey, header: str, *, vectors: bool) -> int:
    """The number of columns that plainly label the rows."""
    if vectors and survey.pairs and survey.pairs.ordered and survey.width in _WIDTHS_OF_INDEXED_DIPOLES:
        return 2 if survey.spelled_as_indices(2) else 0
    return 1 if _has_evident_row_numbers(survey, header, vectors=vectors) else 0


def _has_evident_row_numbers(survey: Survey, header: str, *, vectors: bool) -> bool:
    """Whether the first column counts the lines, and there is a sign that it does not by chance."""
    if not survey.numbered or survey.rows < 2:
        return False
    if names_row_numbers(header) or (vectors and survey.rows > 2):
        return True
    rest_is_square = survey.width - 1 == survey.rows
    rest_is_named_as_parts = named_parts(header, survey.width - 1) is not None
    if not (vectors or rest_is_square or rest_is_named_as_parts):
        return False
    return survey.spelled_as_indices(1) or (survey.rows > 2 and survey.stand_out(1))


def _may_hold_parts(survey: Survey, chosen: Reading) -> bool:
    """Whether the numbers that are read as real entries could be the parts of complex ones."""
    return not survey.is_complex and chosen.parts is None


def _other_readings_of_vectors(survey: Survey, header: str, chosen: Reading) -> list[Reading]:
    """The reading of the columns as the parts of complex dipoles, if it is possible."""
    m, n = chosen.shape
    # Names above the columns that do not speak of parts show that they are directions.
    names_directions = len(column_names(header)) >= n and not mentions_parts(header)
    has_fitting_shape = n in _WIDTHS_OF_DIPOLE_PARTS and m > _DIRECTIONS
    if _may_hold_parts(survey, chosen) and has_fitting_shape and not names_directions:
        return [chosen._replace(shape=(m, n // 2), parts=Parts.INTERLEAVED)]
    return []


def _other_readings_of_matrix(survey: Survey, header: str, chosen: Reading) -> list[Reading]:
    """The readings beside the chosen one that the table's author may have meant."""
    readings = []
    for shape in _other_shapes(survey, header, chosen):
        reading = reading_of_shape(survey, header, shape)
        if reading and reading != chosen:
            readings.append(reading)
    return readings


def _other_shapes(survey: Survey, header: str, chosen: Reading) -> list[Shape]:
    """The distinct shapes that the table suggests, beside that of the chosen reading."""
    m, n = chosen.shape
    may_hold_parts = _may_hold_parts(survey, chosen)
    shapes: list[Shape | None] = []

    # The lines may be triplets, if there are enough of them to give each row an entry.
    triplets = _triplet_reading(survey)
    if triplets and survey.stand_out(2) and survey.rows > 2 and survey.rows >= triplets.shape[0]:
        shapes.append(triplets.shape)

    # The first column may number the rows, or the entries of a square matrix with one on each line.
    if survey.numbered and not chosen.indices and m > 2 and (survey.stand_out(1) or m == n - 1):
        shapes.append((m, n - 1))
        if n == 2:
            shapes.append(_square_shape(m))

    # The lines of a narrow table may be the wrapped rows of a square matrix, real or complex.
    if n <= _WIDEST_WRAP and n < m:
        shapes.append(_square_shape(m * n))
        if may_hold_parts and n % 2 == 0:
            shapes.append(_square_shape(m * n // 2))

    # Each line may be a row of complex entries, with two columns for each.
    is_square_of_parts = n == 2 * m or (survey.numbered and n == 2 * m + 1)
    is_headed_as_parts = n % 2 == 0 and mentions_parts(header)
    if may_hold_parts and (is_square_of_parts or is_headed_as_parts):
        shapes.append((m, n // 2))

    return [shape for shape in dict.fromkeys(shapes) if shape is not None]


def misplaced_index(survey: Survey, header: str, reading: Reading) -> str | None:
    """A name in the header that is that of an index, over whole numbers that are read as entries."""
    names = column_names(header)
    if len(names) != survey.width:
        return None
    for k in sorted(survey.whole_columns):
        if k >= reading.indices and is_index_name(names[k]):
            return names[k]
    return None
