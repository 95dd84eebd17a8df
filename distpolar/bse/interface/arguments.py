"""Checking and distributing the arguments that the public functions share."""

from __future__ import annotations

from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.excitonic.checks import as_dipoles, as_unpaired_dipoles
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.operator import Operator
from distpolar.excitonic.operator_calls import grid_of
from distpolar.excitonic.structure import structure_unpaired, structured_blocks
from distpolar.excitonic.transitions import Transitions, common_transitions
from distpolar.excitonic.unpaired import Unpaired, joined_blocks
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, distributed
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Paired
from distpolar.planning.plan import Resources
from distpolar.planning.workload import Workload
from distpolar.runtime.team import Team


def as_hamiltonian(
    a: MatrixLike | Hamiltonian | Operator, b: MatrixLike | EllipsisType | None, **choices: Any
) -> Hamiltonian:
    """Return the Hamiltonian that a caller passed, whole or as its blocks. `b` is `...` if it was left out.

    Those `choices` that are not None replace the attributes of their names.
    """
    if isinstance(a, Hamiltonian):
        if b is not ...:
            raise InputError("a Hamiltonian holds block B already; give all further arguments by keyword")
        h = a
    elif isinstance(a, Operator):
        if b is not ...:
            raise InputError("an operator stands for both blocks; give all further arguments by keyword")
        h = Hamiltonian(a, None)
    else:
        if b is ...:
            raise InputError("block B is missing; give None for the Tamm–Dancoff approximation")
        h = Hamiltonian(a, b)
    return h._replace(**{name: value for name, value in choices.items() if value is not None})


def team_of(h: Hamiltonian) -> Team:
    """Return the ranks that make a call together, as far as its first block or its operator shows them."""
    grid = grid_of(h.a) if isinstance(h.a, Operator) else getattr(h.a, "grid", None)
    return Team() if grid is None else grid.everyone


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
        raise InputError(f"{name} is a tuple of spin blocks; bse.from_pyscf(td, blocks=True) joins them")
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


def _as_unpaired(h: Hamiltonian, triangle: str | None, symmetrize: bool) -> tuple[Unpaired, float]:
    a = _distributed_block(h.a, "block A")
    d = _distributed_block(h.antiresonant, "block D")
    b = a.new(a.shape[0], d.shape[0]) if h.b is None else _distributed_block(h.b, "block B")
    unpaired = joined_blocks(a, b, d)
    return unpaired, structure_unpaired(unpaired, triangle, any_deviation=bool(symmetrize))


class Stored(NamedTuple):
    """A caller's H, distributed and exactly structured, and its deviation from that.

    `template` has the grid, the type and the block size of H.
    """

    h: Paired | Unpaired
    template: DistMatrix
    workload: Workload
    deviation: float

    @classmethod
    def of(cls, h: Hamiltonian, triangle: str | None, symmetrize: bool) -> Stored:
        if h.antiresonant is not None:
            unpaired, deviation = _as_unpaired(h, triangle, symmetrize)
            return cls.of_unpaired(unpaired, deviation)
        a, b, deviation = as_blocks(h.a, h.b, triangle, symmetrize)
        return cls(Paired(a, b), a, Workload(a.shape, a.dtype, blocks=True), deviation)

    @classmethod
    def of_unpaired(cls, h: Unpaired, deviation: float) -> Stored:
        return cls(h, h.whole, Workload(h.shape, h.whole.dtype, resonant=h.n), deviation)

    def resources(self) -> Resources:
        """Return what the planner needs to know of the job. Collective."""
        return Resources.of(self.template.grid, self.template.block_size)


def dipoles_for(h: Hamiltonian, dipoles: ArrayLike | None, n: int, order: int) -> Array | None:
    """Return a caller's dipoles with a row for each direction, for an H of this order with n excitations."""
    if dipoles is None:
        return None
    if h.antiresonant is not None:
        return as_unpaired_dipoles(dipoles, n, order, transitions_of(h.a, h.b))
    return as_dipoles(dipoles, n, transitions_of(h.a, h.b))


def require_agreement(team: Team, options: object, dipoles: Array | None) -> None:
    """Raise `InputError` on all ranks unless they have equal options, and dipoles of one shape."""
    dipole_shape = None if dipoles is None else dipoles.shape
    settings = (options, dipole_shape)
    root_settings = team.broadcast_object(settings)
    if team.any(settings != root_settings):
        raise InputError("the ranks disagree on the options or on the shape of the dipoles")
