"""What a command's input consists of, once it has been found in its files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.cell import DEFAULT_FIELD, Crystal
from distpolar.excitonic.transitions import Basis, Transitions, common_transitions
from distpolar.io.source import Source, format_shape, naming
from distpolar.kernels.arrays import Array

_NO_BASIS = Basis()


@dataclass(frozen=True)
class Input:
    """Either a `matrix` or the `blocks` A and B of a Hamiltonian, with the small data stored beside them.

    `dipoles` has one row for each direction. `unit` is "hartree", "rydberg" or "ev", and is also the unit
    of `broadening`. `shapeless` says that the file does not state its shape. `volume` is that of one cell in
    bohr³. `no_dipoles` says why a code's dipoles are missing, and `convert_dipoles` reads them from a file of
    that code. `height` is the cell's, in bohr, across a sheet. `yambo_database` is as in a `Catalog`.

    `conventions` are those of the code that wrote the file. "uncoupled": the matrix is block A of a run
    without coupling. "lower", "average": how the blocks are made symmetric. "resonant": ε has no antiresonant
    term. "supercell": the Coulomb interaction was cut off. "macroscopic": the kernel includes the exchange at
    G = 0, along the direction of the run's `field`.
    """

    matrix: Source | None = None
    blocks: tuple[Source, Source] | None = None
    signature: Array | None = None
    column_signature: Array | None = None
    dipoles: Array | None = None
    unit: str | None = None
    broadening: float | None = None
    shapeless: bool = False
    volume: float | None = None
    kpoints: int | None = None
    conventions: frozenset[str] = frozenset()
    no_dipoles: str | None = None
    convert_dipoles: Callable[[str], Array | None] | None = None
    height: float | None = None
    basis: Basis = _NO_BASIS
    field: tuple[float, ...] | None = None
    yambo_database: Callable[[], Any] | None = None

    def as_uncoupled(self) -> "Input":
        """Return the input with its matrix as block A, and a B of zeros."""
        assert self.matrix is not None
        zeros = replace(self.matrix, name="no B", fill=_leave_zero)
        blocks = as_blocks(self.matrix, zeros)
        conventions = self.conventions | {"uncoupled"}
        return replace(self, matrix=None, blocks=blocks, conventions=conventions)

    @property
    def sources(self) -> list[Source]:
        """The sources of the two blocks, or that of the matrix. What stands for --size has none."""
        if self.blocks is not None:
            return list(self.blocks)
        return [] if self.matrix is None else [self.matrix]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype in which all sources can be read."""
        return np.result_type(*(source.dtype for source in self.sources))

    @property
    def may_be_whole_h(self) -> bool:
        """Whether it is one square matrix of even order, as [[A, B], [−conj B, −conj A]] is."""
        rows, columns = self.sources[0].shape
        return self.matrix is not None and rows == columns and rows % 2 == 0

    @property
    def uncoupled(self) -> bool:
        """Whether block A is all that the run had."""
        return "uncoupled" in self.conventions

    @property
    def block_order(self) -> int:
        """The order of blocks A and B. A single matrix is taken for a whole H."""
        rows = self.sources[0].shape[0]
        return rows if self.blocks else rows // 2

    @property
    def crystal(self) -> Crystal:
        """The cell, and what the `conventions` imply for ε."""
        field = self.field
        if field is None and "macroscopic" in self.conventions:
            field = DEFAULT_FIELD
        crystal = Crystal(
            volume=self.volume,
            kpoints=self.kpoints,
            height=self.height,
            resonant_only="resonant" in self.conventions,
            uncoupled=self.uncoupled,
        )
        return crystal.with_choices(field=field)

    @property
    def transitions(self) -> Transitions:
        """The numbers of occupied and of virtual orbitals, if a source has four indices."""
        sources = self.sources
        if not sources:
            return None
        return common_transitions(sources[0].dimensions, sources[-1].dimensions)


def _leave_zero(_: object) -> None:
    """Fill a matrix of zeros with zeros."""


def as_blocks(a: Source, b: Source) -> tuple[Source, Source]:
    """Return both sources, or raise `InputError` unless their shapes fit blocks A and B."""
    if a.shape[0] != a.shape[1] or a.shape != b.shape:
        raise InputError(
            f"blocks A and B must be square and of one order, but {a.name} is {format_shape(a.shape)} "
            f"and {b.name} is {format_shape(b.shape)}"
        )
    with naming(f"{a.name} and {b.name}"):
        common_transitions(a.dimensions, b.dimensions)
    return a, b
