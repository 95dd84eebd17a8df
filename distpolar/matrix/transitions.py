"""Arrays whose index is a transition, which may be given as two indices: (occupied, virtual)."""

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array

Transitions = tuple[int, ...] | None


def common_transitions(a: tuple[int, ...], b: tuple[int, ...]) -> Transitions:
    """(occupied, virtual) from the shapes of blocks A and B, or None if both are matrices."""
    sides = [shape[:2] for shape in (a, b) if len(shape) == 4]
    if len(set(sides)) > 1:
        raise InputError(
            f"block A has the shape {a}, but block B has {b}, so their transitions are not in one order; "
            "both must be (occupied, virtual, occupied, virtual)"
        )
    return sides[0] if sides else None


def dipole_rows(dipoles: Array, transitions: Transitions, order: int | None) -> Array:
    """Dipoles of the shape (directions, occupied, virtual) as a matrix. Others are returned as they are."""
    if dipoles.ndim != 3:
        return dipoles
    if transitions is not None and dipoles.shape[1:] != transitions:
        raise InputError(
            f"the dipoles have the shape {dipoles.shape}, but these blocks need (directions, "
            f"{transitions[0]}, {transitions[1]}): the directions first, then occupied and virtual"
        )
    if order not in (None, dipoles[0].size):
        raise InputError(f"the dipoles must have the shape 3 × {order} or k × {order}, not {dipoles.shape}")
    return dipoles.reshape(len(dipoles), -1)
