"""Reading back the excitations that `bse` has stored."""

import os
from dataclasses import replace

from distpolar.bse.guess import require_fitting_guess, usable_part
from distpolar.bse.optics import Lines, lines_in_unit, lines_of
from distpolar.bse.policy.request import Request
from distpolar.cli.commands.bse.curves import require_dipoles
from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of
from distpolar.io.results.store import StoredResults, keeps_notes, open_excitations
from distpolar.io.source import Source, naming
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.planning.workload import Workload
from distpolar.units import in_hartree

_VECTORS = ("energies", "oscillator_strengths", "tamm_dancoff_energies", "tamm_dancoff_oscillator_strengths")


def stored_guess(job: Job, path: str, load: Workload) -> tuple[Source, Source]:
    """The vectors of an earlier result, which are not read yet. Collective."""
    if job.team.on_root(lambda: keeps_notes(path) and not os.path.exists(path)):
        raise InputError(f"--guess {path}: no such file")
    stored = open_excitations(job.team, path)
    if stored is None or not {"X", "Y"} <= stored.matrices.keys():
        raise InputError(f"--guess {path}: it is not a result of bse that holds X and Y")
    x, y = stored.matrices["X"], stored.matrices["Y"]
    with naming(path):
        require_fitting_guess(x, y, load.shape[0], load.dtype)
    return x, y


def read_guess(sources: tuple[Source, Source], like: DistMatrix, request: Request) -> Vectors:
    """Read the vectors of `stored_guess`, distributed as `like` is, and keep those of use. Collective."""
    x, y = (source.read(like.grid, like.block_size) for source in sources)
    return usable_part(Vectors(x, y), request)


def stored_input(job: Job, stored: StoredResults, n: int) -> Input:
    """What a result has kept of its input, with any dipoles of --dipoles. Collective."""
    given = job.arguments
    kept = stored.kept_input()
    dipoles = dipoles_of(job.spec, job.team, kept, n) if given.dipoles or given.dielectric else None
    return replace(kept, dipoles=dipoles, basis=basis_of(job.team, kept, n))


def stored_lines(job: Job, stored: StoredResults, unit: str | None, kept: Input, n: int) -> list[Lines]:
    """The lines of H and any of A alone, with energies in `unit`."""
    given, path = job.arguments, job.arguments.input
    count = len(stored.vector("energies"))

    def lines(prefix: str) -> Lines:
        energies, strengths = (stored.vector(prefix + name, count) for name in _VECTORS[:2])
        return lines_in_unit(energies, strengths, unit, assumed=stored.unit(presumed=unit))

    has_tamm_dancoff = _VECTORS[3] in stored.arrays and not given.dipoles
    if given.tamm_dancoff and not has_tamm_dancoff:
        raise InputError(
            f"{path}: it holds no Tamm–Dancoff strengths for these dipoles; run bse --tamm-dancoff"
        )
    tamm_dancoff = [lines("tamm_dancoff_")] if has_tamm_dancoff else []
    if _VECTORS[1] in stored.arrays and not (given.dipoles or given.dielectric):
        return [lines(""), *tamm_dancoff]
    dipoles = require_dipoles(kept.dipoles, kept)
    energies = stored.vector("energies", count)
    x, y = (stored.matrix(name, (n, count)).read(job.grid, given.block_size) for name in "XY")
    return [lines_of(energies, in_hartree(unit), dipoles, x, y), *tamm_dancoff]
