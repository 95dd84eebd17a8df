"""The Hamiltonian as a program gets it from a file: its blocks, with all that is stored beside them."""

from dataclasses import dataclass
from typing import Any

from distpolar.excitonic.cell import Crystal
from distpolar.excitonic.operator import Operator
from distpolar.excitonic.records import UnpackingRecord
from distpolar.kernels.arrays import Array


@dataclass(frozen=True)
class Hamiltonian(UnpackingRecord):
    """Blocks A and B, with what their file says of the dipoles, the transitions and the crystal.

    What a file does not say is None, as is `b` for a run without coupling. `field` is the direction of the
    macroscopic exchange, if the kernel has it. `antiresonant` is block D, if that is independent of A. An
    `Operator` stands in `a` for both blocks, and `b` is then None.

    It unpacks into a, b, dipoles, unit, volume, kpoints and resonant_only. The rest are attributes only.
    """

    _fields = ("a", "b", "dipoles", "unit", "volume", "kpoints", "resonant_only")

    a: Any
    b: Any
    dipoles: Array | None = None
    unit: str | None = None
    volume: float | None = None
    kpoints: int | None = None
    resonant_only: bool = False
    transitions: Array | None = None
    kpoint_coordinates: Array | None = None
    transition_energies: Array | None = None
    height: float | None = None
    field: tuple[float, ...] | None = None
    antiresonant: Any = None
    magnetic_dipoles: Array | None = None
    lattice: Array | None = None

    @property
    def uncoupled(self) -> bool:
        """Whether block A is all that there is."""
        if isinstance(self.a, Operator):
            return not self.a.coupled
        return self.b is None and self.antiresonant is None

    @property
    def crystal(self) -> Crystal:
        """The cell and the conventions, as ε needs them."""
        return Crystal(
            volume=self.volume,
            kpoints=self.kpoints,
            height=self.height,
            resonant_only=self.resonant_only,
            field=self.field,
            uncoupled=self.uncoupled,
            unpaired=self.antiresonant is not None,
        )
