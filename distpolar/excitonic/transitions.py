"""Arrays whose index is a transition, which may be given as two indices: (occupied, virtual)."""

from itertools import product
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array

Transitions = tuple[int, ...] | None

# The columns of a table of transitions. They count from 0, and hold UNKNOWN where the input does not say.
LABELS, UNKNOWN = ("kpoint", "valence", "conduction", "spin"), -1
BASIS_DATASETS = ("transitions", "kpoint_coordinates", "transition_energies")


class Basis(NamedTuple):
    """What an input says of its transitions. The k-points are Cartesian, in 1 / bohr.

    The `transition_energies` are those without the kernel, in the unit of A. `origin` is their source.
    """

    transitions: Array | None = None
    kpoint_coordinates: Array | None = None
    transition_energies: Array | None = None
    origin: str = "stored with the input"

    def datasets(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in BASIS_DATASETS if getattr(self, name) is not None}


def product_table(kpoints: int, valence: range, conduction: range, spin: int = 0) -> Array:
    """All transitions between these bands, with the k-point slowest and the conduction band fastest."""
    return np.array(list(product(range(kpoints), valence, conduction, [spin])), np.int32)


def table_of_four_indices(transitions: Transitions) -> Array | None:
    """The virtual orbitals are numbered on from the occupied ones."""
    if transitions is None:
        return None
    return product_table(1, range(transitions[0]), range(transitions[0], sum(transitions)))


def common_transitions(a: tuple[int, ...], b: tuple[int, ...]) -> Transitions:
    """(occupied, virtual) from the shapes of blocks A and B, or None if both are matrices."""
    sides = [shape[:2] for shape in (a, b) if len(shape) == 4]
    if len(set(sides)) > 1:
        raise InputError(
            f"block A has the shape {a}, but block B has {b}, so their transitions are not in one order; "
            "both must be (occupied, virtual, occupied, virtual)"
        )
    return sides[0] if sides else None
