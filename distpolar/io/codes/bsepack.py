"""BSEPACK's text input, and BerkeleyGW's hbse_a.dat and hbse_b.dat, streamed.

A section is a line with its numbers of rows and columns, and then one entry a line, column by column.
"""

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.source import Catalog, Source, format_shape, require_capacity
from distpolar.io.tiles import Entries, read_entries

# A file holds the first so many of these sections.
_SECTIONS = ("A", "B", "dipole", "broadening")
# The format is told from this many entries, which are those of a 2 × 2 matrix.
_SAMPLED_ENTRIES = 4
# BerkeleyGW writes with the edit descriptor ES16.8.
_BERKELEYGW_ENTRY = re.compile(r"(\s*-?\d\.\d{8}E[+-]\d\d){1,2}\s*")
# Nothing inside these files says which block they hold.
_BERKELEYGW_BLOCKS = {"hbse_a.dat": "A", "hbse_b.dat": "B"}


class _Section(NamedTuple):
    """A section whose entries follow `lines_before` lines. `first_entry` is the text of the first."""

    shape: tuple[int, int]
    lines_before: int
    first_entry: str

    @property
    def is_complex(self) -> bool:
        return len(self.first_entry.split()) >= 2

    @property
    def numbers_per_line(self) -> int:
        return min(2, len(self.first_entry.split()))


def is_bsepack(path: str, given_shape: tuple[int, int] | None) -> bool:
    """Whether the file starts with a line `n n`, followed by one or two numbers on each line.

    Two numbers are a complex entry, unless the file is more likely a plain table of two columns.
    """
    with text.open_lines(path) as lines:
        shape = text.sizes(next(iter(lines), None), 2)
        entries = [line.text.split() for line in islice(lines, _SAMPLED_ENTRIES)]
    if shape is None or shape[0] != shape[1] or given_shape not in (None, shape):
        return False
    if not entries or len(entries[0]) > 2:
        return False
    if len(entries[0]) == 1:
        return True
    has_fractions = any("." in cell for cells in entries for cell in cells)
    return shape[0] > 1 and len(entries) == _SAMPLED_ENTRIES and has_fractions


def scan_bsepack(path: str, name: str) -> Catalog:
    sections = _find_sections(path)
    is_one_block = len(sections) == 1
    is_berkeleygw = is_one_block and _BERKELEYGW_ENTRY.fullmatch(sections["A"].first_entry) is not None
    code = "BerkeleyGW" if is_berkeleygw else "BSEPACK"
    catalog = Catalog()
    for key, section in sections.items():
        title = name if is_one_block else f"{name}:{key}"
        dtype = np.dtype(complex if section.is_complex else float)
        fill = partial(read_entries, partial(_entries, path, section))
        catalog.arrays[key] = Source(title, code, section.shape, dtype, fill)
    if is_berkeleygw:
        catalog.notes["unit"] = "rydberg"
    if is_one_block:
        catalog.block = _BERKELEYGW_BLOCKS.get(os.path.basename(name).removesuffix(".gz"))
    return catalog


def _expected_shape(key: str, n: int, stated: tuple[int, ...] | None) -> tuple[int, int]:
    """The shape that a section must have beside blocks of order n. Dipoles may have any width."""
    if key == "dipole":
        return n, stated[1] if stated else 1
    if key == "broadening":
        return 1, 1
    return n, n


def _find_sections(path: str) -> dict[str, _Section]:
    """The sections by their names. Text has no index, so the lines are counted to find them."""
    sections = {}
    lines_passed = 0
    n = 0
    with text.open_lines(path) as lines:
        for key, size_line in zip(_SECTIONS, lines, strict=False):
            stated = text.sizes(size_line, 2)
            if n == 0 and stated:
                n = max(stated)
            shape = _expected_shape(key, n, stated)
            if stated != shape:
                raise InputError(
                    f"line {size_line.number} should give the size of {key}, {format_shape(shape)}, "
                    f"but is {text.shown(size_line.text)}"
                )
            count = shape[0] * shape[1]
            require_capacity(count, text.most_numbers(path), shape, "numbers")
            first_line = lines.peek()
            lines.skip(count)
            sections[key] = _Section(shape, lines_passed + 1, first_line.text if first_line else "")
            lines_passed += 1 + count
        extra = lines.peek()
        if extra is not None:
            raise InputError(f"line {extra.number} follows the broadening, which should end a BSEPACK file")
    return sections


def _entries(path: str, section: _Section) -> Iterator[Entries]:
    """Yield the entries of a section in batches."""
    rows, columns = section.shape
    done = 0
    with text.open_lines(path) as lines:
        lines.skip(section.lines_before)
        for line_numbers, batch in lines.batches(rows * columns):
            j, i = np.divmod(np.arange(done, done + len(batch)), rows)
            done += len(batch)
            parts = text.real_columns(line_numbers, batch, section.numbers_per_line)
            yield i, j, text.joined(parts)
