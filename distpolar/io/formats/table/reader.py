"""Scanning a table, and filling a matrix from it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect, Line, dialect_of, is_integer, without_numbered_header
from distpolar.io.formats.table.readings import (
    Reading,
    column_names,
    evident_reading,
    indices_first,
    misplaced_index,
    reading_of_shape,
    required_reading,
)
from distpolar.io.formats.table.survey import Survey
from distpolar.io.source import Catalog, Hints, Source, format_shape, require_populated
from distpolar.io.tiles import Entries, Fetch, read_entries, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_BATCH_LINES = 1 << 14


def _survey(path: str, dialect: Dialect, body: list[Line]) -> Survey:
    with text.open_lines(path) as lines:
        return Survey.of(dialect, islice(lines, dialect.headers, None), body)


def _header(path: str, first_row: int) -> str:
    """The last line of words above the rows. It may be a comment."""
    above = (text.text_head(path) or "").split("\n")[: first_row - 1]
    return next((line for line in reversed(above) if re.search("[A-Za-z]", line)), "")


def _is_spelled_as_saved(path: str, sign: str) -> bool:
    """Whether the file begins as those of `save` do, which hold nothing but the matrix.

    `save` writes every sign. Earlier releases left out +, as other programs may do with as many digits.
    """
    size = r"(?:\d\.\d{16}e[+-]\d{2,3}|nan|inf)"
    cells = re.split("[ ,\n]", text.text_head(path) or "")[:-1]
    return bool(cells) and all(re.fullmatch(rf"{sign}{size}(?:[+-]{size}j)?", cell) for cell in cells)


def _below_size_line(
    path: str, dialect: Dialect, body: list[Line], header: str, hints: Hints
) -> tuple[Survey, Reading, bool] | None:
    """The reading if the first line is `n`, `m n` or `m n entries`, and whether the evidence is plain."""
    cells = replace(dialect, order=()).cells(body[0])
    if len(body) < 2 or not 0 < len(cells) <= 3 or not all(cell.isdecimal() for cell in cells):
        return None
    sizes = [int(cell) for cell in cells]
    shapes = [
        (sizes[0], sizes[:2][-1]),
        *[(sizes[0], k) for k in (1, 3) if hints.vectors and len(sizes) == 1],
    ]
    survey = _survey(path, replace(dialect, headers=dialect.headers + 1), body[1:])
    for shape in shapes:
        reading = reading_of_shape(survey, header, shape) if hints.stored_shape in (None, shape) else None
        if (
            reading is None
            or (reading.first_index is None and len(sizes) == 3)
            or sizes[2:] not in ([], [survey.rows])
        ):
            continue
        # A line that looks like the others may be a row.
        if survey.width != len(sizes) or hints.shape:
            return survey, reading, True
        if min(sizes) > 1:
            return survey, reading, not any(is_integer(row[-1]) for row in survey.sample)
    return None


def scan_table(path: str, name: str, hints: Hints) -> Catalog:
    """A text file does not state its size, so its entries are checked and counted here."""
    dialect, body = dialect_of(path)
    header = _header(path, body[0][0])
    names = column_names(header)
    order, indices = indices_first(names)
    if order != tuple(sorted(order)) and len(names) == len(dialect.cells(body[-1])):
        # The header's word counts only if those columns do hold indices.
        with suppress(InputError):
            ordered = " ".join(names[k] for k in order)
            catalog, reading = _scan_columns(path, name, replace(dialect, order=order), body, ordered, hints)
            if reading.indices == indices:
                catalog.remarks.append(f"its columns are taken in the order {ordered}")
                return catalog
    return _scan_columns(path, name, dialect, body, header, hints)[0]


def _scan_columns(
    path: str, name: str, dialect: Dialect, body: list[Line], header: str, hints: Hints
) -> tuple[Catalog, Reading]:
    catalog, others, titles = Catalog(shapeless=True), list[Reading](), dialect.headers
    sized = _below_size_line(path, dialect, body, header, hints)
    if sized and sized[2]:
        dialect, (survey, reading, _) = replace(dialect, headers=dialect.headers + 1), sized
    else:
        survey = _survey(path, dialect, body)
        if not survey.ragged and hints.stored_shape != (survey.rows, survey.width):
            numbered = without_numbered_header(dialect, body, survey.rows)
            if numbered != dialect:
                dialect, survey = numbered, _survey(path, numbered, body[1:])
        if hints.stored_shape:
            reading = required_reading(survey, header, hints.stored_shape)
        else:
            reading, others = evident_reading(survey, header, hints)
            plain = Reading((survey.rows, survey.width))
            if _is_spelled_as_saved(path, "[+-]"):
                reading, others = plain, []
            elif reading != plain and _is_spelled_as_saved(path, "-?"):
                reading, others = plain, [reading]
    skips_a_line = dialect.headers > titles
    if reading != Reading((survey.rows, survey.width)) or skips_a_line:
        catalog.remarks.append(
            f"read as {reading.described()}{', below its first line' if skips_a_line else ''}"
        )
        catalog.is_inferred = not hints.shape
    choices = [f"{hints.shape_flag(other.shape)} reads {other.described()}" for other in others]
    if sized and not sized[2]:
        choices.append(f"{hints.shape_flag(sized[1].shape)} takes the first line for the size")
    if choices:
        catalog.doubts.append(
            f"it is read as {format_shape(reading.shape)}, which {hints.shape_flag(reading.shape)} confirms; "
            f"but {', and '.join(choices)}"
            + ". A header that names each column, as in `# re_x im_x …`, decides it too"
            * hints.vectors
        )
    if not hints.shape and (index := misplaced_index(survey, header, reading)):
        catalog.doubts.append(
            f"its column {index} is named as an index, but is read as entries; remove it, or confirm this "
            f"reading with {hints.shape_flag(reading.shape)}"
        )
    fill = partial(_fill, path, dialect, reading)
    if survey.pairs and reading.first_index is not None:
        require_populated(reading.shape, survey.rows)
        if len(survey.pairs.triangles) == 1 and not hints.shape:
            catalog.doubts.append(
                f"it lists one triangle only, and the other is read as zero; "
                f"{hints.shape_flag(reading.shape)} confirms that"
            )
        fill = partial(read_entries, partial(_listed_entries, path, dialect, reading))
    dtype = np.dtype(complex if survey.is_complex or reading.parts else float)
    catalog.arrays["A"] = Source(name, "text", reading.shape, dtype, fill)
    return catalog, reading


def _interleaved(values: Array, parts: str | None) -> Array:
    if parts == "halves":
        return values.reshape(2, -1).T.ravel()
    return values.reshape(-1, 2)[:, ::-1].ravel() if parts == "swapped" else values


def _fill(path: str, dialect: Dialect, reading: Reading, target: DistMatrix) -> None:
    @contextmanager
    def opener() -> Iterator[Fetch]:
        with text.open_lines(path) as lines:
            lines.skip(dialect.headers)
            take = text.in_pieces(
                _interleaved(dialect.values(line)[reading.indices :], reading.parts) for line in lines
            )

            def fetch(rows: slice, _: slice) -> Array:
                count = (rows.stop - rows.start) * target.shape[1]
                return take(2 * count).view(complex) if reading.parts else take(count)

            yield fetch

    read_tiles(target, opener, streamed=True)


def _listed_entries(path: str, dialect: Dialect, reading: Reading) -> Iterator[Entries]:
    with text.open_lines(path) as lines:
        lines.skip(dialect.headers)
        while batch := [dialect.values(line) for line in islice(lines, _BATCH_LINES)]:
            columns = np.array(batch)
            i, j = columns[:, :2].real.astype(np.int64).T - (reading.first_index or 0)
            yield i, j, text.joined(columns[:, 2:]) if reading.parts else columns[:, 2]
