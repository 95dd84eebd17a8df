"""Printing from one rank."""

import logging
import os
import shutil
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from distpolar.errors import InputWarning
from distpolar.runtime.streams import emit

Rows = Iterable[tuple[str, str]]

# On a terminal, this returns to the start of the line and erases it.
_ERASE_LINE = "\r\033[K"


class Console:
    """The printed output of one rank.

    It prints only if it is `enabled`. A `quiet` one prints only to standard error.
    """

    def __init__(self, enabled: bool, quiet: bool = False) -> None:
        self.enabled = enabled
        self.quiet = quiet
        self._started = time.monotonic()
        self._terminal = sys.stdout is not None and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self._shows_status_line = False

    def _print(self, text: str) -> None:
        """Print to standard output, in place of any status line."""
        if not self.enabled or self.quiet:
            return
        if self._shows_status_line:
            text = _ERASE_LINE + text
        emit(sys.stdout, text)
        self._shows_status_line = False

    def say(self, text: str = "") -> None:
        """Print a line."""
        self._print(f"{text}\n")

    def event(self, text: str) -> None:
        """Print a line, prefixed with the time since the start."""
        self.say(f"[{time.monotonic() - self._started:7.1f} s] {text}")

    def activity(self, text: str) -> None:
        """Print a status line. On a terminal the next line replaces it; a log keeps it."""
        if self._terminal:
            # A line that wraps could not be erased.
            width = shutil.get_terminal_size().columns - 1
            self._print(f"{text} ..."[:width])
            self._shows_status_line = True
        else:
            self.event(text)

    def table(self, rows: Rows) -> None:
        """Print names and their values in two columns."""
        rows = list(rows)
        width = max(len(name) for name, _ in rows)
        self.say("\n".join(f"  {name:{width}}  {value}" for name, value in rows))

    def error(self, text: str) -> None:
        """Erase any status line, and print to standard error."""
        self._print("")
        if self.enabled:
            emit(sys.stderr, f"distpolar: {text}\n")


class _LogHandler(logging.Handler):
    """A handler that passes the library's log on to a console."""

    def __init__(self, console: Console) -> None:
        super().__init__(logging.INFO)
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self._console.event(record.getMessage())
        else:
            self._console.error(f"warning: {record.getMessage()}")


@contextmanager
def showing_log(console: Console) -> Iterator[None]:
    """Print the library's remarks and warnings within this context. Python's own `InputWarning` is hidden."""
    logger = logging.getLogger("distpolar")
    handler = _LogHandler(console)
    previous_level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
