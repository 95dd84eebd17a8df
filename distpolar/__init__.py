"""Generalized polar decompositions and matrix sign functions on distributed memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distpolar.errors import (
    BreakdownError,
    ConvergenceError,
    DistpolarError,
    InputError,
    InputWarning,
    NoDecompositionError,
    NoResultError,
    NotDefiniteError,
    VerificationError,
)
from distpolar.version import __version__

if TYPE_CHECKING:
    from distpolar import bse, gallery
    from distpolar.decompositions import polar, sign
    from distpolar.definite import eig
    from distpolar.io.interface import load, save
    from distpolar.linalg.graph_basis.general import graph_basis
    from distpolar.linalg.graph_basis.lagrangian import lagrangian_graph_basis
    from distpolar.linalg.ldl.factorization import ldl
    from distpolar.linalg.ldl.ldliqr import indefinite_qr
    from distpolar.linalg.qr.hyperbolic import hyperbolic_qr
    from distpolar.matrix.distmatrix import DistMatrix
    from distpolar.matrix.signature import signature
    from distpolar.runtime.grid import Grid

# The module of each name. It is loaded on first use, so that `--help` needs neither MPI nor SciPy.
_MODULES = {
    "DistMatrix": "matrix.distmatrix",
    "Grid": "runtime.grid",
    "eig": "definite",
    "graph_basis": "linalg.graph_basis.general",
    "hyperbolic_qr": "linalg.qr.hyperbolic",
    "indefinite_qr": "linalg.ldl.ldliqr",
    "lagrangian_graph_basis": "linalg.graph_basis.lagrangian",
    "ldl": "linalg.ldl.factorization",
    "load": "io.interface",
    "polar": "decompositions",
    "save": "io.interface",
    "sign": "decompositions",
    "signature": "matrix.signature",
}

__all__ = [
    "BreakdownError",
    "ConvergenceError",
    "DistMatrix",
    "DistpolarError",
    "Grid",
    "InputError",
    "InputWarning",
    "NoDecompositionError",
    "NoResultError",
    "NotDefiniteError",
    "VerificationError",
    "__version__",
    "bse",
    "eig",
    "gallery",
    "graph_basis",
    "hyperbolic_qr",
    "indefinite_qr",
    "lagrangian_graph_basis",
    "ldl",
    "load",
    "polar",
    "save",
    "sign",
    "signature",
]


def __getattr__(name: str) -> Any:
    """Import a public name or subpackage when it is first used."""
    if name in ("bse", "gallery"):
        return import_module(f"distpolar.{name}")
    if name in _MODULES:
        module = import_module(f"distpolar.{_MODULES[name]}")
        return getattr(module, name)
    raise AttributeError(f"module 'distpolar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
