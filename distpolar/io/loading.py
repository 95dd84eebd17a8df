"""Reading the input of a command or of `bse.load`: a matrix, or blocks A and B with their dipoles.

Every function is collective.
"""

from typing import NamedTuple

from distpolar.errors import InputError, warn
from distpolar.excitonic.checks import as_dipoles, checked_basis
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.structure import block_a_advice, blocks_of, structured_blocks
from distpolar.excitonic.transitions import Basis, table_of_four_indices
from distpolar.io.block_or_whole import is_block_a
from distpolar.io.input_record import Input
from distpolar.io.input_spec import InputSpec
from distpolar.io.results.checksums import matrix_checksum
from distpolar.io.small_arrays import read_dipoles
from distpolar.io.source import format_shape, naming
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, require_finite
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team
from distpolar.wording import option


class Loaded(NamedTuple):
    """The matrix, or blocks A and B made exactly Hermitian and symmetric, from which they had `deviation`.

    `checksums` are those of the entries as they were stored, if they were asked for.
    """

    matrices: list[DistMatrix]
    deviation: float | None
    checksums: list[str]


def find_input(spec: InputSpec, grid: Grid, *, as_blocks: bool) -> Input:
    """Find what the input holds, without reading more of a matrix than its diagonal.

    With `as_blocks`, a single matrix is either block A, and then gets a B of zeros, or a whole H.
    """
    contents = spec.inspect(grid.everyone)
    matrix = contents.matrix
    if matrix is None:
        return contents
    if as_blocks and is_block_a(spec, contents, grid):
        return contents.as_uncoupled()
    if as_blocks and not contents.may_be_whole_h:
        raise InputError(
            f"{matrix.name} is {format_shape(matrix.shape)}, so it is not a Hamiltonian "
            f"[[A, B], [−conj B, −conj A]]. {block_a_advice()}"
        )
    if spec.triangle:
        raise InputError(f"{option('triangle')} applies to blocks A and B, but {matrix.name} is one matrix")
    return contents


def read_input(
    spec: InputSpec,
    contents: Input,
    grid: Grid,
    block_size: int | None = None,
    *,
    as_blocks: bool,
    with_checksums: bool = False,
) -> Loaded:
    """Read the matrix or the blocks. With `as_blocks`, a single matrix is a whole H, and gives its blocks."""
    matrices = [source.read(grid, block_size, contents.dtype) for source in contents.sources]
    checksums = [matrix_checksum(matrix) for matrix in matrices] if with_checksums else []
    if contents.blocks:
        a, b, deviation = _repaired_blocks(spec, contents, matrices)
    elif as_blocks:
        a, b, deviation = blocks_of(matrices[0], spec.symmetrize)
    else:
        return Loaded(matrices, None, checksums)
    return Loaded([a, b], deviation, checksums)


def _repaired_blocks(
    spec: InputSpec, contents: Input, blocks: list[DistMatrix]
) -> tuple[DistMatrix, DistMatrix, float]:
    """Give the blocks their exact symmetry in place: as `spec` chooses, or else as their code does it."""
    code_takes_lower = "lower" in contents.conventions
    triangle = spec.triangle
    symmetrize = spec.symmetrize
    if not (triangle or symmetrize):
        triangle = "lower" if code_takes_lower else None
        symmetrize = "average" in contents.conventions
    for source, block in zip(contents.sources, blocks, strict=True):
        # The triangle that is not used may hold anything.
        if triangle == "lower":
            keep_lower(block)
        elif triangle == "upper":
            keep_lower(block.T)
        require_finite(block, source.name)
    a, b = blocks
    return structured_blocks(a, b, triangle, overwrite=True, any_deviation=symmetrize or code_takes_lower)


def dipoles_of(spec: InputSpec, team: Team, contents: Input, n: int) -> Array | None:
    """Return the dipoles of their own file, or else those of the input, with a row for each direction."""
    dipoles = contents.dipoles
    if spec.dipoles:
        shape = None if contents.shapeless else spec.shape
        dipoles = read_dipoles(team, spec.dipoles, contents, shape)
    if dipoles is None:
        return None
    with naming(spec.dipoles or spec.input):
        return as_dipoles(dipoles, n)


def basis_of(team: Team, contents: Input, n: int) -> Basis:
    """Return what the input says of its n transitions.

    No solve depends on that. So a basis that does not fit is ignored, with a warning.
    """

    def checked() -> Basis:
        try:
            return checked_basis(contents.basis, n, contents.transitions)
        except InputError as error:
            warn(f"what the input says of its transitions is ignored: {error}")
            return Basis(table_of_four_indices(contents.transitions))

    return team.on_root(checked)


def read_hamiltonian(spec: InputSpec, grid: Grid) -> Hamiltonian:
    """Read the blocks onto `grid`, with all that is stored beside them."""
    contents = find_input(spec, grid, as_blocks=True)
    dipoles = dipoles_of(spec, grid.everyone, contents, contents.block_order)
    a, b = read_input(spec, contents, grid, as_blocks=True).matrices
    basis = basis_of(grid.everyone, contents, contents.block_order)
    crystal = contents.crystal
    return Hamiltonian(
        a=a,
        b=None if contents.uncoupled else b,
        dipoles=dipoles,
        unit=contents.unit,
        volume=crystal.volume,
        kpoints=crystal.kpoints,
        resonant_only=crystal.resonant_only,
        transitions=basis.transitions,
        kpoint_coordinates=basis.kpoint_coordinates,
        transition_energies=basis.transition_energies,
        height=crystal.height,
        field=crystal.field,
    )
