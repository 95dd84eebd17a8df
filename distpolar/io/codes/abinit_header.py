"""The cell, the k-points and the bands in the header of an ABINIT file."""

from typing import NamedTuple

import numpy as np

from distpolar.excitonic.transitions import UNKNOWN, Basis, product_table
from distpolar.kernels.arrays import Array

_INTEGER = np.dtype("<i4")
_REAL = np.dtype("<f8")

# The second record opens with 18 integers. These are the positions of some, with ABINIT's names for them.
_SIZE_COUNT = 18
_STATES = 0  # bantot
_ATOMS = 4  # natom
_STORED_KPOINTS = 8  # nkpt
_SPINS = 11  # nsppol
_SYMMETRIES = 12  # nsym
_PSEUDOPOTENTIALS = 13  # npsp
# The lattice vectors begin at this byte of the second record.
_LATTICE_OFFSET = 128

# An occupation counts as filled or empty within this distance.
_PARTLY_FILLED = 1e-3


class Header(NamedTuple):
    """The header's second record, which holds the sizes and the lattice, and its third, with the arrays."""

    sizes_record: bytes
    arrays_record: bytes

    @property
    def lattice(self) -> Array:
        """The lattice vectors in bohr, as rows."""
        return np.frombuffer(self.sizes_record, _REAL, 9, _LATTICE_OFFSET).reshape(3, 3)

    def _points_and_occupations(self) -> tuple[Array, Array]:
        """The stored k-points in reduced coordinates, and the occupations by spin, k-point and band."""
        sizes = np.frombuffer(self.sizes_record, _INTEGER, _SIZE_COUNT).tolist()
        points = sizes[_STORED_KPOINTS]
        spins = sizes[_SPINS]
        # Arrays of integers come first. A k-point has its storage mode, its number of plane waves, and its
        # number of bands for each spin. A symmetry has its effect on the spin and its 3 × 3 matrix.
        integers_of_points = points * (2 + spins)
        integers_of_symmetries = sizes[_SYMMETRIES] * (1 + 9)
        integers = integers_of_points + sizes[_PSEUDOPOTENTIALS] + integers_of_symmetries + sizes[_ATOMS]
        coordinates = 3 * points
        reals = np.frombuffer(
            self.arrays_record, _REAL, count=coordinates + sizes[_STATES], offset=integers * _INTEGER.itemsize
        )
        reduced_points = reals[:coordinates].reshape(points, 3)
        occupations = reals[coordinates:].reshape(spins, points, -1)
        return reduced_points, occupations

    def basis(self, counts: list[int], kpoints: int) -> Basis:
        """What the header says of the transitions, or an empty basis if its arrays do not fit together.

        `counts` has the transitions of each spin, over the `kpoints` of the whole zone. The stored k-points
        are returned only if they are all of those.
        """
        try:
            reduced_points, occupations = self._points_and_occupations()
            coordinates = 2 * np.pi * reduced_points @ np.linalg.inv(self.lattice).T
            tables = [
                _transition_table(occupations[spin], counts[spin], kpoints, spin)
                for spin in range(len(occupations))
            ]
        except (ValueError, IndexError):
            return Basis()
        has_whole_zone = len(reduced_points) == kpoints
        return Basis(np.vstack(tables), coordinates if has_whole_zone else None, lattice=self.lattice)


def _transition_table(occupations: Array, count: int, kpoints: int, spin: int) -> Array:
    """The table of the `count` transitions of one spin, from its occupations by k-point and band.

    The header's bands end with the last conduction band, so the number of valence bands follows from `count`.
    Only the spin is known unless every pair of bands is there at every k-point.
    """
    bands = occupations.shape[1]
    filled_bands = np.count_nonzero(occupations[0] > _PARTLY_FILLED)
    insulator_occupations = np.where(np.arange(bands) < filled_bands, occupations.max(), 0)
    is_insulator = np.abs(occupations - insulator_occupations).max() < _PARTLY_FILLED
    conduction = range(filled_bands, bands)
    valence_bands, surplus = divmod(count, max(1, kpoints * len(conduction)))
    if is_insulator and surplus == 0 and 0 < valence_bands <= filled_bands < bands:
        valence = range(filled_bands - valence_bands, filled_bands)
        return product_table(kpoints, valence, conduction, spin)
    only_spin = np.array([UNKNOWN, UNKNOWN, UNKNOWN, spin], np.int32)
    return np.tile(only_spin, (count, 1))
