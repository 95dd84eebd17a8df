"""What the words above a table say of its columns: which are indices, and which real or imaginary parts."""

import re
from enum import Enum

# A first word that names the numbers of the rows.
_ROW_NUMBER_NAME = re.compile(
    r"\W*(n|i|k|no|nr|num(ber)?|id|idx|index|row|state|transition)\b[^\w(]", re.IGNORECASE
)
# Two first words that name the row and the column of an entry.
_PLACE_NAMES = re.compile(r"\W*(i\W+j|rows?\W+col(umn)?s?)\W", re.IGNORECASE)
# The name of a part, as in Re(x), x_real, ImX or imaginary.
_PART_NAME = re.compile(
    r"(?<![a-z])(?:re(?:al)?|(?P<imaginary>im)(?:ag(?:inary)?)?)(?=[xyz]?(?![a-z]))", re.IGNORECASE
)
_COLUMN_NAME = re.compile(r"[^\s,;|#%!\"]+")
# The names by which an index is recognized in any column.
_ROW_INDEX_NAMES = ("i", "n", "row", "index", "idx")
_COLUMN_INDEX_NAMES = ("j", "col", "column")


class Parts(Enum):
    """The orders in which a row may list the two parts of complex entries, with their words in messages."""

    INTERLEAVED = "real and imaginary parts in turn"
    SWAPPED = "imaginary and real parts in turn"
    HALVES = "the real parts of each row before its imaginary parts"


def header_above(head: str, line_number: int) -> str:
    """The last line with letters above this line, in the beginning of a file. It may be a comment."""
    lines_above = head.split("\n")[: line_number - 1]
    for line in reversed(lines_above):
        if re.search("[A-Za-z]", line):
            return line
    return ""


def column_names(header: str) -> list[str]:
    return _COLUMN_NAME.findall(header.lower())


def is_index_name(name: str) -> bool:
    return name in _ROW_INDEX_NAMES or name in _COLUMN_INDEX_NAMES


def names_row_numbers(header: str) -> bool:
    """Whether the header begins with a word such as `n` or `state`."""
    return _ROW_NUMBER_NAME.match(header + " ") is not None


def names_places(header: str) -> bool:
    """Whether the header begins with `i j` or `row column`."""
    return _PLACE_NAMES.match(header + " ") is not None


def mentions_parts(header: str) -> bool:
    return _PART_NAME.search(header) is not None


def named_parts(header: str, columns: int) -> Parts | None:
    """The order of real and imaginary parts, if the header names a part for each of the `columns`."""
    parts = ["im" if match["imaginary"] else "re" for match in _PART_NAME.finditer(header)]
    if not parts or len(parts) != columns:
        return None
    entries = columns // 2
    if parts == ["re", "im"] * entries:
        return Parts.INTERLEAVED
    if parts == ["im", "re"] * entries:
        return Parts.SWAPPED
    if parts == ["re"] * entries + ["im"] * entries:
        return Parts.HALVES
    return None


def indices_first(names: list[str]) -> tuple[tuple[int, ...], int]:
    """The order that brings named columns into the form `i j re im` or `n …`, and its number of indices."""
    row_indices = [k for k, name in enumerate(names) if name in _ROW_INDEX_NAMES]
    column_indices = [k for k, name in enumerate(names) if name in _COLUMN_INDEX_NAMES]
    is_unambiguous = len(row_indices) == 1 and len(column_indices) <= 1
    indices = row_indices + column_indices if is_unambiguous else []
    others = [k for k in range(len(names)) if k not in indices]
    if len(indices) == 2 and len(others) == 2 and named_parts(" ".join(names), 2) is Parts.SWAPPED:
        others.reverse()
    return tuple(indices + others), len(indices)
