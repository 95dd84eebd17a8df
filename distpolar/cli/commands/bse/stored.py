"""Reading back the excitations that `bse` has stored."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from distpolar.bse.optics import Lines, lines_of
from distpolar.cli.commands.bse.curves import require_dipoles
from distpolar.cli.job import Job
from distpolar.cli.run.loading import stored_source
from distpolar.errors import InputError
from distpolar.excitonic.transitions import BASIS_DATASETS, Basis
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of
from distpolar.io.results.hdf5_layout import StoredResults
from distpolar.io.results.outputs import open_npy_results, open_results, result_command
from distpolar.io.source import Source, naming
from distpolar.planning.request import require_fitting_guess
from distpolar.planning.workload import Workload
from distpolar.units import in_hartree

_VECTORS = ("energies", "oscillator_strengths", "tamm_dancoff_energies", "tamm_dancoff_oscillator_strengths")


def open_excitations(job: Job, path: str) -> StoredResults | None:
    """The result of `bse` in `path`, or None if that is some other file. Collective."""
    if path.lower().endswith(".npy"):
        for names in (["energies", "X", "Y", *_VECTORS[1:], "reduced", "basis"], ["reduced", "basis"]):
            stored = open_npy_results(job.team, path, names)
            if names[1] in stored.matrices and names[0] in (
                stored.arrays if "X" in names else stored.matrices
            ):
                return StoredResults({"command": "bse"}, stored.arrays, stored.matrices)
        return None
    return open_results(job.team, path) if result_command(job.team, path) == "bse" else None


def stored_guess(job: Job, path: str, load: Workload) -> tuple[Source, Source]:
    """The vectors of an earlier result, which are not read yet. Collective."""
    if job.team.on_root(lambda: not path.lower().endswith(".npy") and not os.path.exists(path)):
        raise InputError(f"--guess {path}: no such file")
    stored = open_excitations(job, path)
    if stored is None or not {"X", "Y"} <= stored.matrices.keys():
        raise InputError(f"--guess {path}: it is not a result of bse that holds X and Y")
    x, y = stored.matrices["X"], stored.matrices["Y"]
    with naming(path):
        require_fitting_guess(x, y, load.shape[0], load.dtype)
    return x, y


def stored_vector(path: str, stored: StoredResults, name: str, length: int | None = None) -> np.ndarray:
    values = stored.arrays.get(name)
    if values is None or values.ndim != 1 or values.dtype.kind != "f" or not values.size:
        raise InputError(f"{path}: it holds no real vector {name}")
    if length is not None and (len(values) != length or not np.isfinite(values).all()):
        raise InputError(f"{path}: its {name} are not {length} finite numbers")
    return values.astype(float)


def stored_input(job: Job, stored: StoredResults, n: int) -> Input:
    """What a result has kept of its input, with any dipoles of --dipoles. Collective."""
    noted, given = stored.attributes, job.arguments
    notes: dict[str, Any] = {key: noted.get(key) for key in ("broadening", "volume", "kpoints", "height")}
    arrays: dict[str, Any] = {name: stored.arrays.get(name) for name in BASIS_DATASETS}
    kept = Input(
        dipoles=stored.arrays.get("dipole"),
        conventions=frozenset(str(noted.get("conventions", "")).split()),
        basis=Basis(**arrays, origin="stored with the result"),
        field=tuple(map(float, noted["field"].split(","))) if "field" in noted else None,
        **notes,
    )
    dipoles = dipoles_of(job.spec, job.team, kept, n) if given.dipoles or given.dielectric else None
    return replace(kept, dipoles=dipoles, basis=basis_of(job.team, kept, n))


def stored_lines(job: Job, stored: StoredResults, unit: str | None, kept: Input, n: int) -> list[Lines]:
    """The lines of H and any of A alone, with energies in `unit`."""
    given, path = job.arguments, job.arguments.input
    count = len(stored_vector(path, stored, "energies"))
    # The stored strengths took the energies to be in the stored unit.
    factor = in_hartree(unit) / in_hartree(
        stored.attributes.get("unit", unit if path.endswith(".npy") else None)
    )

    def lines(prefix: str) -> Lines:
        energies, strengths = (stored_vector(path, stored, prefix + name, count) for name in _VECTORS[:2])
        return Lines(energies, factor * strengths)

    has_tamm_dancoff = _VECTORS[3] in stored.arrays and not given.dipoles
    if given.tamm_dancoff and not has_tamm_dancoff:
        raise InputError(
            f"{path}: it holds no Tamm–Dancoff strengths for these dipoles; run bse --tamm-dancoff"
        )
    tamm_dancoff = [lines("tamm_dancoff_")] if has_tamm_dancoff else []
    if _VECTORS[1] in stored.arrays and not (given.dipoles or given.dielectric):
        return [lines(""), *tamm_dancoff]
    dipoles = require_dipoles(kept.dipoles, kept)
    energies = stored_vector(path, stored, "energies", count)
    x, y = (stored_source(path, stored, name, (n, count)).read(job.grid, given.block_size) for name in "XY")
    return [lines_of(energies, in_hartree(unit), dipoles, x, y), *tamm_dancoff]
