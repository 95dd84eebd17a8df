"""What a command's input consists of, once it has been found in its files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.cell import DEFAULT_FIELD, Crystal
from distpolar.excitonic.structure import antiresonant_advice
from distpolar.excitonic.transitions import Basis, Transitions, common_transitions, table_of_four_indices
from distpolar.excitonic.unpaired import Unpaired, place_block, require_fitting_shapes
from distpolar.io.source import Source, format_shape, naming
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.signature import signature

_NO_BASIS = Basis()


class Subset(NamedTuple):
    """The `rows` of A that are kept of a `stored` input."""

    rows: Array
    stored: "Input"

    def of_dipoles(self, dipoles: Array) -> Array:
        """Return the columns that are kept of dipoles for A, or for A and D."""
        n = self.stored.block_order
        if dipoles.shape[1] not in (n, 2 * n):
            raise InputError(f"the dipoles must have the shape 3 × {n} or k × {n}, not {dipoles.shape}")
        return np.hstack([part[:, self.rows] for part in np.hsplit(dipoles, dipoles.shape[1] // n)])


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
    G = 0, along the direction of the run's `field`. "antiresonant": that block is independent. "unlike": its
    transitions are not those of A.

    `antiresonant` is block D beside the `blocks`. `as_unpaired` joins all three into one `matrix`, whose
    block A has the order `resonant`. With a `subset`, all is restricted to some of the stored transitions.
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
    antiresonant: Source | None = None
    resonant: int | None = None
    subset: Subset | None = None

    def with_antiresonant(self, d: Source) -> "Input":
        """Return the input with this block D. A single matrix is block A, and gets a B of zeros."""
        if self.blocks is None:
            a = self.sources[0]
            b = replace(
                a, name="no B", dimensions=(a.shape[0], d.shape[0]), fill=_leave_zero, fortran_order=False
            )
        else:
            a, b = self.blocks
        with naming(f"{a.name}, {b.name} and {d.name}"):
            require_fitting_shapes(a.shape, b.shape, d.shape)
        return replace(self, matrix=None, blocks=(a, b), antiresonant=d)

    def as_unpaired(self) -> "Input":
        """Return the input with blocks A, B and D as one matrix, which has its signature beside it."""
        assert self.blocks is not None
        assert self.antiresonant is not None
        sources = (*self.blocks, self.antiresonant)
        n = self.block_order
        order = n + self.antiresonant.shape[0]
        name = ", ".join(source.name for source in sources)
        dtype = np.result_type(*(source.dtype for source in sources))
        matrix = Source(name, sources[0].format, (order, order), dtype, partial(_fill_unpaired, sources))
        words = {"antiresonant"} if order == 2 * n else {"antiresonant", "unlike"}
        basis = self.basis
        if basis.transitions is None:
            basis = basis._replace(transitions=table_of_four_indices(self.transitions))
        return replace(
            self,
            matrix=matrix,
            blocks=None,
            antiresonant=None,
            resonant=n,
            signature=signature(n, order - n),
            conventions=(self.conventions | words) - {"uncoupled"},
            basis=basis,
            yambo_database=None,
        )

    @property
    def has_like_transitions(self) -> bool:
        """Whether the antiresonant transitions are those of A, in the same order."""
        has_other_order = self.antiresonant is not None and self.antiresonant.shape[0] != self.block_order
        return not has_other_order and "unlike" not in self.conventions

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
        """The order of block A. A single matrix is taken for a whole H."""
        rows = self.sources[0].shape[0]
        if self.resonant is not None:
            return self.resonant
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
            unpaired="antiresonant" in self.conventions,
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


def _fill_unpaired(sources: tuple[Source, ...], target: DistMatrix) -> None:
    """Read blocks A, B and D in turn, into their places in H. Collective."""
    h = Unpaired(target, sources[0].shape[0])
    for name, source in zip("ABD", sources, strict=True):
        place_block(h, name, source.read(target.grid, target.block_size, target.dtype))


def as_blocks(a: Source, b: Source) -> tuple[Source, Source]:
    """Return both sources, or raise `InputError` unless their shapes fit blocks A and B."""
    if a.shape[0] != a.shape[1] or a.shape != b.shape:
        raise InputError(
            f"blocks A and B must be square and of one order, but {a.name} is {format_shape(a.shape)} "
            f"and {b.name} is {format_shape(b.shape)}. {antiresonant_advice()}"
        )
    with naming(f"{a.name} and {b.name}"):
        common_transitions(a.dimensions, b.dimensions)
    return a, b
