"""The public function that reads back the excitations of a result."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

from distpolar.bse.observables import Accuracy, binding_energy, implied_solid, static_epsilon_of_lines
from distpolar.bse.optics import Lines, lines_of
from distpolar.bse.results import Antiresonant, ExcitationReport, Excitations, TammDancoff, with_arrays
from distpolar.errors import InputError
from distpolar.io.arguments import checked_grid, checked_path
from distpolar.io.loading import basis_of
from distpolar.io.recognition import PathLike
from distpolar.io.results.store import ANTIRESONANT_DATASETS, StoredResults, open_results
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.grid import Grid
from distpolar.units import in_hartree


def _report(stored: StoredResults, energies: Array, x: DistMatrix, y: DistMatrix) -> ExcitationReport:
    """Return the fields that the result has recorded, or that follow from it. All others are None."""
    values: dict[str, Any] = {
        field.name: stored.attributes.get(field.name) for field in fields(ExcitationReport)
    }
    order = x.shape[0] + y.shape[0]
    between, states_below = stored.window() or (None, 0)
    values |= {
        # The attribute of this name is the residual that was asked for, and not the one that is accepted.
        "tolerance": None,
        "count": len(energies),
        "zero_modes": int((energies == 0).sum()),
        "shape": (order, order),
        "dtype": str(x.dtype),
        "between": between,
        "states_below": states_below,
    }
    return ExcitationReport(**values)


def _pairs(stored: StoredResults, grid: Grid, prefix: str = "") -> tuple[Array, DistMatrix, DistMatrix]:
    """Read the energies, X and Y whose names have this prefix. Collective."""
    count = len(stored.vector(f"{prefix}energies"))
    n, rows_of_y = (stored.matrices[name].shape[0] for name in "XY")
    x = stored.matrix(f"{prefix}X", (n, count)).read(grid)
    y = stored.matrix(f"{prefix}Y", (rows_of_y, count)).read(grid, x.block_size)
    return stored.arrays[f"{prefix}energies"], x, y


def _lines(states: Excitations, dipoles: Array | None) -> tuple[Lines, ...]:
    """Return the lines of H and of A alone. Only kept dipoles give them directions. Collective."""
    if states.oscillator_strengths is None:
        return ()
    lines = Lines(states.energies, states.oscillator_strengths)
    if dipoles is not None:
        hartree = in_hartree(states.unit)
        lines = lines_of(states.energies, hartree, dipoles, states.x, states.y)
        if states.antiresonant is not None:
            energies, x, y = states.antiresonant
            lines = lines._replace(antiresonant=lines_of(-energies, hartree, dipoles, x, y))
    if states.tamm_dancoff is None or states.tamm_dancoff.oscillator_strengths is None:
        return (lines,)
    return lines, Lines(states.tamm_dancoff.energies, states.tamm_dancoff.oscillator_strengths)


def _static_epsilon(stored: StoredResults, states: Excitations, dipoles: Array | None) -> Array | None:
    solid = implied_solid(states.crystal, states.unit, dipoles, complete=states.is_complete)
    if solid is None or not states.lines:
        return None
    allow_negative = bool(stored.attributes.get("allow_negative"))
    accuracy = Accuracy(states.report.energy_error, states.x.dtype, allow_negative)
    lines = states.lines[0]
    return static_epsilon_of_lines(solid, lines, states.unit, accuracy, complete=states.is_complete).value


def excitations_in(stored: StoredResults, grid: Grid) -> Excitations:
    """Read a result of `bse` onto the grid. Collective."""
    if stored.command != "bse" or not {"X", "Y"} <= stored.matrices.keys():
        raise InputError(f"{stored.path}: it is not a result of bse that holds excitations")
    energies, x, y = _pairs(stored, grid)
    kept = stored.kept_input()
    basis = basis_of(grid.everyone, kept, x.shape[0])
    arrays = stored.arrays
    tamm_dancoff = None
    if "tamm_dancoff_energies" in arrays:
        tamm_dancoff = TammDancoff(
            arrays["tamm_dancoff_energies"], arrays.get("tamm_dancoff_oscillator_strengths")
        )
    antiresonant = None
    if ANTIRESONANT_DATASETS[0] in arrays:
        antiresonant = Antiresonant(*_pairs(stored, grid, "antiresonant_"))
    reduction = {
        name: stored.matrices[name].read(grid) for name in ("reduced", "basis") if name in stored.matrices
    }

    states = Excitations(
        energies=energies,
        x=x,
        y=y,
        report=_report(stored, energies, x, y),
        correlation_energy=stored.number("correlation_energy"),
        oscillator_strengths=arrays.get("oscillator_strengths"),
        tamm_dancoff=tamm_dancoff,
        reduced=reduction.get("reduced"),
        basis=reduction.get("basis"),
        unit=stored.unit(presumed=None),
        transitions=basis.transitions,
        kpoint_coordinates=basis.kpoint_coordinates,
        lattice=basis.lattice,
        crystal=kept.crystal,
        antiresonant=antiresonant,
    )
    states = replace(states, lines=_lines(states, kept.dipoles))
    return replace(
        states,
        binding_energy=binding_energy(basis.transition_energies, states),
        static_epsilon=_static_epsilon(stored, states, kept.dipoles),
    )


def load_result(path: PathLike, grid: Grid | None = None) -> Excitations:
    """Read the excitations that the command `bse` has written, without checking them again.

    Parameters
    ----------
    path : str or path-like
        The file of --out. A .npy result has only its arrays, and no unit.
    grid : Grid, optional
        Distribute the vectors over this grid. All of its ranks must then make the call. Without it, this
        process reads them whole.

    Returns
    -------
    Excitations
        As from `solve`. The fields of its `report` that the file does not record are None.

    Raises
    ------
    InputError
        If the file is missing or damaged, or holds no excitations.

    Examples
    --------
    >>> import subprocess, sys
    >>> import distpolar
    >>> _ = distpolar.save("one.npz", A=[[5.0]], B=[[3.0]])
    >>> command = "-m distpolar bse one.npz --out one.h5 --quiet"
    >>> _ = subprocess.run([sys.executable, *command.split()])
    >>> distpolar.bse.load_result("one.h5").energies.round(6)
    array([4.])
    """
    own_grid = checked_grid(grid)
    with own_grid.everyone.agreement():
        name = checked_path("path", path)
    states = excitations_in(open_results(own_grid.everyone, name), own_grid)
    return with_arrays(states) if grid is None else states
