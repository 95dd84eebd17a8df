"""Reading the input of a command or of `bse.load`: a matrix, or blocks A and B with their dipoles."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.optics import as_dipoles
from distpolar.errors import InputError, warn
from distpolar.excitonic.structure import block_a_advice, blocks_of, structured_blocks
from distpolar.excitonic.transitions import Basis, checked_table, table_of_four_indices
from distpolar.io.block_or_whole import is_block_a
from distpolar.io.input_record import Input
from distpolar.io.input_spec import InputSpec
from distpolar.io.recognition import PathLike
from distpolar.io.results.checksums import matrix_checksum
from distpolar.io.small_arrays import read_dipoles, read_transition_energies
from distpolar.io.source import format_shape, naming
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import checked_shape
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, require_finite
from distpolar.planning.workload import Workload
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team
from distpolar.wording import option


class _Released(NamedTuple):
    a: Any
    b: Any
    dipoles: Array | None
    unit: str | None
    volume: float | None
    kpoints: int | None
    resonant_only: bool


class Hamiltonian(_Released):
    """What a file does not say is None, as is `b` for a run without coupling.

    It unpacks into a, b, dipoles, unit, volume, kpoints and resonant_only. The rest are attributes only.
    """

    transitions: Array | None = None
    kpoint_coordinates: Array | None = None
    transition_energies: Array | None = None
    height: float | None = None


class Loaded(NamedTuple):
    """The matrix, or blocks A and B made exactly Hermitian and symmetric, from which they had `deviation`."""

    matrices: list[DistMatrix]
    deviation: float | None
    checksums: list[str]


def as_hamiltonian(spec: InputSpec, found: Input, grid: Grid) -> Input:
    if found.matrix and is_block_a(spec, found, grid):
        return found.as_uncoupled()
    if found.matrix and not found.may_be_whole_h:
        raise InputError(
            f"{found.matrix.name} is {format_shape(found.matrix.shape)}, so it is not a Hamiltonian "
            f"[[A, B], [−conj B, −conj A]]. {block_a_advice()}"
        )
    return found


def workload_of(spec: InputSpec, found: Input, as_blocks: bool) -> Workload:
    """`as_blocks` takes one matrix for a whole H."""
    if found.matrix and spec.triangle:
        raise InputError(
            f"{option('triangle')} applies to blocks A and B, but {found.matrix.name} is one matrix"
        )
    rows, columns = found.sources[0].shape
    if found.matrix and as_blocks:
        return Workload((rows // 2, columns // 2), found.dtype, blocks=True)
    return Workload((rows, columns), found.dtype, bool(found.blocks))


def read_input(
    spec: InputSpec,
    found: Input,
    grid: Grid,
    block_size: int | None,
    as_blocks: bool,
    checksums: bool = False,
) -> Loaded:
    """Unless `spec` chooses, blocks are repaired as their code does it, after any `checksums`."""
    matrices = [source.read(grid, block_size, found.dtype) for source in found.sources]
    sums = [matrix_checksum(matrix) for matrix in matrices if checksums]
    if found.matrix and not as_blocks:
        return Loaded(matrices, None, sums)
    if found.matrix:
        a, b, deviation = blocks_of(matrices[0], spec.symmetrize)
        return Loaded([a, b], deviation, sums)
    triangle, symmetrize = spec.triangle, spec.symmetrize
    if not (triangle or symmetrize):
        triangle = "lower" if "lower" in found.conventions else None
        symmetrize = "average" in found.conventions
    for source, block in zip(found.sources, matrices, strict=True):
        if triangle in ("lower", "upper"):
            # The triangle that is not used may hold anything.
            keep_lower(block if triangle == "lower" else block.T)
        require_finite(block, source.name)
    anything = symmetrize or "lower" in found.conventions
    a, b, deviation = structured_blocks(matrices[0], matrices[1], triangle, True, any_deviation=anything)
    return Loaded([a, b], deviation, sums)


def dipoles_of(spec: InputSpec, team: Team, found: Input, n: int) -> Array | None:
    """Those of their own file, or else those stored in `found`, with a row for each direction."""
    shape = None if found.shapeless else spec.shape
    dipoles = read_dipoles(team, spec.dipoles, found, shape) if spec.dipoles else found.dipoles
    with naming(spec.dipoles or spec.input):
        return None if dipoles is None else as_dipoles(dipoles, n)


def _checked_basis(found: Input, n: int) -> Basis:
    table, points, energies, origin = found.basis
    try:
        table = table_of_four_indices(found.transitions) if table is None else checked_table(table, n)
        if points is not None and (points.shape[1:] != (3,) or not np.isrealobj(points)):
            raise InputError("kpoint_coordinates must have three real numbers in each row")
        if points is not None and table is not None and table[:, 0].max() >= len(points):
            raise InputError("kpoint_coordinates lacks some k-points of the table of transitions")
        if energies is not None and len(energies := read_transition_energies(energies)) != n:
            raise InputError(f"there are {n} transitions, but {len(energies)} transition_energies")
    except InputError as error:
        warn(f"what the input says of its transitions is ignored: {error}")
        return Basis(table_of_four_indices(found.transitions))
    return Basis(table, points, energies, origin)


def basis_of(team: Team, found: Input, n: int) -> Basis:
    """No solve depends on it, so one that does not fit n transitions is only warned of. Collective."""
    return team.on_root(lambda: _checked_basis(found, n))


def load(
    path: PathLike,
    second: PathLike | None = None,
    *,
    grid: Grid | None = None,
    dipoles: PathLike | None = None,
    triangle: str | None = None,
    symmetrize: bool = False,
    transposed: bool = False,
    scissor: float | None = None,
    transition_energies: PathLike | ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    tamm_dancoff: bool = False,
) -> Hamiltonian:
    """Read blocks A and B, with what is stored beside them, as the command `bse` does.

    Parameters
    ----------
    path : str or path-like
        A file with both blocks, with a whole H or with block A; or the folder of a Yambo job.
    second : str or path-like, optional
        The file of block B.
    grid : Grid, optional
        Distribute the blocks over this grid. All of its ranks must then make the call.
    dipoles : str or path-like, optional
        A file of dipoles, if the input holds none.
    triangle, symmetrize
        As for `solve`. By default, the blocks are made symmetric as the code that wrote them does it.
    transposed : bool
        The file holds the transposes, as Fortran programs write them.
    scissor : float, optional
        For a Yambo kernel: build the transition energies from its bands, with this shift in Hartree.
    transition_energies : path-like or array_like, optional
        For a Yambo kernel: the transition energies themselves, in Hartree.
    shape : tuple of int, optional
        That of a block, for a file that does not state it.
    tamm_dancoff : bool
        Accept a file that holds block A alone.

    Returns
    -------
    Hamiltonian
        With `a`, `b`, `dipoles`, `unit`, `volume`, `kpoints`, `resonant_only`, `height`, `transitions`,
        `kpoint_coordinates` and `transition_energies`. What the file does not say is None, as is `b` for a
        run without coupling.

    Raises
    ------
    InputError
        If a file is missing or damaged, or the blocks lack their symmetry.

    Examples
    --------
    >>> import distpolar
    >>> _ = distpolar.save("blocks.npz", A=[[5.0]], B=[[3.0]], unit="eV")
    >>> h = distpolar.bse.load("blocks.npz")
    >>> h.b, h.unit
    (array([[3.]]), 'ev')
    """
    spec = InputSpec(
        input=path,
        second=second,
        dipoles=dipoles,
        triangle=triangle,
        symmetrize=bool(symmetrize),
        transposed=bool(transposed),
        scissor=scissor,
        transition_energies=transition_energies,
        shape=checked_shape(shape),
        tamm_dancoff=bool(tamm_dancoff),
    )
    on = grid or Grid.alone()
    found = as_hamiltonian(spec, spec.inspect(on.everyone), on)
    n = workload_of(spec, found, True).shape[0]
    rows = dipoles_of(spec, on.everyone, found, n)
    a, b = (x if grid else x.local for x in read_input(spec, found, on, None, True).matrices)
    if "macroscopic" in found.conventions:
        advice = (
            "its kernel has the macroscopic exchange, so ε is wrong unless dielectric is given its field="
        )
        on.everyone.on_root(lambda: warn(f"{path}: {advice}"))
    solid = found.volume, found.kpoints, found.resonant_only
    hamiltonian = Hamiltonian(a, None if found.uncoupled else b, rows, found.unit, *solid)
    vars(hamiltonian).update(basis_of(on.everyone, found, n).datasets(), height=found.height)
    return hamiltonian
