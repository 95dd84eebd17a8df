"""The one place that decodes text: gzip, encodings, line ends, comments, and the spellings of numbers."""

import codecs
import gzip
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import ENDS_EARLY
from distpolar.io.source import DEFLATE_RATIO
from distpolar.kernels.arrays import Array

# A file is read in chunks of this length, and with a bound on that of a line, so that memory stays bounded.
CHUNK_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 24
# A reader that parses line by line hands its entries on in batches of this many lines.
BATCH_LINES = 1 << 14
# The encoding and the format are told from this many bytes or characters.
_HEAD_LENGTH = 4096
# A message quotes at most this many characters.
_LONGEST_QUOTATION = 40

_GZIP_MAGIC = b"\x1f\x8b"
# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-16 without a mark shows in the high bytes, which are zero for Latin letters and digits.
_UTF16_ZERO_FRACTION = 0.7
# Control characters that text does not hold.
_BINARY_CHARACTER = re.compile(r"[\0-\x08\x0e-\x19]")

_COMMENT_CHARACTERS = "#%!/"
_COMMENT = re.compile(
    r"""
    ^"\#.*                            # a comment line that a spreadsheet has put in quotes
    | (?<!\S)                         # or, at the start of a line or after white space,
      (?:
        \#(?!N/A|NV\b|[A-Z/0]+[!?])   # a hash, but not a spreadsheet's missing number, as in #N/A or #DIV/0!
        | [%!]
        | //
      ).*
    """,
    re.MULTILINE | re.VERBOSE,
)
# Typographic minus signs become hyphens. Byte order marks, zero-width spaces and DOS's end of file vanish.
_DOS_END_OF_FILE = "\x1a"
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, _DOS_END_OF_FILE: None})
# A spreadsheet saves an empty row as its separators, so a line of only these characters is blank.
_BLANK_CHARACTERS = ' \t\xa0\f,;"'

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?"
_SIGNED = rf"[+-]?(?:{_UNSIGNED})"
_REAL = re.compile(_SIGNED)
_COMPLEX = re.compile(rf"(?:(?P<real>{_SIGNED})(?=[+-]))?\+?(?P<imaginary>{_SIGNED})\*?(?:i|j|im)")
# Fortran writes D or Q for E, and drops the letter from exponents of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dq](?=[+-]?\d)")
_BARE_EXPONENT = re.compile(r"(?P<mantissa>[+-]?\d*\.\d+)(?P<exponent>[+-]\d{3})")
_NATURAL = re.compile(r"\+?[0-9]{1,30}")
# A longer cell is no number, and is not matched against the patterns.
_LONGEST_NUMBER = 200


