"""The public function that reads a Hamiltonian."""

from __future__ import annotations

from numpy.typing import ArrayLike

from distpolar.bands import Bands
from distpolar.errors import warn
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.io.arguments import (
    checked_energy,
    checked_grid,
    checked_path,
    checked_switch,
    checked_triangle,
)
from distpolar.io.input_spec import InputSpec
from distpolar.io.loading import read_hamiltonian
from distpolar.io.recognition import PathLike
from distpolar.matrix.arguments import checked_shape
from distpolar.runtime.grid import Grid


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
    antiresonant: PathLike | None = None,
    valence: tuple[int | None, int | None] | None = None,
    conduction: tuple[int | None, int | None] | None = None,
    shift: float | None = None,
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
    antiresonant : str or path-like, optional
        The file of an independent antiresonant block D. Yambo's kernel holds its own.
    valence, conduction : tuple of int, optional
        Read only the transitions between these bands. Each is (first, last), counted from 1 as the command
        prints them. None leaves an end open.
    shift : float, optional
        Add this to the diagonal of A and of any D, in their unit.

    Returns
    -------
    Hamiltonian
        With `a`, `b`, `dipoles`, `unit`, `volume`, `kpoints`, `resonant_only`, `height`, `transitions`,
        `kpoint_coordinates`, `lattice`, `transition_energies`, `field` and `antiresonant`. What the file does
        not say is None, as is `b` for a run without coupling. `solve`, `absorption` and `dielectric` take it
        in the place of the blocks.

    Raises
    ------
    InputError
        If an argument is not valid, a file is missing or damaged, or the blocks lack their symmetry.

    Examples
    --------
    >>> import distpolar
    >>> _ = distpolar.save("blocks.npz", A=[[5.0]], B=[[3.0]], unit="eV")
    >>> h = distpolar.bse.load("blocks.npz")
    >>> h.b, h.unit
    (array([[3.]]), 'ev')
    """
    spec = InputSpec(
        input=checked_path("path", path),
        second=None if second is None else checked_path("second", second),
        dipoles=None if dipoles is None else checked_path("dipoles", dipoles),
        triangle=checked_triangle(triangle),
        symmetrize=checked_switch("symmetrize", symmetrize),
        transposed=checked_switch("transposed", transposed),
        scissor=checked_energy("scissor", scissor, "Hartree"),
        transition_energies=transition_energies,
        shape=checked_shape(shape),
        tamm_dancoff=checked_switch("tamm_dancoff", tamm_dancoff),
        antiresonant=None if antiresonant is None else checked_path("antiresonant", antiresonant),
        valence=None if valence is None else Bands.of(valence),
        conduction=None if conduction is None else Bands.of(conduction),
        shift=checked_energy("shift", shift, "the unit of the blocks"),
    )
    reading_grid = checked_grid(grid)
    h = read_hamiltonian(spec, reading_grid)
    if h.field is not None:
        advice = (
            "its kernel has the macroscopic exchange. Pass the Hamiltonian itself to solve or dielectric; "
            "from its blocks alone, ε is wrong unless dielectric is given its field="
        )
        reading_grid.everyone.on_root(lambda: warn(f"{spec.input}: {advice}"))
    if grid is not None:
        return h
    blocks = {name: getattr(h, name) for name in ("a", "b", "antiresonant")}
    return h._replace(**{name: block.local for name, block in blocks.items() if block is not None})
