"""BSEPACK's text input, and BerkeleyGW's hbse_a.dat and hbse_b.dat, streamed.

A section is a line with its numbers of rows and columns, and then one entry a line, column by column.
"""

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats import text
from distpolar.io.source import Catalog, Source, format_shape, require_capacity
from distpolar.io.tiles import Entries, read_entries

_SECTIONS = ("A", "B", "dipole", "broadening")
# BerkeleyGW writes with the edit descriptor ES16.8.
_BERKELEYGW_ENTRY = re.compile(r"(\s*-?\d\.\d{8}E[+-]\d\d){1,2}\s*")
# Nothing inside these files says which block they hold.
_BERKELEYGW_BLOCKS = {"hbse_a.dat": "A", "hbse_b.dat": "B"}


def is_bsepack(path: str, given_shape: tuple[int, int] | None) -> bool:
    """Whether the file starts with a line `n n`, followed by one or two numbers on each line.

    Two numbers are a complex entry, unless the file is more likely a plain table of two columns.
    """
    with text.open_lines(path) as lines:
        shape = text.sizes(next(iter(lines), None), 2)
        entries = [line.split() for _, line in islice(lines, 4)]
    if (
        not shape
        or shape[0] != shape[1]
        or not entries
        or len(entries[0]) > 2
        or given_shape not in (None, shape)
    ):
        return False
    fractions = any("." in cell for cells in entries for cell in cells)
    return len(entries[0]) == 1 or (shape[0] > 1 and len(entries) == 4 and fractions)


def scan_bsepack(path: str, name: str) -> Catalog:
    """Text has no index, so the lines are counted to find the sections."""
    found, start, n = {}, 0, 0
    with text.open_lines(path) as lines:
        for key, line in zip(_SECTIONS, lines, strict=False):
            shape = text.sizes(line, 2) or ()
            n = n or max(shape, default=0)
            expected = {"dipole": (n, shape[-1] if shape else 1), "broadening": (1, 1)}.get(key, (n, n))
            if shape != expected:
                raise InputError(
                    f"line {line[0]} should give the size of {key}, {format_shape(expected)}, "
                    f"but is {text.shown(line[1])}"
                )
            count = expected[0] * expected[1]
            require_capacity(count, text.most_numbers(path), expected, "numbers")
            _, first = lines.peek() or (0, "")
            lines.skip(count)
            found[key] = expected, start + 1, first
            start += count + 1
        if extra := lines.peek():
            raise InputError(f"line {extra[0]} follows the broadening, which should end a BSEPACK file")

    catalog, alone = Catalog(), len(found) == 1
    berkeleygw = alone and _BERKELEYGW_ENTRY.fullmatch(found["A"][2])
    for key, (expected, start, first) in found.items():
        width = min(2, len(first.split()))
        catalog.arrays[key] = Source(
            name if alone else f"{name}:{key}",
            "BerkeleyGW" if berkeleygw else "BSEPACK",
            expected,
            np.dtype(complex if width == 2 else float),
            partial(read_entries, partial(_entries, path, start, expected, width)),
        )
    if berkeleygw:
        catalog.notes["unit"] = "rydberg"
    if alone:
        catalog.block = _BERKELEYGW_BLOCKS.get(os.path.basename(name).removesuffix(".gz"))
    return catalog


def _entries(path: str, start: int, shape: tuple[int, int], width: int) -> Iterator[Entries]:
    done = 0
    with text.open_lines(path) as lines:
        lines.skip(start)
        for numbers, batch in lines.batches(shape[0] * shape[1]):
            j, i = np.divmod(np.arange(done, done + len(batch)), shape[0])
            done += len(batch)
            yield i, j, text.joined(text.real_columns(numbers, batch, width))
