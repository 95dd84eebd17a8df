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


def _block(x: MatrixLike, name: str) -> DistMatrix:
    if isinstance(x, np.ndarray) and x.ndim == 4:
        if x.shape[:2] != x.shape[2:]:
            raise InputError(f"{name} has the shape {x.shape}, not (occupied, virtual, occupied, virtual)")
        x = x.reshape(x.shape[0] * x.shape[1], x.shape[2] * x.shape[3])
    elif isinstance(x, tuple) and x and getattr(x[0], "ndim", 0) == 4:
        raise InputError(f"{name} is a tuple of spin blocks; join them as examples/pyscf_excitations.py does")
    return distributed(x, name)


def transitions_of(a: MatrixLike, b: MatrixLike | None) -> Transitions:
    return common_transitions(getattr(a, "shape", ()), getattr(b, "shape", ()))


def as_blocks(
    a: MatrixLike, b: MatrixLike | None, triangle: str | None, symmetrize: bool
) -> tuple[DistMatrix, DistMatrix, float]:
    first = _block(a, "block A")
    second = first.zeros_like() if b is None else _block(b, "block B")
    transitions_of(a, b)
    # Distributing an array copies it, so the result may be overwritten.
    copied = not isinstance(a, DistMatrix) and not isinstance(b, DistMatrix)
    return structured_blocks(first, second, triangle, overwrite=copied, any_deviation=bool(symmetrize))


def job_of(block: DistMatrix) -> tuple[Workload, Resources]:
    return Workload(block.shape, block.dtype, blocks=True), Resources.of(block.grid, block.block_size)


def require_agreement(team: Team, options: object, dipoles: Array | None) -> None:
    settings = options, None if dipoles is None else dipoles.shape
    if team.any(team.broadcast_object(settings) != settings):
        raise InputError("the ranks disagree on the options or on the shape of the dipoles")