def is_gzip(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC


def most_numbers(path: str) -> int:
    """A bound on how many numbers the file can hold: each takes a digit, and all but the last a separator."""
    most_characters = os.path.getsize(path)
    if is_gzip(path):
        most_characters *= DEFLATE_RATIO
    return (most_characters + 1) // 2


def _is_mostly_zero(data: bytes) -> bool:
    return data.count(0) > _UTF16_ZERO_FRACTION * len(data)


def _encoding(head: bytes) -> str:
    """The encoding that the first bytes of a file suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if _is_mostly_zero(head[1::2]):
        return "utf-16-le"
    if _is_mostly_zero(head[::2]):
        return "utf-16-be"
    try:
        # An incremental decoder accepts a head that ends within a character.
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Code pages differ only in titles and comments.
        return "cp1252"
    return "utf-8"


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """Open a file as text in its own encoding, and unpack it if it is compressed with gzip."""
    raw: Any
    with gzip.open(path) if is_gzip(path) else open(path, "rb") as raw:
        encoding = _encoding(raw.read(_HEAD_LENGTH))
        raw.seek(0)
        yield io.TextIOWrapper(raw, encoding, errors="replace")


def text_head(path: str) -> str | None:
    """The beginning of a text file, comments included. None if the file is not text."""
    with open_text(path) as stream:
        head = stream.read(_HEAD_LENGTH).translate(_LOOKALIKES)
    return None if _BINARY_CHARACTER.search(head) else head


def _cleaned(text: str) -> str:
    """The text without comments and lookalikes. Quick tests spare most chunks the two slow passes."""
    if not text.isascii() or _DOS_END_OF_FILE in text:
        text = text.translate(_LOOKALIKES)
    if any(character in text for character in _COMMENT_CHARACTERS):
        text = _COMMENT.sub("", text)
    return text


@dataclass(slots=True)
class Line:
    """A line's number in its file, counted from 1, and its text."""

    number: int
    text: str


class Lines:
    """A cursor over the lines that are neither blank nor comments, stripped of spaces."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream
        # How many lines of the file have been read, and what has been read of the next.
        self._lines_read = 0
        self._unfinished = ""
        # The lines of the current chunk, their numbers, and the cursor's position among them.
        self._texts: list[str] = []
        self._numbers: list[int] = []
        self._position = 0

    def _has_more(self) -> bool:
        """Whether a line is left. Chunks are read until there is one, or the file ends."""
        while self._position == len(self._texts):
            chunk = self._stream.read(CHUNK_CHARACTERS)
            if not chunk and not self._unfinished:
                return False
            # The end of the file also ends a line.
            self._load(chunk or "\n")
        return True

    def _load(self, chunk: str) -> None:
        """Put the cursor before the lines that end in this chunk."""
        finished, line_end, self._unfinished = (self._unfinished + chunk).rpartition("\n")
        first_number = self._lines_read + 1
        if len(self._unfinished) > _LONGEST_LINE:
            raise InputError(f"line {first_number} is longer than {_LONGEST_LINE} characters")
        lines = _cleaned(finished).split("\n") if line_end else []
        self._numbers = [k for k, line in enumerate(lines, first_number) if line.strip(_BLANK_CHARACTERS)]
        self._texts = [lines[k - first_number].strip(" ") for k in self._numbers]
        self._lines_read += len(lines)
        self._position = 0

    def __iter__(self) -> Iterator[Line]:
        while self._has_more():
            position = self._position
            self._position += 1
            yield Line(self._numbers[position], self._texts[position])

    def peek(self) -> Line | None:
        """The next line, without moving the cursor. None at the end of the file."""
        if not self._has_more():
            return None
        return Line(self._numbers[self._position], self._texts[self._position])

    def batches(self, count: int) -> Iterator[tuple[list[int], list[str]]]:
        """Yield the numbers and the texts of the next `count` lines, a chunk at a time."""
        done = 0
        while done < count:
            if not self._has_more():
                raise InputError(f"it is truncated: it ends after {done} of {count} entries")
            start = self._position
            stop = min(start + count - done, len(self._texts))
            self._position = stop
            done += stop - start
            yield self._numbers[start:stop], self._texts[start:stop]

    def skip(self, count: int) -> None:
        for _ in self.batches(count):
            pass


def first_lines(path: str, count: int) -> list[Line]:
    """The first lines of a file with their comments, as far as they lie in its first chunk."""
    with open_text(path) as stream:
        texts = stream.read(CHUNK_CHARACTERS).split("\n")[:count]
    return [Line(k, text.translate(_LOOKALIKES)) for k, text in enumerate(texts, 1)]


@contextmanager
def open_lines(path: str) -> Iterator[Lines]:
    with open_text(path) as stream:
        yield Lines(stream)


def number(cell: str) -> float | complex | None:
    """The value of 1.5, 1.5D+00, 1+2j, 1+2i, 1+2im, 1+2*I or (1+2j); None if the cell is no number."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    cell = _FORTRAN_EXPONENT.sub("e", cell.lower())
    if cell.startswith("(") and cell.endswith(")"):
        # In accounting, (1.5) is negative, so only complex numbers may be in parentheses.
        return _complex_number(cell[1:-1].strip())
    if _REAL.fullmatch(cell):
        return float(cell)
    match = _BARE_EXPONENT.fullmatch(cell)
    if match:
        return float(f"{match['mantissa']}e{match['exponent']}")
    return _complex_number(cell)


def _complex_number(cell: str) -> complex | None:
    match = _COMPLEX.fullmatch(cell)
    if match is None:
        return None
    return complex(float(match["real"] or 0), float(match["imaginary"]))


def shown(text: str) -> str:
    """The text in quotes, and shortened for a message."""
    if len(text) > _LONGEST_QUOTATION:
        text = f"{text[:_LONGEST_QUOTATION]}…"
    return repr(text)


def real_columns(line_numbers: Sequence[int], lines: list[str], width: int) -> Array:
    """Lines of `width` real numbers between spaces, as an array."""
    # NumPy's parser is fast. The loop below knows more spellings, and names a faulty line.
    try:
        values = np.loadtxt([line.replace("D", "E") for line in lines], comments=None, ndmin=2)
        if values.shape == (len(lines), width):
            return values
    except ValueError:
        pass
    values = np.empty((len(lines), width))
    for row, line_number, line in zip(values, line_numbers, lines, strict=True):
        cells = line.split()
        parsed = [number(cell) for cell in cells[:width]]
        if len(cells) != width or not all(isinstance(value, float) for value in parsed):
            expected = "one real number" if width == 1 else f"{width} real numbers"
            raise InputError(f"line {line_number} should hold {expected}, but is {shown(line)}")
        row[:] = np.array(parsed)
    return values


def joined(parts: Array) -> Array:
    """A real vector from one column, or a complex vector from two columns of real and imaginary parts."""
    dtype = complex if parts.shape[1] == 2 else float
    return np.ascontiguousarray(parts).view(dtype)[:, 0]


def in_pieces(vectors: Iterator[Array]) -> Callable[[int], Array]:
    """A function that returns the next so many entries of a stream of vectors."""
    left_over = np.empty(0)

    def take(count: int) -> Array:
        nonlocal left_over
        pieces = [left_over]
        length = len(left_over)
        while length < count:
            vector = next(vectors, None)
            if vector is None:
                raise InputError(ENDS_EARLY)
            pieces.append(vector)
            length += len(vector)
        entries = np.concatenate(pieces)
        left_over = entries[count:].copy()
        return entries[:count]

    return take


def sizes(line: Line | None, count: int) -> tuple[int, ...] | None:
    """The values of a line that holds `count` natural numbers, or None for any other line."""
    if line is None:
        return None
    cells = line.text.split()
    if len(cells) != count or not all(_NATURAL.fullmatch(cell) for cell in cells):
        return None
    return tuple(map(int, cells))
