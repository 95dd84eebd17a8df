"""Using the excitations that `bse` has stored: as a guess, and as the lines of a spectrum."""

import os
from dataclasses import replace

import numpy as np

from distpolar.bse.guess import require_fitting_guess, usable_part
from distpolar.bse.optics import Lines, lines_in_unit, lines_of
from distpolar.bse.policy.request import Request
from distpolar.cli.commands.bse.curves import require_dipoles
from distpolar.cli.commands.bse.optical_constants import shows_epsilon
from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of
from distpolar.io.results.store import ANTIRESONANT_DATASETS, StoredResults, keeps_notes, open_excitations
from distpolar.io.source import Source, naming
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.planning.workload import Workload
from distpolar.units import in_hartree


def stored_guess(job: Job, path: str, workload: Workload) -> tuple[Source, Source]:
    """Return the vectors X and Y of an earlier result, which are not read yet. Collective."""
    if job.team.on_root(lambda: keeps_notes(path) and not os.path.exists(path)):
        raise InputError(f"--guess {path}: no such file")
    stored = open_excitations(job.team, path)
    if stored is None or not {"X", "Y"} <= stored.matrices.keys():
        raise InputError(f"--guess {path}: it is not a result of bse that holds X and Y")
    x = stored.matrices["X"]
    y = stored.matrices["Y"]
    with naming(path):
        require_fitting_guess(x, y, workload.states, workload.order, workload.dtype)
    return x, y


def read_guess(sources: tuple[Source, Source], like: DistMatrix, request: Request) -> Vectors:
    """Read the vectors of `stored_guess`, distributed as `like` is, and keep those of use. Collective."""
    x, y = (source.read(like.grid, like.block_size) for source in sources)
    return usable_part(Vectors(x, y), request)


def _needs_vectors(job: Job, stored: StoredResults) -> bool:
    """Return whether the stored strengths will not do: they are for other dipoles, and have no directions."""
    arguments = job.arguments
    # The curve of A alone has no directions, so a plot that is to show it is one of the absorption.
    is_solid = "dipole" in stored.arrays and "volume" in stored.attributes and not arguments.tamm_dancoff
    return bool(arguments.dipoles or arguments.dielectric or (is_solid and shows_epsilon(arguments)))


def stored_input(job: Job, stored: StoredResults, n: int) -> Input:
    """Return what a result has kept of its input, with dipoles only if the flags need them. Collective."""
    kept = stored.kept_input()
    order = n + stored.matrices["Y"].shape[0] if "Y" in stored.matrices else 2 * n
    dipoles = dipoles_of(job.spec, job.team, kept, n, order) if _needs_vectors(job, stored) else None
    return replace(kept, dipoles=dipoles, basis=basis_of(job.team, kept, n))


def stored_lines(job: Job, stored: StoredResults, unit: str | None, kept: Input, n: int) -> list[Lines]:
    """Return the lines of H and any of A alone, with their energies taken to be in `unit`. Collective."""
    count = len(stored.vector("energies"))
    has_tamm_dancoff = "tamm_dancoff_oscillator_strengths" in stored.arrays and not job.arguments.dipoles
    if job.arguments.tamm_dancoff and not has_tamm_dancoff:
        raise InputError(
            f"{stored.path}: it holds no Tamm–Dancoff strengths for these dipoles; run bse --tamm-dancoff"
        )
    tamm_dancoff = []
    if has_tamm_dancoff:
        tamm_dancoff.append(_lines_from_strengths(stored, unit, count, prefix="tamm_dancoff_"))
    if "oscillator_strengths" in stored.arrays and not _needs_vectors(job, stored):
        return [_lines_from_strengths(stored, unit, count), *tamm_dancoff]
    dipoles = require_dipoles(kept)
    lines = _lines_from_vectors(job, stored, unit, dipoles, n)
    if ANTIRESONANT_DATASETS[0] in stored.arrays:
        lines = lines._replace(
            antiresonant=_lines_from_vectors(job, stored, unit, dipoles, n, "antiresonant_")
        )
    return [lines, *tamm_dancoff]


def _lines_from_vectors(
    job: Job, stored: StoredResults, unit: str | None, dipoles: np.ndarray, n: int, prefix: str = ""
) -> Lines:
    """Return the lines of the stored states, or with a prefix those of the antiresonant ones. Collective."""
    count = len(stored.vector(f"{prefix}energies"))
    energies = stored.vector(f"{prefix}energies", count)
    # The dipoles of an unpaired H have columns for the rows of Y too.
    rows_of_y = dipoles.shape[1] - n or n
    x = stored.matrix(f"{prefix}X", (n, count)).read(job.grid, job.arguments.block_size)
    y = stored.matrix(f"{prefix}Y", (rows_of_y, count)).read(job.grid, job.arguments.block_size)
    return lines_of(-energies if prefix else energies, in_hartree(unit), dipoles, x, y)


def _lines_from_strengths(stored: StoredResults, unit: str | None, count: int, prefix: str = "") -> Lines:
    energies = stored.vector(f"{prefix}energies", count)
    strengths = stored.vector(f"{prefix}oscillator_strengths", count)
    return lines_in_unit(energies, strengths, unit, assumed=stored.unit(presumed=unit))
