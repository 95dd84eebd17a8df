"""The ways in which a table may hold a matrix, and the evidence that decides between them.

A table is the matrix itself unless there is plain evidence for another reading. Where another is merely
possible, a doubt names it.
"""

import math
import re
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.io.formats.table.survey import Survey
from distpolar.io.source import Hints, format_shape

_INDEX_NAMES = re.compile(
    r"\W*(n|i|k|no|nr|num(ber)?|id|idx|index|row|state|transition)\b[^\w(]", re.IGNORECASE
)
_TRIPLET_NAMES = re.compile(r"\W*(i\W+j|rows?\W+col(umn)?s?)\W", re.IGNORECASE)
_PART_NAME = re.compile(r"(?<![a-z])(?:(re)(?:al)?|(im)(?:ag(?:inary)?)?)(?=[xyz]?(?![a-z]))", re.IGNORECASE)
_ROW_INDICES, _COLUMN_INDICES = ("i", "n", "row", "index", "idx"), ("j", "col", "column")
# Programs wrap their lines after at most this many numbers.
_WIDEST_WRAP = 10
_PARTS = {
    "interleaved": "real and imaginary parts in turn",
    "swapped": "imaginary and real parts in turn",
    "halves": "the real parts of each row before its imaginary parts",
}


class Reading(NamedTuple):
    """The first `indices` columns are no entries. With `first_index`, they are the place of each entry.

    Otherwise the entries come row by row, however the lines break. `parts` is a key of `_PARTS` if each entry
    takes two numbers.
    """

    shape: tuple[int, int]
    indices: int = 0
    parts: str | None = None
    first_index: int | None = None

    def described(self) -> str:
        how = [f"lines of row, column and value, with indices from {self.first_index}"]
        if self.first_index is None:
            how = ["rows that begin with their number" if self.indices else "entries row by row"]
        return f"a {format_shape(self.shape)} matrix, from " + ", with ".join(
            how + ([_PARTS[self.parts]] if self.parts else [])
        )


def _named_parts(header: str, columns: int) -> str | None:
    """The order of real and imaginary parts, if the header names one for each column."""
    names, half = [bool(imaginary) for _, imaginary in _PART_NAME.findall(header)], columns // 2
    orders = [False, True] * half, [True, False] * half, [False] * half + [True] * half
    matching = (key for key, order in zip(_PARTS, orders, strict=True) if names == order)
    return next(matching, None) if len(names) == columns > 0 else None


def _triplets(survey: Survey, shape: tuple[int, int] | None = None) -> Reading | None:
    """The reading as `i j value` or `i j re im`, if it is possible."""
    pairs = survey.pairs
    if pairs is None or survey.width not in ((3,) if survey.is_complex else (3, 4)):
        return None
    if not (pairs.ordered or pairs.complete or survey.spelled_as_indices(2)):
        return None
    shape = shape or (pairs.shape if pairs.complete else (max(pairs.shape), max(pairs.shape)))
    if pairs.shape[0] > shape[0] or pairs.shape[1] > shape[1]:
        return None
    return Reading(shape, 2, "interleaved" if survey.width == 4 else None, pairs.first)


def reading_of_shape(survey: Survey, header: str, shape: tuple[int, int]) -> Reading | None:
    """The reading that gives a matrix of this shape, if any."""
    if not survey.ragged and (survey.rows, survey.width) == shape:
        return Reading(shape)
    size = math.prod(shape)
    streams = [
        Reading(shape, indices) for indices in ((1, 0) if survey.numbered and survey.rows > 1 else (0,))
    ]
    if survey.pairs and survey.pairs.ordered and survey.rows == shape[0]:
        streams.append(Reading(shape, 2))
    fitting = [r for r in streams if survey.entries - r.indices * survey.rows == size] + [
        r._replace(parts=_named_parts(header, survey.width - r.indices) or "interleaved")
        for r in streams
        if survey.entries - r.indices * survey.rows == 2 * size and not survey.is_complex
    ]
    triplets = _triplets(survey, shape)
    return triplets if triplets and (survey.stand_out(2) or not fitting) else next(iter(fitting), None)


def _square(entries: int) -> tuple[int, int] | None:
    order = math.isqrt(entries)
    return (order, order) if order * order == entries > 1 else None


