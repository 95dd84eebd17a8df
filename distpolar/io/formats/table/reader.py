"""Scanning a table, and filling a matrix from it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.formats.table.dialect import Dialect
from distpolar.io.formats.table.directions import scan_named_directions
from distpolar.io.formats.table.header import Parts, column_names, header_above, indices_first
from distpolar.io.formats.table.readings import Reading, literal_reading, misplaced_index
from distpolar.io.formats.table.rules import Choice, Table, below_size_line, choose
from distpolar.io.formats.table.sniffing import dialect_of
from distpolar.io.formats.table.survey import surveyed
from distpolar.io.source import Catalog, Hints, Source, format_shape, require_populated
from distpolar.io.tiles import Entries, Fetch, read_entries, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def scan_table(path: str, name: str, hints: Hints) -> Catalog:
    """Choose how a table is read, and describe the matrix that this gives.

    A text file does not state its size, so its entries are checked and counted here, in one pass.
    """
    if hints.dipoles:
        named = scan_named_directions(path, name, hints)
        if named is not None:
            return named
    dialect, first_rows = dialect_of(path)
    head = text.text_head(path) or ""
    header = header_above(head, first_rows[0].number)

    # The header may name indices that are not the first columns.
    names = column_names(header)
    order, named_indices = indices_first(names)
    may_be_reordered = order != tuple(sorted(order)) and len(names) == len(dialect.cells(first_rows[-1]))
    reordered_dialect = replace(dialect, order=order)
    dialects = [dialect, reordered_dialect] if may_be_reordered else [dialect]
    # A first line of whole numbers may give the size, or number the columns.
    if len(first_rows) > 1 and all(cell.isdecimal() for cell in dialect.cells(first_rows[0])):
        dialects += [candidate.below_first_row() for candidate in dialects]

    surveys = surveyed(path, dialect, first_rows, dialects)
    table = Table(dialect, surveys, head, header, first_rows, hints)
    if may_be_reordered:
        reordered = table._replace(dialect=reordered_dialect, header=" ".join(names[k] for k in order))
        # The header's word counts only if those columns do hold indices.
        with suppress(InputError):
            choice = choose(reordered)
            if choice.reading.indices == named_indices:
                catalog = _catalog(path, name, reordered, choice)
                catalog.remarks.append(f"its columns are taken in the order {reordered.header}")
                return catalog
    return _catalog(path, name, table, choose(table))


def _catalog(path: str, name: str, table: Table, choice: Choice) -> Catalog:
    """The catalog of the chosen reading, with a remark unless that is the table as it stands."""
    survey = choice.survey
    reading = choice.reading
    catalog = Catalog(shapeless=True, doubts=_doubts(table, choice))
    skips_a_line = survey.dialect != table.dialect
    if reading != literal_reading(survey) or skips_a_line:
        skipped = ", below its first line" if skips_a_line else ""
        catalog.remarks.append(f"read as {reading.described()}{skipped}")
        catalog.is_inferred = not table.hints.shape
    if reading.is_of_triplets:
        require_populated(reading.shape, survey.rows)
        fill = partial(read_entries, partial(_triplet_entries, path, survey.dialect, reading))
    else:
        fill = partial(_fill, path, survey.dialect, reading)
    dtype = np.dtype(complex if survey.is_complex or reading.parts else float)
    catalog.arrays["A"] = Source(name, "text", reading.shape, dtype, fill)
    return catalog


def _alternatives(table: Table, choice: Choice) -> list[str]:
    """For each other possible reading, a clause that names the option which picks it."""
    shape_flag = table.hints.shape_flag
    clauses = [f"{shape_flag(other.shape)} reads {other.described()}" for other in choice.others]
    with_size_line = below_size_line(table)
    if with_size_line is not None and with_size_line != choice:
        clauses.append(f"{shape_flag(with_size_line.reading.shape)} takes the first line for the size")
    return clauses


def _doubts(table: Table, choice: Choice) -> list[str]:
    """The warnings about a reading that may not be the one that was meant."""
    survey = choice.survey
    reading = choice.reading
    confirming = table.hints.shape_flag(reading.shape)
    doubts = []
    alternatives = _alternatives(table, choice)
    if alternatives:
        doubt = f"it is read as {format_shape(reading.shape)}, which {confirming} confirms; but "
        doubt += ", and ".join(alternatives)
        if table.hints.vectors:
            doubt += ". A header that names each column, as in `# re_x im_x …`, decides it too"
        doubts.append(doubt)
    if table.hints.shape:
        return doubts
    index_name = misplaced_index(survey, table.header, reading)
    if index_name:
        doubts.append(
            f"its column {index_name} is named as an index, but is read as entries; remove it, or confirm "
            f"this reading with {confirming}"
        )
    if reading.is_of_triplets and survey.pairs and survey.pairs.in_one_triangle:
        doubts.append(
            f"it lists one triangle only, and the other is read as zero; {confirming} confirms that"
        )
    return doubts


def _interleaved(values: Array, parts: Parts | None) -> Array:
    """The numbers of a row, with each real part just before its imaginary part."""
    if parts is None or parts is Parts.INTERLEAVED:
        return values
    if parts is Parts.HALVES:
        return values.reshape(2, -1).T.ravel()
    return values.reshape(-1, 2)[:, ::-1].ravel()


def _fill(path: str, dialect: Dialect, reading: Reading, target: DistMatrix) -> None:
    """Read entries that come row by row, however the lines break. Collective."""

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with text.open_lines(path) as lines:
            lines.skip(dialect.headers)
            take = text.in_pieces(
                _interleaved(dialect.values(line)[reading.indices :], reading.parts) for line in lines
            )

            def fetch(rows: slice, _: slice) -> Array:
                count = (rows.stop - rows.start) * target.shape[1]
                if reading.parts:
                    return take(2 * count).view(complex)
                return take(count)

            yield fetch

    read_tiles(target, opener, streamed=True)


def _triplet_entries(path: str, dialect: Dialect, reading: Reading) -> Iterator[Entries]:
    """Yield the entries of lines `i j value` or `i j re im`, in batches."""
    assert reading.first_index is not None
    with text.open_lines(path) as lines:
        lines.skip(dialect.headers)
        while batch := [dialect.values(line) for line in islice(lines, text.BATCH_LINES)]:
            columns = np.array(batch)
            i, j = columns[:, :2].real.astype(np.int64).T - reading.first_index
            values = text.joined(columns[:, 2:]) if reading.parts else columns[:, 2]
            yield i, j, values
