"""Excitonic Hamiltonians H = [[A, B], [−conj B, −conj A]]: their sign function, excitations and spectra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distpolar.bse.interface.decompositions import polar, sign
    from distpolar.bse.interface.excitations import solve
    from distpolar.bse.interface.loading import load
    from distpolar.bse.interface.spectra import absorption, dielectric
    from distpolar.bse.optics import spectrum
    from distpolar.bse.results import Excitations

# Loaded on first use, as in `distpolar/__init__.py`.
_MODULES = {
    "Excitations": "results",
    "absorption": "interface.spectra",
    "dielectric": "interface.spectra",
    "load": "interface.loading",
    "polar": "interface.decompositions",
    "sign": "interface.decompositions",
    "solve": "interface.excitations",
    "spectrum": "optics",
}

__all__ = ["Excitations", "absorption", "dielectric", "load", "polar", "sign", "solve", "spectrum"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'distpolar.bse' has no attribute {name!r}")
    module = import_module(f"distpolar.bse.{_MODULES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
