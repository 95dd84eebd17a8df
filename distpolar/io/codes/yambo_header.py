"""Yambo's ndb.BS_head_Q1, which says how the kernel beside it was made.

The fields that are not read here only choose what went into the kernel's entries: its terms, the cut-offs of
its sums, the screening, the bands and the window of transitions. The kernel and its table show their effect.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.codes.yambo_databases import Crystal, read_variables
from distpolar.kernels.arrays import Array

UNFINISHED = "the kernel is unfinished; run Yambo again to complete it"

# Of each of these variables, the last entry is read. That of HEAD_R_LATT is the k-points of the whole zone.
_NUMBERS = ("BSE_KERNEL_COMPLETE", "PERT_SOC", "COUPLING", "Dimension", "SERIAL_NUMBER", "HEAD_R_LATT")
_WORDS = ("X_kind", "CUTOFF")
_AXES = {"x": 0, "y": 1, "z": 2}


def _word(variables: dict[str, Array], name: str, default: str) -> str:
    """A variable of characters as a string in lower case, without its padding."""
    if name not in variables:
        return default
    return variables[name].tobytes().decode(errors="replace").strip("\0 ").lower()


class Header(NamedTuple):
    """The settings of a run that bear on its results. `kind` is its Lkind, and `cutoff` its CUTGeo.

    Releases before 5.1 write no header. Yambo's defaults then hold, and the two numbers are None.
    """

    kind: str
    cutoff: str
    serial_number: int | None
    kpoints: int | None

    @classmethod
    def read(cls, path: Path, n: int, *, coupled: bool) -> "Header":
        """Read the header of a kernel of order n, which has a coupling block if it is `coupled`.

        Raises `InputError` if the kernel is not the whole of a Hamiltonian.
        """
        variables = read_variables(path, *_NUMBERS, *_WORDS) if path.is_file() else {}
        numbers = {name: int(np.ravel(variables[name])[-1]) for name in _NUMBERS if name in variables}
        if numbers.get("BSE_KERNEL_COMPLETE") == 0:
            raise InputError(UNFINISHED)
        if numbers.get("PERT_SOC"):
            raise InputError(
                "its run adds spin-orbit coupling as a perturbation after the solve, which the kernel lacks; "
                "run Yambo on spinors"
            )
        stated_order = numbers.get("Dimension", n)
        stated_coupling = bool(numbers.get("COUPLING", coupled))
        if stated_order != n or stated_coupling != coupled:
            raise InputError(f"its order or its coupling is not that of {path.name}, so they are of two runs")
        return cls(
            kind=_word(variables, "X_kind", default="bar"),
            cutoff=_word(variables, "CUTOFF", default="none"),
            serial_number=numbers.get("SERIAL_NUMBER"),
            kpoints=numbers.get("HEAD_R_LATT"),
        )

    @property
    def conventions(self) -> list[str]:
        """The words that these settings add to the catalog's note `conventions`."""
        conventions = []
        if "full" in self.kind:
            conventions.append("macroscopic")
        if self.cutoff != "none":
            conventions.append("supercell")
        return conventions

    @property
    def sheet_axis(self) -> int | None:
        """The axis across a sheet: z, unless a cut-off says otherwise. None if it does not show a sheet.

        Yambo writes the geometry, the axes and then any lengths, as in `slab z` or `box xy 18.00018.000`. A
        slab or a box that is cut along one axis is a sheet. The axis of a `cylinder` is that of a wire, and
        the potentials of `sphere` and `ws` do not depend on their axes.
        """
        if self.cutoff == "none":
            return _AXES["z"]
        geometry, _, rest = self.cutoff.partition(" ")
        axes, _, _ = rest.strip().partition(" ")
        if geometry in ("slab", "box"):
            return _AXES.get(axes)
        return None

    def require_same_crystal(self, crystal: Crystal) -> None:
        if self.serial_number not in (None, crystal.serial_number):
            raise InputError(
                "the serial number of ns.db1 is not the kernel's, so it is of another calculation"
            )
        if self.kpoints not in (None, crystal.kpoints):
            raise InputError(f"ns.db1 unfolds to {crystal.kpoints} k-points, not {self.kpoints}")

    def require_known_response(self) -> None:
        """Raise `InputError` unless Lkind is bar, or full without a cut-off.

        With a cut-off, the exchange at G = 0 has a factor that no database holds.
        """
        is_full_without_cutoff = "full" in self.kind and self.cutoff == "none"
        if "bar" not in self.kind and not is_full_without_cutoff:
            raise InputError(
                f"ε does not follow from a kernel with Lkind {self.kind} and CUTGeo {self.cutoff}"
            )
