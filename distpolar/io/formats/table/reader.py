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
from distpolar.io.formats.table.dialect import Dialect, dialect_of
from distpolar.io.formats.table.readings import Reading, column_names, indices_first, misplaced_index
from distpolar.io.formats.table.rules import Choice, Table, below_size_line, choose
from distpolar.io.formats.table.survey import surveyed
from distpolar.io.source import Catalog, Hints, Source, format_shape, require_populated
from distpolar.io.tiles import Entries, Fetch, read_entries, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

_BATCH_LINES = 1 << 14


def scan_table(path: str, name: str, hints: Hints) -> Catalog:
    """A text file does not state its size, so its entries are checked and counted here, in one pass."""
    (dialect, body), head = dialect_of(path), text.text_head(path) or ""
    # The header is the last line of words above the rows. It may be a comment.
    above = head.split("\n")[: body[0][0] - 1]
    header = next((line for line in reversed(above) if re.search("[A-Za-z]", line)), "")
    names, dialects = column_names(header), [dialect]
    order, indices = indices_first(names)
    if is_reordered := order != tuple(sorted(order)) and len(names) == len(dialect.cells(body[-1])):
        dialects.append(replace(dialect, order=order))
    # A first line of whole numbers may give the size, or number the columns.
    if len(body) > 1 and all(cell.isdecimal() for cell in dialect.cells(body[0])):
        dialects += [one.below_first_row() for one in dialects]
    table = Table(dialect, surveyed(path, dialect, body, dialects), head, header, body, hints)
    if is_reordered:
        reordered = table._replace(dialect=dialects[1], header=" ".join(names[k] for k in order))
        # The header's word counts only if those columns do hold indices.
        with suppress(InputError):
            if (choice := choose(reordered)).reading.indices == indices:
                catalog = _catalog(path, name, reordered, choice)
                catalog.remarks.append(f"its columns are taken in the order {reordered.header}")
                return catalog
    return _catalog(path, name, table, choose(table))


def _doubts(table: Table, choice: Choice) -> Iterator[str]:
    (survey, reading, others), hints = choice, table.hints
    confirming = hints.shape_flag(reading.shape)
    choices = [f"{hints.shape_flag(other.shape)} reads {other.described()}" for other in others]
    if (sized := below_size_line(table)) and sized != choice:
        choices.append(f"{hints.shape_flag(sized.reading.shape)} takes the first line for the size")
    if choices:
        by_header = ". A header that names each column, as in `# re_x im_x …`, decides it too"
        advice = by_header if hints.vectors else ""
        shape, alternatives = format_shape(reading.shape), ", and ".join(choices)
        yield f"it is read as {shape}, which {confirming} confirms; but {alternatives}{advice}"
    if hints.shape:
        return
    if index := misplaced_index(survey, table.header, reading):
        yield (
            f"its column {index} is named as an index, but is read as entries; remove it, or confirm this "
            f"reading with {confirming}"
        )
    if survey.pairs and reading.first_index is not None and len(survey.pairs.triangles) == 1:
        yield f"it lists one triangle only, and the other is read as zero; {confirming} confirms that"


def _catalog(path: str, name: str, table: Table, choice: Choice) -> Catalog:
    catalog, (survey, reading, _) = Catalog(shapeless=True, doubts=list(_doubts(table, choice))), choice
    skips_a_line = survey.dialect != table.dialect
    if reading != Reading((survey.rows, survey.width)) or skips_a_line:
        catalog.remarks.append(
            f"read as {reading.described()}{', below its first line' if skips_a_line else ''}"
        )
        catalog.is_inferred = not table.hints.shape
    fill = partial(_fill, path, survey.dialect, reading)
    if survey.pairs and reading.first_index is not None:
        require_populated(reading.shape, survey.rows)
        fill = partial(read_entries, partial(_listed_entries, path, survey.dialect, reading))
    dtype = np.dtype(complex if survey.is_complex or reading.parts else float)
    catalog.arrays["A"] = Source(name, "text", reading.shape, dtype, fill)
    return catalog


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
