"""Generalized polar decompositions and matrix sign functions on distributed memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distpolar.errors import (
    BreakdownError,
    ConvergenceError,
    DistpolarError,
    InputError,
    NoDecompositionError,
    NoResultError,
    NotDefiniteError,
    VerificationError,
)
from distpolar.version import __version__

if TYPE_CHECKING:
    from distpolar.matrix.distmatrix import DistMatrix
    from distpolar.runtime.grid import Grid

# Loaded on first use, so that `--help` needs neither MPI nor SciPy.
_HOMES = {
    "DistMatrix": "matrix.distmatrix",
    "Grid": "runtime.grid",
}

__all__ = [
    "BreakdownError",
    "ConvergenceError",
    "DistMatrix",
    "DistpolarError",
    "Grid",
    "InputError",
    "NoDecompositionError",
    "NoResultError",
    "NotDefiniteError",
    "VerificationError",
    "__version__",
]


def __getattr__(name: str) -> Any:
    if name in ("bse", "gallery"):
        return import_module(f"distpolar.{name}")
    if name in _HOMES:
        return getattr(import_module(f"distpolar.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'distpolar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