def _are_plain_triplets(survey: Survey, header: str, reading: Reading) -> bool:
    pairs = survey.pairs
    assert pairs is not None
    if _TRIPLET_NAMES.match(header + " "):
        return True
    if pairs.complete:
        return survey.stand_out(2) or survey.rows >= 9
    # A sparse list counts if it has the whole diagonal, which sorted data hardly have by chance.
    return pairs.ordered and pairs.on_diagonal == reading.shape[0] > 2 and survey.spelled_as_indices(2)


def _row_labels(survey: Survey, header: str, vectors: bool) -> int:
    """The number of columns that plainly label the rows."""
    if vectors and survey.pairs and survey.pairs.ordered and survey.width in (5, 8):
        return 2 if survey.spelled_as_indices(2) else 0
    if not survey.numbered or survey.rows < 2:
        return 0
    if _INDEX_NAMES.match(header + " ") or (vectors and survey.rows > 2):
        return 1
    square = survey.width == survey.rows + 1 or bool(_named_parts(header, survey.width - 1))
    return int(
        (square or vectors) and (survey.spelled_as_indices(1) or (survey.rows > 2 and survey.stand_out(1)))
    )


def _other_readings(survey: Survey, header: str, chosen: Reading, vectors: bool) -> list[Reading]:
    (m, n), shapes = chosen.shape, list[tuple[int, int] | None]()
    may_be_parts = not (survey.is_complex or chosen.parts)
    if vectors:
        # Names above the columns that do not speak of parts show that they are directions.
        named = len(column_names(header)) >= n and not _PART_NAME.search(header)
        is_possible = may_be_parts and n in (2, 6) and m > 3 and not named
        return [chosen._replace(shape=(m, n // 2), parts="interleaved")] if is_possible else []
    if (triplets := _triplets(survey)) and survey.stand_out(2) and 2 < survey.rows >= triplets.shape[0]:
        shapes.append(triplets.shape)
    if survey.numbered and not chosen.indices and ((m > 2 and survey.stand_out(1)) or 2 < m == n - 1):
        shapes += [(m, n - 1), _square(m) if n == 2 else None]
    if n <= _WIDEST_WRAP and n < m:
        shapes.append(_square(m * n))
        if may_be_parts and n % 2 == 0:
            shapes.append(_square(m * n // 2))
    if may_be_parts and (n in (2 * m, 2 * m + survey.numbered) or (n % 2 == 0 and _PART_NAME.search(header))):
        shapes.append((m, n // 2))
    readings = (reading_of_shape(survey, header, shape) for shape in dict.fromkeys(shapes) if shape)
    return [reading for reading in readings if reading and reading != chosen]


def evident_reading(survey: Survey, header: str, hints: Hints) -> tuple[Reading, list[Reading]]:
    """The reading without a given shape, and the others that are possible."""
    if survey.ragged:
        square = _square(survey.entries)
        raise InputError(
            survey.ragged + (f". If rows are wrapped, pass {hints.shape_flag(square)}" if square else "")
        )
    if (triplets := _triplets(survey)) and _are_plain_triplets(survey, header, triplets):
        return triplets, []
    labels = _row_labels(survey, header, hints.vectors)
    parts = None if survey.is_complex else _named_parts(header, survey.width - labels)
    chosen = Reading((survey.rows, (survey.width - labels) // (2 if parts else 1)), labels, parts)
    return chosen, _other_readings(survey, header, chosen, hints.vectors)


def column_names(header: str) -> list[str]:
    return re.findall(r"[^\s,;|#%!\"]+", header.lower())


def indices_first(names: list[str]) -> tuple[tuple[int, ...], int]:
    """The order that brings named columns into the form `i j re im` or `n …`, and its number of indices."""
    rows = [k for k, name in enumerate(names) if name in _ROW_INDICES]
    columns = [k for k, name in enumerate(names) if name in _COLUMN_INDICES]
    indices = rows + columns if len(rows) == 1 >= len(columns) else []
    rest = [k for k in range(len(names)) if k not in indices]
    if len(indices) == len(rest) == 2 and _named_parts(" ".join(names), 2) == "swapped":
        rest.reverse()
    return (*indices, *rest), len(indices)


def misplaced_index(survey: Survey, header: str, reading: Reading) -> str | None:
    """A name in the header that is that of an index, over whole numbers that are read as entries."""
    names = column_names(header)
    if len(names) != survey.width:
        return None
    suspects = (names[k] for k in sorted(survey.whole_columns) if k >= reading.indices)
    return next((name for name in suspects if name in (*_ROW_INDICES, *_COLUMN_INDICES)), None)
