"""What the dielectric function needs to know of a crystal's cell."""

import numpy as np

from distpolar.kernels.arrays import Array


def cell_notes(lattice: Array, kpoints: int, sheet_axis: int | None = 2) -> dict[str, float]:
    """`lattice` has a row for each vector. A sheet is spanned by the two that lie least along the axis."""
    notes = {"volume": float(abs(np.linalg.det(lattice))), "kpoints": kpoints}
    if sheet_axis is not None and notes["volume"] > 0:
        in_plane = np.delete(lattice, np.abs(lattice[:, sheet_axis]).argmax(), axis=0)
        notes["height"] = notes["volume"] / float(np.linalg.norm(np.cross(*in_plane)))
    return notes
