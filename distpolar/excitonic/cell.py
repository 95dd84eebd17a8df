"""What the dielectric function needs to know of a crystal: its cell, and the conventions of its kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from distpolar.kernels.arrays import Array

# No database records the direction of a kernel's macroscopic exchange. This is Yambo's default BLongDir.
DEFAULT_FIELD = (1.0, 0.0, 0.0)


@dataclass(frozen=True)
class Crystal:
    """A crystal's cell, and the conventions under which its ε is computed. What is not known is None.

    `volume` is that of one cell in bohr³, and `height` is the cell's across a sheet, in bohr. `kpoints` is
    their number in the whole zone. With `resonant_only`, ε has no antiresonant terms. `field` is the
    direction of the macroscopic exchange, if the kernel has it. `uncoupled` says that the run had no block B,
    and `unpaired` that its antiresonant block is independent.
    """

    volume: float | None = None
    kpoints: int | None = None
    height: float | None = None
    resonant_only: bool = False
    field: Any = None
    uncoupled: bool = False
    unpaired: bool = False

    def with_choices(
        self,
        *,
        volume: float | None = None,
        kpoints: int | None = None,
        height: float | None = None,
        resonant_only: bool | None = None,
        field: Any = None,
    ) -> Crystal:
        """Return the crystal with a user's choices in the place of its own values. None is no choice."""
        if field is None:
            field = self.field
        if resonant_only is None:
            # Without coupling, the macroscopic exchange acts among the resonant terms alone.
            resonant_only = self.resonant_only or (self.uncoupled and field is not None)
        return Crystal(
            volume=self.volume if volume is None else volume,
            kpoints=self.kpoints if kpoints is None else kpoints,
            height=self.height if height is None else height,
            resonant_only=bool(resonant_only),
            field=field,
            uncoupled=self.uncoupled,
            unpaired=self.unpaired,
        )


def cell_notes(lattice: Array, kpoints: int, sheet_axis: int | None = 2) -> dict[str, float]:
    """Return the volume, the number of k-points and the height of a cell, under the names of a file's notes.

    `lattice` has a row for each vector. A sheet is spanned by the two that lie least along `sheet_axis`.
    """
    volume = float(abs(np.linalg.det(lattice)))
    notes = {"volume": volume, "kpoints": kpoints}
    if sheet_axis is not None and volume > 0:
        across = np.abs(lattice[:, sheet_axis]).argmax()
        first, second = np.delete(lattice, across, axis=0)
        area = float(np.linalg.norm(np.cross(first, second)))
        notes["height"] = volume / area
    return notes
