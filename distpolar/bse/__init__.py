"""Excitonic Hamiltonians H = [[A, B], [−conj B, −conj A]]: their sign function, excitations and spectra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distpolar.bse.interface.decompositions import polar, sign
    from distpolar.bse.interface.excitations import solve
    from distpolar.bse.interface.loading import load
    from distpolar.bse.interface.pyscf import from_pyscf
    from distpolar.bse.interface.spectra import absorption, dielectric
    from distpolar.bse.interface.stored import load_result
    from distpolar.bse.optics import spectrum
    from distpolar.bse.results import Excitations
    from distpolar.excitonic.operator import Operator

# Loaded on first use, as in `distpolar/__init__.py`.
_MODULES = {
    "Excitations": "bse.results",
    "Operator": "excitonic.operator",
    "absorption": "bse.interface.spectra",
    "dielectric": "bse.interface.spectra",
    "from_pyscf": "bse.interface.pyscf",
    "load": "bse.interface.loading",
    "load_result": "bse.interface.stored",
    "polar": "bse.interface.decompositions",
    "sign": "bse.interface.decompositions",
    "solve": "bse.interface.excitations",
    "spectrum": "bse.optics",
}

__all__ = [
    "Excitations",
    "Operator",
    "absorption",
    "dielectric",
    "from_pyscf",
    "load",
    "load_result",
    "polar",
    "sign",
    "solve",
    "spectrum",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'distpolar.bse' has no attribute {name!r}")
    module = import_module(f"distpolar.{_MODULES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
