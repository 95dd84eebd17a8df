"""The command `spectrum`: by Lanczos from a Hamiltonian, or from the excitations that `bse` has stored."""

from dataclasses import asdict
from types import SimpleNamespace
from typing import Any

from distpolar.bse.spectra.absorption import solve_spectrum
from distpolar.bse.spectra.convergence import DEFAULT_TOLERANCE, SpectrumRequest
from distpolar.bse.verification.bounds import PROOFS
from distpolar.cli.commands.bse.blocks import (
    block_workload,
    dipoles_of,
    inspect_blocks,
    load_blocks,
    require_dipoles,
    unit_row,
)
from distpolar.cli.commands.bse.curves import SpectrumPlan
from distpolar.cli.commands.bse.flags import zero_tolerance
from distpolar.cli.commands.bse.stored import open_excitations, stored_lines
from distpolar.cli.console import plural
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_spectrum_plan
from distpolar.cli.run.memory_check import require_memory
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.hdf5_layout import StoredResults
from distpolar.iteration.report import costs
from distpolar.planning.memory import COPIES
from distpolar.runtime.counters import Meter


def _solver_run(job: Job) -> SolverRun:
    given = job.arguments
    if not (given.spectrum or given.plot or given.dielectric):
        raise InputError(
            "name a file for the spectrum, with --out FILE.csv, --plot FILE.png or --dielectric FILE.csv"
        )
    if (given.spectrum or "").lower().endswith((".h5", ".hdf5", ".npy")):
        raise InputError(f"{given.spectrum}: a spectrum is written as CSV; name a file that ends in .csv")
    return SolverRun(
        job, [], 0, 0, {"--out": given.spectrum, "--plot": given.plot, "--dielectric": given.dielectric}
    )


def _redraw(job: Job, stored: StoredResults) -> None:
    given, noted = job.arguments, stored.attributes
    for flag in (
        "second",
        "tolerance",
        "checkpoint",
        "dry_run",
        "triangle",
        "transposed",
        "symmetrize",
        "zero_tolerance",
        "scissor",
        "transition_energies",
    ):
        if getattr(given, flag):
            name = "a file of block B" if flag == "second" else f"--{flag.replace('_', '-')}"
            raise InputError(f"{given.input} is a result of bse, to which {name} does not apply")
    unit = given.unit or noted.get("unit")
    conventions = frozenset(str(noted.get("conventions", "")).split())
    found = Input(
        broadening=noted.get("broadening"),
        volume=noted.get("volume"),
        kpoints=noted.get("kpoints"),
        conventions=conventions,
    )
    plan, solver_run = SpectrumPlan.of(job, unit, found), _solver_run(job)
    spectra, complete = stored_lines(job, stored, unit)
    files, curve_rows = plan.contents(spectra, "--out", complete=complete)
    count = len(spectra[0].energies)
    rows = [
        ("input", f"{given.input} ({plural(count, 'stored excitation')})"),
        unit_row(given, noted.get("unit")),
        *curve_rows,
    ]
    solver_run.finish({}, {}, {"count": count, "unit": unit}, rows, files)


def run(job: Job) -> None:
    given = job.arguments
    if given.input and (stored := open_excitations(job, given.input)):
        _redraw(job, stored)
        return
    found = inspect_blocks(job)
    load = block_workload(job, found)
    if found is None or given.dry_run:
        print_spectrum_plan(job, load)
        return
    dipoles, unit = require_dipoles(dipoles_of(job, found, load.shape[0]), found), given.unit or found.unit
    plan = SpectrumPlan.of(job, unit, found)
    tolerance = DEFAULT_TOLERANCE if given.tolerance is None else given.tolerance
    request = SpectrumRequest(
        dipoles,
        plan.sampling,
        unit,
        tolerance,
        given.tamm_dancoff and not found.uncoupled,
        zero_tolerance(given, unit),
        plan.solid,
    )
    request.check()
    # Complex dipoles make the recurrence complex.
    require_memory(
        job, load, COPIES["spectrum"] * (2 if load.dtype.kind == "f" and dipoles.imag.any() else 1)
    )
    solver_run, loaded = _solver_run(job), load_blocks(job, found)
    if not solver_run.begin(
        loaded,
        {"set of dipoles": bytes_checksum(dipoles.tobytes()), "--zero-tolerance": request.zero_tolerance},
    ):
        return

    (a, b), meter = loaded.matrices, Meter()
    with solver_run.tracing():
        results = solve_spectrum(a, b, request, solver_run.monitor)
    report: dict[str, Any] = {
        "lanczos_steps": sum(result.steps for result in results),
        "inverse": results[0].inverse,
        "zero_modes": results[0].zero_modes,
        "stability": results[0].stability,
        "error": max(result.error for result in results),
        "tolerance": tolerance,
        "unit": unit,
        "deviation": loaded.deviation,
        "grid": job.grid.shape,
        "block_size": a.block_size,
    }
    spent = costs(job.team, meter)
    spectra = [result.lines for result in results] * (2 if given.tamm_dancoff and found.uncoupled else 1)
    files, curve_rows = plan.contents(spectra, "--out", are_excitations=False)
    rows = [
        ("input", loading.described(found)),
        *deviation_rows(loaded.deviation),
        unit_row(given, found.unit),
        ("stability", f"shown {PROOFS[report['stability']]}"),
        ("solver", f"Lanczos{' on inverses' * report['inverse']}, {plural(report['lanczos_steps'], 'step')}"),
        ("error", f"at most {report['error']:.1e} of the peak (tolerance {tolerance:.1e})"),
        *cost_rows(job, SimpleNamespace(**spent, block_size=a.block_size)),
        *curve_rows,
    ]
    report |= {"seconds": spent["seconds"], "ranks": [asdict(rank) for rank in spent["ranks"]]}
    solver_run.finish({}, {}, report, rows, files)
