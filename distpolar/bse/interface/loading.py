"""The public function that reads a Hamiltonian."""

from __future__ import annotations

from numpy.typing import ArrayLike

from distpolar.errors import warn
from distpolar.excitonic.hamiltonian import Hamiltonian
from distpolar.io.arguments import (
    checked_grid,
    checked_path,
    checked_scissor,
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
        `kpoint_coordinates`, `transition_energies` and `field`. What the file does not say is None, as is `b`
        for a run without coupling. `solve`, `absorption` and `dielectric` take it in the place of the blocks.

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
        scissor=checked_scissor(scissor),
        transition_energies=transition_energies,
        shape=checked_shape(shape),
        tamm_dancoff=checked_switch("tamm_dancoff", tamm_dancoff),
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
    return h._replace(a=h.a.local, b=None if h.b is None else h.b.local)
