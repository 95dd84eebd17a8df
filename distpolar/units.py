"""Units of energy. This module loads neither NumPy nor MPI."""

from distpolar.errors import InputError

# CODATA 2022.
_HARTREE_IN_EV = 27.211386245981
# The size of each unit in eV.
ELECTRONVOLTS = {"hartree": _HARTREE_IN_EV, "rydberg": _HARTREE_IN_EV / 2, "ev": 1.0}
SYMBOLS = {"hartree": "Ha", "rydberg": "Ry", "ev": "eV"}


def in_hartree(unit: str | None) -> float:
    """One `unit` in Hartree. Energies without a unit are taken as they are."""
    if unit is None:
        return 1.0
    if not isinstance(unit, str) or unit.lower() not in ELECTRONVOLTS:
        raise InputError(f"the unit must be one of {', '.join(ELECTRONVOLTS)}; not {unit!r}")
    return ELECTRONVOLTS[unit.lower()] / _HARTREE_IN_EV


def format_energy(value: float, unit: str | None, form: str) -> str:
    """The value in the format `form` with its unit, followed by the value in eV if the unit is another."""
    if unit is None:
        return f"{value:{form}}"
    text = f"{value:{form}} {SYMBOLS[unit]}"
    if unit == "ev":
        return text
    value_in_ev = value * ELECTRONVOLTS[unit]
    return f"{text} ({value_in_ev:{form}} eV)"
