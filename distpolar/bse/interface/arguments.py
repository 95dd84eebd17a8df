"""Checking and distributing the arguments that the public functions share."""

from __future__ import annotations

from types import EllipsisType
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.structure import structured_blocks
from distpolar.excitonic.transitions import Transitions, common_transitions
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, distributed
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.planning.plan import Resources
from distpolar.planning.workload import Workload
from distpolar.runtime.team import Team


def as_hamiltonian(
    a: MatrixLike | Hamiltonian, b: MatrixLike | EllipsisType | None, **choices: Any
) -> Hamiltonian:
    """Return the Hamiltonian that a caller passed, whole or as its blocks. `b` is `...` if it was left out.

    Those `choices` that are not None replace the attributes of their names.
    """
    if isinstance(a, Hamiltonian):
        if b is not ...:
            raise InputError("a Hamiltonian holds block B already; give all further arguments by keyword")
        h = a
    else:
        if b is ...:
            raise InputError("block B is missing; give None for the Tamm–Dancoff approximation")
        h = Hamiltonian(a, b)
    return h._replace(**{name: value for name, value in choices.items() if value is not None})


def _distributed_block(block: MatrixLike, name: str) -> DistMatrix:
    """Return a block as a `DistMatrix`. Four indices are joined into two."""
    if isinstance(block, np.ndarray) and block.ndim == 4:
        if block.shape[:2] != block.shape[2:]:
            raise InputError(
                f"{name} has the shape {block.shape}, not (occupied, virtual, occupied, virtual)"
            )
        order = block.shape[0] * block.shape[1]
        block = block.reshape(order, order)
    elif isinstance(block, tuple) and block and getattr(block[0], "ndim", 0) == 4:
        raise InputError(f"{name} is a tuple of spin blocks; join them as examples/pyscf_excitations.py does")
    return distributed(block, name)


def transitions_of(a: MatrixLike, b: MatrixLike | None) -> Transitions:
    """Return (occupied, virtual) if a block has four indices, and else None."""
    return common_transitions(getattr(a, "shape", ()), getattr(b, "shape", ()))


def as_blocks(
    a: MatrixLike, b: MatrixLike | None, triangle: str | None, symmetrize: bool
) -> tuple[DistMatrix, DistMatrix, float]:
    """Return a caller's blocks, distributed and exactly structured, and their deviation from that."""
    block_a = _distributed_block(a, "block A")
    block_b = block_a.zeros_like() if b is None else _distributed_block(b, "block B")
    # This refuses blocks whose transitions are not in one order.
    transitions_of(a, b)
    # Distributing an array copies it, so the result may be overwritten.
    are_copies = not isinstance(a, DistMatrix) and not isinstance(b, DistMatrix)
    return structured_blocks(block_a, block_b, triangle, overwrite=are_copies, any_deviation=bool(symmetrize))


def job_of(block: DistMatrix) -> tuple[Workload, Resources]:
    """Return what the planner needs to know of a solve on blocks like this one."""
    return Workload(block.shape, block.dtype, blocks=True), Resources.of(block.grid, block.block_size)


def require_agreement(team: Team, options: object, dipoles: Array | None) -> None:
    """Raise `InputError` on all ranks unless they have equal options, and dipoles of one shape."""
    dipole_shape = None if dipoles is None else dipoles.shape
    settings = (options, dipole_shape)
    root_settings = team.broadcast_object(settings)
    if team.any(settings != root_settings):
        raise InputError("the ranks disagree on the options or on the shape of the dipoles")
