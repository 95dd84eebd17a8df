"""The cell, the k-points and the bands in the header of an ABINIT file."""

from typing import NamedTuple

import numpy as np

from distpolar.excitonic.transitions import UNKNOWN, Basis, product_table
from distpolar.kernels.arrays import Array

# The lattice vectors begin at this byte of the second record.
_LATTICE_OFFSET = 128
# An occupation counts as filled or empty within this distance.
_PARTLY_FILLED = 1e-3


class Header(NamedTuple):
    """The second record, which holds the sizes, and the third, which holds the arrays."""

    second: bytes
    third: bytes

    @property
    def lattice(self) -> Array:
        """With a row for each vector."""
        return np.frombuffer(self.second, "<f8", 9, _LATTICE_OFFSET).reshape(3, 3)

    def _points_and_occupations(self) -> tuple[Array, Array]:
        """The stored k-points in reduced coordinates, and the occupations by spin, k-point and band."""
        sizes = np.frombuffer(self.second, "<i4", 18)[[0, 4, 8, 11, 12, 13]].tolist()
        states, atoms, points, spins, symmetries, potentials = sizes
        offset = 4 * (points * (2 + spins) + potentials + 10 * symmetries + atoms)
        reduced, occupations = np.split(
            np.frombuffer(self.third, "<f8", 3 * points + states, offset), [3 * points]
        )
        return reduced.reshape(points, 3), occupations.reshape(spins, points, -1)

    def basis(self, counts: list[int], kpoints: int) -> Basis:
        """For so many transitions of each spin, over the `kpoints` of the whole zone.

        The header's bands end with the last conduction band. Its k-points count only if they are all.
        """
        try:
            reduced, occupations = self._points_and_occupations()
            coordinates = 2 * np.pi * reduced @ np.linalg.inv(self.lattice).T
            tables = [_table(one, counts[spin], kpoints, spin) for spin, one in enumerate(occupations)]
        except (ValueError, IndexError):
            return Basis()
        return Basis(np.vstack(tables), coordinates if len(reduced) == kpoints else None)


def _table(occupations: Array, count: int, kpoints: int, spin: int) -> Array:
    """Only the spin is known unless every pair of bands is there at every k-point."""
    bands, filled = occupations.shape[1], int((occupations[0] > _PARTLY_FILLED).sum())
    is_insulator = (
        np.abs(occupations - occupations.max() * (np.arange(bands) < filled)).max() < _PARTLY_FILLED
    )
    valence, rest = divmod(count, max(1, kpoints * (bands - filled)))
    if is_insulator and not rest and 0 < valence <= filled < bands:
        return product_table(kpoints, range(filled - valence, filled), range(filled, bands), spin)
    return np.tile(np.array([UNKNOWN, UNKNOWN, UNKNOWN, spin], np.int32), (count, 1))
