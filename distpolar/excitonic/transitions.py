"""Arrays whose index is a transition, which may be given as two indices: (occupied, virtual)."""

from itertools import product
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array

# The numbers of occupied and of virtual orbitals, or None if the transitions have one index.
Transitions = tuple[int, ...] | None

# The columns of a table of transitions. They count from 0, and hold UNKNOWN where the input does not say.
LABELS = ("kpoint", "valence", "conduction", "spin")
UNKNOWN = -1
# The arrays of a `Basis`, which files hold under these names.
BASIS_DATASETS = ("transitions", "kpoint_coordinates", "transition_energies", "lattice")


class Basis(NamedTuple):
    """What an input says of its transitions. The k-points are Cartesian, in 1 / bohr.

    The `transition_energies` are those without the kernel, in the unit of A. `origin` is their source.
    The `lattice` has a row for each vector of the cell, in bohr.
    """

    transitions: Array | None = None
    kpoint_coordinates: Array | None = None
    transition_energies: Array | None = None
    origin: str = "stored with the input"
    lattice: Array | None = None

    def datasets(self) -> dict[str, Array]:
        """Return the arrays that are known, by their names in a file."""
        arrays = {name: getattr(self, name) for name in BASIS_DATASETS}
        return {name: array for name, array in arrays.items() if array is not None}


def product_table(kpoints: int, valence: range, conduction: range, spin: int = 0) -> Array:
    """Return all transitions between these bands. The k-point varies slowest, the conduction band fastest."""
    rows = product(range(kpoints), valence, conduction, [spin])
    return np.array(list(rows), np.int32)


def table_of_four_indices(transitions: Transitions) -> Array | None:
    """Return the table for blocks with four indices. Virtual orbitals are numbered on from occupied ones."""
    if transitions is None:
        return None
    occupied, virtual = transitions
    return product_table(1, range(occupied), range(occupied, occupied + virtual))


def common_transitions(a: tuple[int, ...], b: tuple[int, ...]) -> Transitions:
    """Return (occupied, virtual) from the shapes of blocks A and B, or None if both are matrices."""
    orbital_counts = {shape[:2] for shape in (a, b) if len(shape) == 4}
    if len(orbital_counts) > 1:
        raise InputError(
            f"block A has the shape {a}, but block B has {b}, so their transitions are not in one order; "
            "both must be (occupied, virtual, occupied, virtual)"
        )
    return orbital_counts.pop() if orbital_counts else None
