"""What all plots share: the files that they may be written to, and their resolution."""

from pathlib import Path
from typing import Any

from distpolar.errors import InputError

_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 200


def require_plotting(path: Path) -> None:
    """Raise `InputError` if a plot would fail for the file's suffix or for lack of matplotlib."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name of a plot must end in {', '.join(_SUFFIXES)}")
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise InputError('a plot needs matplotlib, which is not installed: pip install ".[plot]"') from None


def new_figure(width: float, height: float) -> Any:
    """Return a figure of this size in inches. It needs no display, and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")
