"""Checking the small arrays that come with the blocks: the dipoles, and what is known of the transitions."""

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.excitonic.transitions import LABELS, UNKNOWN, Basis, Transitions, table_of_four_indices
from distpolar.kernels.arrays import Array

# A table of transitions is stored in 32 bits.
_LABEL_LIMIT = 2**31


def finite_numbers(values: ArrayLike, name: str, *, real: bool) -> Array:
    """Return `values` as an array, or raise `InputError` unless they are finite numbers, and at least one."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    kinds = "iuf" if real else "iufc"
    if array.dtype.kind not in kinds or not array.size or not np.isfinite(array).all():
        numbers = "real numbers" if real else "numbers"
        raise InputError(f"{name} must be finite {numbers}, and at least one")
    return array


def as_dipoles(dipoles: ArrayLike, n: int, transitions: Transitions = None) -> Array:
    """Return the dipoles as k × n, from the shapes n, k × n, n × k or k × occupied × virtual."""
    array = finite_numbers(dipoles, "the dipoles", real=False)
    rows = dipole_rows(np.atleast_2d(array), transitions, n)
    if rows.ndim != 2 or n not in rows.shape:
        raise InputError(f"the dipoles must have the shape 3 × {n} or k × {n}, not {array.shape}")
    return rows if rows.shape[1] == n else rows.T


def as_unpaired_dipoles(dipoles: ArrayLike, n: int, order: int, transitions: Transitions = None) -> Array:
    """Return the dipoles of an unpaired H as k × order: those of the n rows of A, and then those of D.

    If both blocks have one order, the same n dipoles may serve for both.
    """
    array = finite_numbers(dipoles, "the dipoles", real=False)
    if array.ndim < 3 and order in array.shape:
        return as_dipoles(array, order)
    if order != 2 * n:
        raise InputError(
            f"blocks A and D have two orders, so the dipoles must have the shape k × {order}, with those of "
            f"A before those of D; not {array.shape}"
        )
    return np.tile(as_dipoles(array, n, transitions), 2)


def dipole_rows(dipoles: Array, transitions: Transitions, order: int | None) -> Array:
    """Return dipoles of the shape (directions, occupied, virtual) as a matrix, and others as they are."""
    if dipoles.ndim != 3:
        return dipoles
    if transitions is not None and dipoles.shape[1:] != transitions:
        occupied, virtual = transitions
        raise InputError(
            f"the dipoles have the shape {dipoles.shape}, but these blocks need (directions, "
            f"{occupied}, {virtual}): the directions first, then occupied and virtual"
        )
    if order not in (None, dipoles[0].size):
        raise InputError(f"the dipoles must have the shape 3 × {order} or k × {order}, not {dipoles.shape}")
    return dipoles.reshape(len(dipoles), -1)


def checked_table(table: ArrayLike | None, n: int, transitions: Transitions) -> Array | None:
    """Return the table of n transitions: this one, or else the one that blocks with four indices imply."""
    if table is None:
        return table_of_four_indices(transitions)
    labels = np.asarray(table)
    if labels.shape != (n, len(LABELS)) or labels.dtype.kind not in "iuf":
        raise InputError(f"the table of transitions must be {n} × {len(LABELS)}: {', '.join(LABELS)}")
    is_in_range = (labels >= UNKNOWN) & (labels < _LABEL_LIMIT)
    is_whole = labels == labels.round()
    if not (is_in_range & is_whole).all():
        raise InputError(f"the table of transitions must hold whole numbers from 0, or {UNKNOWN} if unknown")
    return labels.astype(np.int32)


def checked_transition_energies(energies: ArrayLike, n: int | None = None) -> Array:
    """Return the transition energies as a vector, which must have the length `n` if that is known."""
    values = np.asarray(energies)
    is_vector = values.size in values.shape
    if values.dtype.kind not in "fiu" or not is_vector or not np.isfinite(values).all():
        shape = " × ".join(map(str, values.shape)) or "a scalar"
        raise InputError(f"the transition energies must be a vector of finite real numbers, not {shape}")
    if n is not None and values.size != n:
        raise InputError(f"there are {n} transitions, but {values.size} transition_energies")
    return values.ravel()


def is_lattice(vectors: Array | None) -> bool:
    """Tell whether these are three real vectors that span space."""
    if vectors is None or vectors.shape != (3, 3) or vectors.dtype.kind not in "fiu":
        return False
    return bool(np.isfinite(vectors).all() and np.linalg.matrix_rank(vectors) == 3)


def checked_basis(basis: Basis, n: int, transitions: Transitions) -> Basis:
    """Return the basis with its arrays in their standard form, or raise `InputError` if one does not fit."""
    table = checked_table(basis.transitions, n, transitions)
    coordinates = basis.kpoint_coordinates
    if coordinates is not None:
        if coordinates.shape[1:] != (3,) or not np.isrealobj(coordinates):
            raise InputError("kpoint_coordinates must have three real numbers in each row")
        if table is not None and table[:, LABELS.index("kpoint")].max() >= len(coordinates):
            raise InputError("kpoint_coordinates lacks some k-points of the table of transitions")
    energies = basis.transition_energies
    if energies is not None:
        energies = checked_transition_energies(energies, n)
    # Other programs use this name too, and only a plot needs it. So one that does not fit is dropped.
    lattice = basis.lattice if is_lattice(basis.lattice) else None
    return Basis(table, coordinates, energies, basis.origin, lattice)
