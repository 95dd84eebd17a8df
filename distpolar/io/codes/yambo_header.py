"""Yambo's ndb.BS_head_Q1, which says how the kernel beside it was made.

The fields that are not read here only choose what went into the kernel's entries: its terms, the cut-offs of
its sums, the screening, the bands and the window of transitions. The kernel and its table show their effect.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io.codes.yambo_databases import Crystal, read_variables

UNFINISHED = "the kernel is unfinished; run Yambo again to complete it"

_NUMBERS = ("BSE_KERNEL_COMPLETE", "PERT_SOC", "COUPLING", "Dimension", "SERIAL_NUMBER", "HEAD_R_LATT")
_WORDS = {"X_kind": "bar", "CUTOFF": "none"}


class Header(NamedTuple):
    """`kind` is the run's Lkind, and `cutoff` its CUTGeo. Releases before 5.1 write no header."""

    kind: str
    cutoff: str
    serial_number: int | None
    kpoints: int | None

    @classmethod
    def read(cls, path: Path, n: int, coupled: bool) -> "Header":
        """Raises `InputError` if the kernel, which has the order n, is not the whole of a Hamiltonian."""
        found = read_variables(path, *_NUMBERS, *_WORDS) if path.is_file() else {}
        # HEAD_R_LATT ends with the k-points of the whole zone.
        numbers = {name: int(np.ravel(found[name])[-1]) for name in _NUMBERS if name in found}
        if not numbers.get("BSE_KERNEL_COMPLETE", 1):
            raise InputError(UNFINISHED)
        if numbers.get("PERT_SOC"):
            raise InputError(
                "its run adds spin-orbit coupling as a perturbation after the solve, which the kernel lacks; "
                "run Yambo on spinors"
            )
        if (numbers.get("Dimension", n), bool(numbers.get("COUPLING", coupled))) != (n, coupled):
            raise InputError(f"its order or its coupling is not that of {path.name}, so they are of two runs")
        kind, cutoff = (
            found[name].tobytes().decode(errors="replace").strip("\0 ").lower() if name in found else default
            for name, default in _WORDS.items()
        )
        return cls(kind, cutoff, numbers.get("SERIAL_NUMBER"), numbers.get("HEAD_R_LATT"))

    @property
    def conventions(self) -> list[str]:
        applies = {"macroscopic": "full" in self.kind, "supercell": self.cutoff != "none"}
        return [name for name in applies if applies[name]]

    @property
    def sheet_axis(self) -> int | None:
        """The axis across a sheet: z, unless a cut-off says otherwise. None for a wire or a molecule."""
        shape, _, axes = self.cutoff.partition(" ")
        if shape == "none":
            return 2
        return "xyz".index(axes.strip()) if shape in ("slab", "box") and axes.strip() in list("xyz") else None

    def require_same_crystal(self, crystal: Crystal) -> None:
        if self.serial_number not in (None, crystal.serial_number):
            raise InputError(
                "the serial number of ns.db1 is not the kernel's, so it is of another calculation"
            )
        if self.kpoints not in (None, len(crystal.irreducible)):
            raise InputError(f"ns.db1 unfolds to {len(crystal.irreducible)} k-points, not {self.kpoints}")

    def require_known_response(self) -> None:
        """With a cut-off, the exchange at G = 0 has a factor that no database holds."""
        if "bar" not in self.kind and self.conventions != ["macroscopic"]:
            raise InputError(
                f"ε does not follow from a kernel with Lkind {self.kind} and CUTGeo {self.cutoff}"
            )
