"""Words and numbers in messages. This module loads neither NumPy nor MPI."""

from contextvars import ContextVar

on_command_line = ContextVar("on_command_line", default=False)

_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")
# From here on, a size would be rounded to 1000 in three digits, so it takes the next unit.
_ROUNDS_TO_THOUSAND = 999.5


def option(name: str, value: object = None) -> str:
    """An option as the caller has to spell it: as a flag on the command line, and else as a keyword."""
    if not on_command_line.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is True:
        return flag
    if isinstance(value, tuple):
        # A shape, such as 2x3.
        value = "x".join(map(str, value))
    return f"{flag} {value}"


def printable(text: str) -> str:
    r"""The text with each byte of a file name that is not UTF-8 written as an escape, such as \xe9."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def format_bytes(size: float) -> str:
    """A number of bytes, in decimal units."""
    for unit in _BYTE_UNITS[:-1]:
        if size < _ROUNDS_TO_THOUSAND:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} {_BYTE_UNITS[-1]}"


def plural(number: int, noun: str) -> str:
    """The number with its noun, as in "1 rank" or "1,024 ranks"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
