"""Writing text to a stream. Neither an ASCII-only locale nor a closed pipe makes it fail."""

import os
from contextlib import suppress
from typing import TextIO

from distpolar.wording import printable

# What stands for each symbol on a stream that cannot encode it.
_ASCII_SPELLINGS = str.maketrans(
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
        "·": "*",
        "…": "...",
        "Σ": "Sigma ",
        "τ": "tau",
        "κ": "kappa",
        "ε": "eps",
        "ω": "omega",
        "ℓ": "l",
        "ᴴ": "^H",
        "ᵀ": "^T",
        "²": "^2",
        "³": "^3",
        "₂": "_2",
        "ₘ": "_m",
        "ₙ": "_n",
        "½": "1/2",
    }
)


def _encodable(text: str, encoding: str) -> str:
    """The text itself if it has this encoding, and else with its symbols spelled out or escaped."""
    try:
        text.encode(encoding)
    except UnicodeError:
        spelled_out = text.translate(_ASCII_SPELLINGS)
        return spelled_out.encode(encoding, "backslashreplace").decode(encoding)
    return text


def emit(stream: TextIO | None, text: str) -> None:
    """Write and flush. Write errors are ignored, so that a closed pipe does not end the computation."""
    if stream is None:
        return
    text = _encodable(printable(text), stream.encoding or "utf-8")
    try:
        stream.write(text)
        stream.flush()
    except (OSError, ValueError):
        # Otherwise Python's last flush would fail again, and change the exit status.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
