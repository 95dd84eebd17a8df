"""Excitonic Hamiltonians H = [[A, B], [−conj B, −conj A]]: their sign function, excitations and spectra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distpolar.bse.interface import absorption, dielectric, polar, sign, solve
    from distpolar.bse.loading import load
    from distpolar.bse.optics import spectrum
    from distpolar.bse.results import Excitations

# Loaded on first use, as in `distpolar/__init__.py`.
_MODULES = {
    "Excitations": "results",
    "absorption": "interface",
    "dielectric": "interface",
    "load": "loading",
    "polar": "interface",
    "sign": "interface",
    "solve": "interface",
    "spectrum": "optics",
}

__all__ = ["Excitations", "absorption", "dielectric", "load", "polar", "sign", "solve", "spectrum"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"distpolar.bse.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'distpolar.bse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
