"""Printing from one rank. Neither an ASCII-only locale nor a closed pipe makes it fail."""

import logging
import os
import shutil
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

from distpolar.errors import InputWarning

Rows = Iterable[tuple[str, str]]

_PLAIN = str.maketrans(
    {
        "×": "x",
        "−": "-",
        "–": "-",
        "±": "+-",
        "≤": "<=",
        "≥": ">=",
        "≈": "~",
        "‖": "||",
        "√": "sqrt ",
        "⋆": "*",
    }
    | {"Σ": "Sigma ", "τ": "tau", "κ": "kappa", "ε": "eps", "ω": "omega", "ℓ": "l", "…": "...", "·": "*"}
    | {"ᴴ": "^H", "ᵀ": "^T", "²": "^2", "³": "^3", "₂": "_2", "ₘ": "_m", "ₙ": "_n", "½": "1/2"}
)


def emit(stream: TextIO | None, text: str) -> None:
    """Write and flush. Write errors are ignored, so that a closed pipe does not end the computation."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeError:
        text = text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    try:
        stream.write(text)
        stream.flush()
    except (OSError, ValueError):
        # Otherwise Python's last flush would fail again, and change the exit status.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class Console:
    """A console prints only if it is `enabled`. A `quiet` one prints only to standard error."""

    def __init__(self, enabled: bool, quiet: bool = False) -> None:
        self.enabled, self.quiet = enabled, quiet
        self._started = time.monotonic()
        self._terminal = sys.stdout is not None and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
        self._transient = False

    def _print(self, text: str) -> None:
        if self.enabled and not self.quiet:
            emit(sys.stdout, f"\r\033[K{text}" if self._transient else text)
            self._transient = False

    def say(self, text: str = "") -> None:
        self._print(f"{text}\n")

    def event(self, text: str) -> None:
        """Print a line, prefixed with the time since the start."""
        self.say(f"[{time.monotonic() - self._started:7.1f} s] {text}")

    def activity(self, text: str) -> None:
        """Print a status line. On a terminal the next line replaces it; a log keeps it."""
        if self._terminal:
            self._print(f"{text} ..."[: shutil.get_terminal_size().columns - 1])
            self._transient = True
        else:
            self.event(text)

    def table(self, rows: Rows) -> None:
        rows = list(rows)
        width = max(len(name) for name, _ in rows)
        self.say("\n".join(f"  {name:{width}}  {value}" for name, value in rows))

    def error(self, text: str) -> None:
        self._print("")
        if self.enabled:
            emit(sys.stderr, f"distpolar: {text}\n")


class _LogHandler(logging.Handler):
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
    """Print the library's remarks and warnings."""
    logger, handler = logging.getLogger("distpolar"), _LogHandler(console)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore", category=InputWarning):
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        yield
