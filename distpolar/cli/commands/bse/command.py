"""The command `bse`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.request import Request
from distpolar.bse.results import Excitations
from distpolar.cli.commands.bse.blocks import (
    block_workload,
    dipoles_of,
    inspect_blocks,
    load_blocks,
    require_dipoles,
    unit_row,
)
from distpolar.cli.commands.bse.curves import SpectrumPlan
from distpolar.cli.commands.bse.flags import below, zero_tolerance
from distpolar.cli.commands.bse.stored import stored_guess
from distpolar.cli.commands.bse.summary import elpa_rows, excitation_rows, route_rows, state_table
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_excitation_plan
from distpolar.cli.run.memory_check import require_memory
from distpolar.cli.run.signatures import block_signatures
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.results.checksums import bytes_checksum
from distpolar.planning.memory import COPIES, excitation_copies, route_copies
from distpolar.planning.workload import Workload, cases_of, possible_routes
from distpolar.runtime.counters import Meter

_RECORDED = (
    "method",
    "iterations",
    "residual",
    "orthogonality",
    "verification",
    "norm_w",
    "deviation",
    "solver",
)


def _request(job: Job, found: Input | None, load: Workload) -> Request:
    given, n = job.arguments, load.shape[0]
    if given.save_reduced and not (given.out or given.dry_run):
        raise InputError("--save-reduced needs --out")
    if given.count == 0 and not given.save_reduced:
        raise InputError("--count 0 needs --save-reduced")
    unit = given.unit or (found.unit if found else None)
    request = Request(
        options=options_of(given),
        count=given.count,
        below=below(given, unit),
        dipoles=dipoles_of(job, found, n),
        unit=unit,
        tamm_dancoff=given.tamm_dancoff,
        keep_reduced=given.save_reduced,
        solver=given.solver or "auto",
        eigensolver=given.eigensolver or "auto",
        lapack_cutoff=given.lapack_cutoff,
        tolerance=given.tolerance,
        zero_tolerance=zero_tolerance(given, unit),
        guess=stored_guess(job, given.guess, load) if given.guess else None,
        uncoupled=bool(found and found.uncoupled),
        allow_negative=given.allow_negative,
    )
    request.check(n)
    return request


def _dataset_names(given: Namespace, request: Request, found: Input) -> list[str]:
    observed = ["energies", *["oscillator_strengths"] * (request.dipoles is not None)]
    names = [] if request.count == 0 else [observed[0], "X", "Y", *observed[1:]]
    names += [f"tamm_dancoff_{name}" for name in observed if request.tamm_dancoff]
    # Dipoles from a file of their own are kept, so that `verify` finds them. So are those of a solid, for ε.
    wanted = given.dipoles or (request.dipoles is not None and (found.volume or given.volume))
    keeps_dipoles = wanted and names and not (given.out or "").lower().endswith(".npy")
    return names + ["reduced", "basis"] * request.keep_reduced + ["dipole"] * bool(keeps_dipoles)


def _datasets(found: Excitations, request: Request) -> dict[str, Any]:
    tamm_dancoff = found.tamm_dancoff._asdict() if found.tamm_dancoff else {}
    others = {"X": found.x, "Y": found.y, "dipole": request.dipoles}
    return vars(found) | others | {f"tamm_dancoff_{name}": values for name, values in tamm_dancoff.items()}


def _result_bytes(load: Workload, request: Request) -> int:
    n = load.shape[0]
    # How many excitations lie below an energy is not known yet.
    count = 1 if request.below is not None else request.count_of(n)
    return ((2 * n + 4) * count + 3 * n * n * request.keep_reduced) * load.dtype.itemsize


def _spectrum_plan(job: Job, request: Request, found: Input) -> SpectrumPlan | None:
    given = job.arguments
    if not (given.spectrum or given.plot or given.dielectric):
        for name in ("broadening", "line_shape", "window", "points", "volume", "kpoints"):
            if getattr(given, name):
                raise InputError(f"--{name.replace('_', '-')} needs --spectrum or --plot or --dielectric")
        return None
    require_dipoles(request.dipoles, found)
    if given.count == 0:
        raise InputError("a spectrum needs excitations, but --count is 0")
    return SpectrumPlan.of(job, request.unit, found)


def run(job: Job) -> None:
    given = job.arguments
    found = inspect_blocks(job)
    load = block_workload(job, found)
    request, cases = _request(job, found, load), cases_of(load, "bse", None)
    if found is None or given.dry_run:
        print_excitation_plan(job, load, request, _result_bytes(load, request))
        return
    plan = _spectrum_plan(job, request, found)
    request.engine(load.shape[0], load.dtype, job.grid)
    routes = possible_routes(given.method, cases)
    require_memory(
        job,
        load,
        max([excitation_copies(load, request), *(route_copies(load, route) for route in routes)])
        + COPIES["refinement"] * given.refine,
    )
    names = _dataset_names(given, request, found)
    others = {"--spectrum": given.spectrum, "--plot": given.plot, "--dielectric": given.dielectric}
    solver_run = SolverRun(job, names, _result_bytes(load, request), load.matrix_bytes, others)

    loaded = load_blocks(job, found)
    dipoles = None if request.dipoles is None else bytes_checksum(request.dipoles.tobytes())
    if not solver_run.begin(loaded, {"set of dipoles": dipoles}, keep_converged=True):
        return

    (a, b), deviation = loaded.matrices, loaded.deviation or 0.0
    with solver_run.tracing():
        result = solve_excitations(a, b, deviation, request, Meter(), solver_run.progress, solver_run.monitor)
    del a, b, loaded

    report, datasets = result.report, _datasets(result, request)
    complete = result.correlation_energy is not None
    contents, curve_rows = plan.contents(result.lines, "--spectrum", complete=complete) if plan else ({}, [])
    notes: dict[str, Any] = {
        "broadening": found.broadening,
        "volume": given.volume or found.volume,
        "kpoints": given.kpoints or found.kpoints,
    }
    # `verify` checks the result against these.
    notes |= {
        "below": request.below,
        "tolerance": request.tolerance,
        "allow_negative": request.allow_negative or None,
    }
    notes |= {"conventions": "resonant"} if "resonant" in found.conventions else {}
    scalars = {"unit": request.unit, "correlation_energy": result.correlation_energy}
    solver_run.finish(
        {name: datasets[name] for name in names},
        {name: getattr(report, name) for name in _RECORDED}
        | {name: value for name, value in (scalars | notes).items() if value is not None},
        report.as_dict() | scalars,
        [
            ("input", loading.described(found)),
            *deviation_rows(deviation),
            ("signature", block_signatures(load.shape[0]).text),
            unit_row(given, found.unit),
            *route_rows(report),
            *excitation_rows(result, request.unit, request.allow_negative),
            *cost_rows(job, report),
            *elpa_rows(result, job.grid.size),
            *curve_rows,
        ],
        contents,
    )
    if report.count:
        listed = replace(result, tamm_dancoff=None) if request.uncoupled else result
        job.console.say(f"\n{state_table(listed, request.unit)}")
