"""Reading the input of a command or of `bse.load`: a matrix, or blocks A and B with their dipoles.

Every function is collective.
"""

from typing import NamedTuple

from distpolar.errors import InputError, warn
from distpolar.excitonic.checks import as_dipoles, as_unpaired_dipoles, checked_basis
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.excitonic.structure import (
    antiresonant_advice,
    block_a_advice,
    blocks_of,
    structure_unpaired,
    structured_blocks,
)
from distpolar.excitonic.transitions import Basis, table_of_four_indices
from distpolar.excitonic.unpaired import Unpaired
from distpolar.io.block_or_whole import is_block_a
from distpolar.io.input_record import Input
from distpolar.io.input_spec import InputSpec
from distpolar.io.results.checksums import matrix_checksum
from distpolar.io.small_arrays import read_dipoles
from distpolar.io.source import format_shape, naming
from distpolar.io.subsets import between_bands, shifted
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, require_finite
from distpolar.matrix.paired import Paired
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team
from distpolar.units import ELECTRONVOLTS
from distpolar.wording import option


class Loaded(NamedTuple):
    """The matrix, or blocks A and B made exactly Hermitian and symmetric, from which they had `deviation`.

    An unpaired H is one matrix, which has been made exactly pseudosymmetric if blocks were asked for.

    `checksums` are those of the entries as they were stored, if they were asked for.
    """

    matrices: list[DistMatrix]
    deviation: float | None
    checksums: list[str]


def _shift_in_unit(spec: InputSpec, contents: Input) -> float:
    assert spec.shift is not None
    unit = spec.unit or contents.unit
    if not spec.shift_in_ev:
        return spec.shift
    if unit is None:
        raise InputError("--shift is in eV, but the input's unit is not known; give it with --unit")
    return spec.shift / ELECTRONVOLTS[unit]


def find_input(spec: InputSpec, grid: Grid, *, as_blocks: bool) -> Input:
    """Find what the input holds, without reading more of a matrix than its diagonal.

    With `as_blocks`, a single matrix is either block A, and then gets a B of zeros, or a whole H. Blocks
    with an independent antiresonant one become a single matrix.
    """
    contents = _stored_input(spec, grid, as_blocks=as_blocks)
    if spec.valence or spec.conduction:
        with naming(spec.input):
            contents = between_bands(contents, spec.valence, spec.conduction)
    if spec.shift:
        contents = shifted(contents, _shift_in_unit(spec, contents))
    return contents if contents.antiresonant is None else contents.as_unpaired()


def _stored_input(spec: InputSpec, grid: Grid, *, as_blocks: bool) -> Input:
    contents = spec.inspect(grid.everyone)
    matrix = contents.matrix
    if matrix is None or contents.resonant is not None:
        return contents
    if as_blocks and is_block_a(spec, contents, grid):
        return contents.as_uncoupled()
    if as_blocks and not contents.may_be_whole_h:
        raise InputError(
            f"{matrix.name} is {format_shape(matrix.shape)}, so it is not a Hamiltonian "
            f"[[A, B], [−conj B, −conj A]]. {block_a_advice()}. {antiresonant_advice()}"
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
    elif as_blocks and contents.resonant is not None:
        return Loaded(matrices, _repair_unpaired(spec, contents, matrices[0]), checksums)
    elif as_blocks:
        a, b, deviation = blocks_of(matrices[0], spec.symmetrize)
    else:
        return Loaded(matrices, None, checksums)
    return Loaded([a, b], deviation, checksums)


def _repair_of(spec: InputSpec, contents: Input) -> tuple[str | None, bool]:
    """Return the triangle that counts, and whether any deviation passes: by `spec`, or as the code has it."""
    code_takes_lower = "lower" in contents.conventions
    if spec.triangle or spec.symmetrize:
        return spec.triangle, spec.symmetrize or code_takes_lower
    return "lower" if code_takes_lower else None, code_takes_lower or "average" in contents.conventions


def _keep_triangle(block: DistMatrix, triangle: str | None) -> None:
    """Zero the triangle that is not used, since it may hold anything."""
    if triangle is not None:
        keep_lower(block if triangle == "lower" else block.T)


def _repaired_blocks(
    spec: InputSpec, contents: Input, blocks: list[DistMatrix]
) -> tuple[DistMatrix, DistMatrix, float]:
    """Give the blocks their exact symmetry in place."""
    triangle, any_deviation = _repair_of(spec, contents)
    for source, block in zip(contents.sources, blocks, strict=True):
        _keep_triangle(block, triangle)
        require_finite(block, source.name)
    a, b = blocks
    return structured_blocks(a, b, triangle, overwrite=True, any_deviation=any_deviation)


def _repair_unpaired(spec: InputSpec, contents: Input, whole: DistMatrix) -> float:
    """Give an unpaired H its exact symmetry in place, and return its deviation from that."""
    triangle, any_deviation = _repair_of(spec, contents)
    n = contents.block_order
    _keep_triangle(whole[:n, :n], triangle)
    _keep_triangle(whole[n:, n:], triangle)
    require_finite(whole, contents.sources[0].name)
    return structure_unpaired(Unpaired(whole, n), triangle, any_deviation=any_deviation)


def hamiltonian_in(loaded: Loaded, contents: Input) -> Paired | Unpaired:
    """Return the H that `read_input` has read as blocks."""
    if contents.resonant is not None:
        return Unpaired(loaded.matrices[0], contents.resonant)
    a, b = loaded.matrices
    return Paired(a, b)


def dipoles_of(
    spec: InputSpec, team: Team, contents: Input, n: int, order: int | None = None
) -> Array | None:
    """Return the dipoles of their own file, or else those of the input, with a row for each direction.

    An unpaired H has n excitations too, but a dipole for each row. Its `order` is the input's by default.
    """
    dipoles = contents.dipoles
    if spec.dipoles:
        shape = None if contents.shapeless else spec.shape
        subset = contents.subset
        dipoles = read_dipoles(team, spec.dipoles, subset.stored if subset else contents, shape)
        if subset:
            with naming(spec.dipoles):
                dipoles = subset.of_dipoles(dipoles)
    if dipoles is None:
        return None
    with naming(spec.dipoles or spec.input):
        if contents.crystal.unpaired:
            return as_unpaired_dipoles(dipoles, n, order or contents.sources[0].shape[0])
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
    h = hamiltonian_in(read_input(spec, contents, grid, as_blocks=True), contents)
    a, b, d = h.blocks() if isinstance(h, Unpaired) else (h.first, h.second, None)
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
        antiresonant=d,
        lattice=basis.lattice,
    )
