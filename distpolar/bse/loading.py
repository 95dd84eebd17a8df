"""Reading blocks A and B, and what their code stores beside them."""

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from distpolar.bse.optics import as_dipoles
from distpolar.bse.structure import blocks_of, structured_blocks
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.inputs import inspect_input
from distpolar.io.recognition import PathLike
from distpolar.io.small_arrays import read_dipoles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, require_finite
from distpolar.runtime.grid import Grid


class Hamiltonian(NamedTuple):
    """What a file does not say is None, as is `b` for a run without coupling."""

    a: Any
    b: Any
    dipoles: Array | None
    unit: str | None
    volume: float | None
    kpoints: int | None
    resonant_only: bool


def structured_input(
    found: Input, blocks: list[DistMatrix], triangle: str | None, symmetrize: bool
) -> tuple[DistMatrix, DistMatrix, float]:
    """`structured_blocks` in place. Unless the caller chooses, they are repaired as their code does it."""
    assert found.blocks is not None
    if not (triangle or symmetrize):
        triangle = "lower" if "lower" in found.conventions else None
        symmetrize = "average" in found.conventions
    for source, block in zip(found.blocks, blocks, strict=True):
        if triangle in ("lower", "upper"):
            # The triangle that is not used may hold anything.
            keep_lower(block if triangle == "lower" else block.T)
        require_finite(block, source.name)
    return structured_blocks(
        blocks[0],
        blocks[1],
        triangle,
        overwrite=True,
        any_deviation=symmetrize or "lower" in found.conventions,
    )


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
) -> Hamiltonian:
    """The input of the command `bse`, whose flags the arguments are. `scissor` is in Hartree.

    The blocks are exactly structured. They are `DistMatrix` on `grid`, collectively, or else arrays.
    """
    on = grid or Grid.alone()
    energies = {"scissor": scissor, "transition_energies": transition_energies}
    found = inspect_input(on.everyone, path, second, transposed=transposed, **energies)
    found = found.as_uncoupled() if found.uncoupled else found
    if found.blocks:
        blocks = [source.read(on, dtype=found.dtype) for source in found.blocks]
        a, b, _ = structured_input(found, blocks, triangle, symmetrize)
    else:
        assert found.matrix is not None
        if not found.may_be_whole_h:
            raise InputError(f"{found.matrix.name} is not a whole H; distpolar.load reads it as block A")
        if triangle:
            raise InputError(f"a triangle applies to blocks A and B, but {found.matrix.name} is one matrix")
        a, b, _ = blocks_of(found.matrix.read(on), symmetrize)
    rows = found.dipoles if dipoles is None else read_dipoles(on.everyone, dipoles, found)
    first, coupling = (x if grid else x.local for x in (a, b))
    return Hamiltonian(
        first,
        None if found.uncoupled else coupling,
        None if rows is None else as_dipoles(rows, a.shape[0]),
        found.unit,
        found.volume,
        found.kpoints,
        "resonant" in found.conventions,
    )
