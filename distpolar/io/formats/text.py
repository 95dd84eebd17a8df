"""The one place that decodes text: gzip, encodings, line ends, comments, and the spellings of numbers."""

import codecs
import gzip
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.source import DEFLATE_RATIO
from distpolar.kernels.arrays import Array

CHUNK_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 24
_HEAD_BYTES = 4096
_GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #N/A and its like are missing numbers, not comments.
_COMMENT = re.compile(r'^"#.*|(?<!\S)(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|[%!]|//).*', re.MULTILINE)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?"
_REAL = re.compile(rf"[+-]?(?:{_UNSIGNED})")
_COMPLEX = re.compile(rf"(?:([+-]?(?:{_UNSIGNED}))(?=[+-]))?\+?([+-]?(?:{_UNSIGNED}))\*?(?:i|j|im)")
# Fortran writes D for E, and drops the letter from exponents of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dq](?=[+-]?\d)")
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_LONGEST_NUMBER = 200


def is_gzip(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == _GZIP_MAGIC


def most_numbers(path: str) -> int:
    """A bound on how many numbers the file can hold: each takes a digit and a separator."""
    return (os.path.getsize(path) * (DEFLATE_RATIO if is_gzip(path) else 1) + 1) // 2


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Code pages differ only in titles and comments.
        return "cp1252"
    return "utf-8"


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    raw: Any
    with gzip.open(path) if is_gzip(path) else open(path, "rb") as raw:
        encoding = _encoding(raw.read(_HEAD_BYTES))
        raw.seek(0)
        yield io.TextIOWrapper(raw, encoding, errors="replace")


def text_head(path: str) -> str | None:
    """The beginning of a text file, comments included. None if the file is not text."""
    with open_text(path) as stream:
        head = stream.read(_HEAD_BYTES).translate(_LOOKALIKES)
    return None if re.search(r"[\0-\x08\x0e-\x19]", head) else head


class Lines:
    """The lines that are neither blank nor comments, stripped of spaces, with their numbers in the file."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream
        self._unfinished = ""
        self._seen = self._position = 0
        self._lines: list[str] = []
        self._numbers: list[int] = []

    def _refill(self) -> bool:
        while self._position == len(self._lines):
            chunk = self._stream.read(CHUNK_CHARACTERS)
            if not chunk and not self._unfinished:
                return False
            text, ended, self._unfinished = (self._unfinished + (chunk or "\n")).rpartition("\n")
            if len(self._unfinished) > _LONGEST_LINE:
                raise InputError(f"line {self._seen + 1} is longer than {_LONGEST_LINE} characters")
            if not text.isascii() or "\x1a" in text:
                text = text.translate(_LOOKALIKES)
            if any(mark in text for mark in "#%!/"):
                text = _COMMENT.sub("", text)
            lines = text.split("\n") if ended else []
            # A spreadsheet saves an empty row as its separators.
            self._numbers = [k for k, line in enumerate(lines, self._seen + 1) if line.strip(' \t\xa0\f,;"')]
            self._lines = [lines[k - self._seen - 1].strip(" ") for k in self._numbers]
            self._seen, self._position = self._seen + len(lines), 0
        return True

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while self._refill():
            self._position += 1
            yield self._numbers[self._position - 1], self._lines[self._position - 1]

    def peek(self) -> tuple[int, str] | None:
        return (self._numbers[self._position], self._lines[self._position]) if self._refill() else None

    def batches(self, count: int) -> Iterator[tuple[list[int], list[str]]]:
        """The next `count` lines."""
        done = 0
        while done < count:
            if not self._refill():
                raise InputError(f"it is truncated: it ends after {done} of {count} entries")
            span = slice(self._position, min(self._position + count - done, len(self._lines)))
            self._position, done = span.stop, done + span.stop - span.start
            yield self._numbers[span], self._lines[span]

    def skip(self, count: int) -> None:
        for _ in self.batches(count):
            pass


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
        cell = cell[1:-1].strip()
    elif _REAL.fullmatch(cell):
        return float(cell)
    elif parts := _BARE_EXPONENT.fullmatch(cell):
        return float(f"{parts[1]}e{parts[2]}")
    parts = _COMPLEX.fullmatch(cell)
    return complex(float(parts[1] or 0), float(parts[2])) if parts else None


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:40]}…")


def real_columns(numbers: Sequence[int], lines: list[str], width: int) -> Array:
    """Lines of `width` real numbers between spaces, as an array."""
    try:
        values = np.loadtxt([line.replace("D", "E") for line in lines], comments=None, ndmin=2)
        if values.shape == (len(lines), width):
            return values
    except ValueError:
        pass
    values = np.empty((len(lines), width))
    for row, at, line in zip(values, numbers, lines, strict=True):
        cells = line.split()
        parsed = [number(cell) for cell in cells[:width]]
        if len(cells) != width or not all(isinstance(value, float) for value in parsed):
            wanted = "one real number" if width == 1 else f"{width} real numbers"
            raise InputError(f"line {at} should hold {wanted}, but is {shown(line)}")
        row[:] = np.array(parsed)
    return values


def joined(parts: Array) -> Array:
    """A real vector from one column, or a complex vector from two columns of real and imaginary parts."""
    return np.ascontiguousarray(parts).view(complex if parts.shape[1] == 2 else float)[:, 0]


def in_pieces(arrays: Iterator[Array]) -> Callable[[int], Array]:
    """A function that returns the next so many entries of a stream of vectors."""
    rest = np.empty(0)

    def take(count: int) -> Array:
        nonlocal rest
        found, length = [rest], len(rest)
        while length < count:
            if (array := next(arrays, None)) is None:
                raise InputError("it is truncated: the data end before the last entry")
            found.append(array)
            length += len(array)
        whole = np.concatenate(found)
        rest = whole[count:].copy()
        return whole[:count]

    return take


def sizes(line: tuple[int, str] | None, count: int) -> tuple[int, ...] | None:
    """The values of a line that holds `count` natural numbers."""
    cells = line[1].split() if line else []
    plain = len(cells) == count and all(re.fullmatch(r"\+?[0-9]{1,30}", cell) for cell in cells)
    return tuple(map(int, cells)) if plain else None
