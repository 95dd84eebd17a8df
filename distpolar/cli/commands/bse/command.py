"""The command `bse`."""

from argparse import Namespace
from typing import Any

from distpolar.bse.excitations import LAST_STAGE, Request, solve_excitations
from distpolar.bse.optics import as_dipoles
from distpolar.bse.results import Excitations
from distpolar.cli.commands.bse.blocks import block_workload, load_blocks
from distpolar.cli.commands.bse.spectrum import SpectrumPlan
from distpolar.cli.commands.bse.summary import excitation_rows, state_table
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.memory_check import require_memory
from distpolar.cli.run.signatures import block_signatures
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows, iteration_rows
from distpolar.errors import InputError
from distpolar.io.inputs import Input, read_dipoles
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.source import naming
from distpolar.planning.memory import COPIES, checkpoint_bytes, route_copies
from distpolar.planning.workload import Workload, cases_of, possible_routes
from distpolar.runtime.counters import Meter

_RECORDED = ("method", "iterations", "residual", "orthogonality", "verification", "norm_w", "deviation")


def _request(job: Job, found: Input | None, n: int) -> Request:
    given, dipoles = job.arguments, found.dipoles if found else None
    if given.dipoles:
        dipoles = read_dipoles(job.team, given.dipoles)
    if given.save_reduced and not (given.out or given.dry_run):
        raise InputError("--save-reduced needs --out")
    if given.count == 0 and not given.save_reduced:
        raise InputError("--count 0 needs --save-reduced")
    if dipoles is not None:
        with naming(given.dipoles or given.input):
            dipoles = as_dipoles(dipoles, n)
    request = Request(
        options_of(given),
        given.count,
        dipoles,
        given.unit or (found.unit if found else None),
        given.tamm_dancoff,
        given.save_reduced,
        given.lapack_cutoff,
    )
    request.check(n)
    return request


def _dataset_names(given: Namespace, request: Request) -> list[str]:
    observed = ["energies", *["oscillator_strengths"] * (request.dipoles is not None)]
    names = [] if request.count == 0 else [observed[0], "X", "Y", *observed[1:]]
    names += [f"tamm_dancoff_{name}" for name in observed if request.tamm_dancoff]
    # Dipoles from a file of their own are kept, so that `verify` finds them.
    keeps_dipoles = given.dipoles and names and not (given.out or "").lower().endswith(".npy")
    return names + ["reduced", "basis"] * request.keep_reduced + ["dipole"] * bool(keeps_dipoles)


def _datasets(found: Excitations, request: Request) -> dict[str, Any]:
    tamm_dancoff = found.tamm_dancoff._asdict() if found.tamm_dancoff else {}
    others = {"X": found.x, "Y": found.y, "dipole": request.dipoles}
    return vars(found) | others | {f"tamm_dancoff_{name}": values for name, values in tamm_dancoff.items()}


def _result_bytes(load: Workload, request: Request) -> int:
    n = load.shape[0]
    count = n if request.count is None else request.count
    return ((2 * n + 4) * count + 3 * n * n * request.keep_reduced) * load.dtype.itemsize


def _unit_row(given: Namespace, found: Input) -> tuple[str, str]:
    if given.unit:
        overruled = f", although the input says {found.unit}" * (found.unit not in (None, given.unit))
        return "unit", f"{given.unit}, from --unit{overruled}"
    return "unit", f"{found.unit}, as the input says" if found.unit else "not known; --unit gives it"


def run(job: Job) -> None:
    given = job.arguments
    found = loading.inspect(job) if given.input else None
    load = block_workload(job, found)
    request, cases = _request(job, found, load.shape[0]), cases_of(load, "bse", None)
    if found is None or given.dry_run:
        print_plan(job, load, cases, _result_bytes(load, request))
        return
    plan = SpectrumPlan.of(job, request.unit, found.broadening, request.dipoles is not None)
    routes = possible_routes(given.method, cases)
    require_memory(job, load, max([COPIES["bse"], *(route_copies(load, route) for route in routes)]))
    names, others = _dataset_names(given, request), {"--spectrum": given.spectrum, "--plot": given.plot}
    solver_run = SolverRun(job, names, _result_bytes(load, request), checkpoint_bytes(load, routes), others)

    loaded = load_blocks(job, found)
    dipoles = None if request.dipoles is None else bytes_checksum(request.dipoles.tobytes())
    if not solver_run.begin(loaded, {"set of dipoles": dipoles}, keep_converged=True):
        return

    def announce(stage: str) -> None:
        # A stop signal is ignored at the last stage, since the run is about to finish anyway.
        if solver_run.checkpoints is not None and stage != LAST_STAGE:
            solver_run.checkpoints.stop_if_asked()
        job.console.activity(stage)

    (a, b), deviation = loaded.matrices, loaded.deviation or 0.0
    with solver_run.tracing():
        result = solve_excitations(
            a, b, deviation, request, Meter(), solver_run.progress, solver_run.checkpoints, announce
        )
    del a, b, loaded

    report, datasets = result.report, _datasets(result, request)
    contents, lines = plan.contents(result) if plan else ({}, "")
    scalars = {"unit": request.unit, "correlation_energy": result.correlation_energy}
    solver_run.finish(
        {name: datasets[name] for name in names},
        {name: getattr(report, name) for name in _RECORDED}
        | {name: value for name, value in scalars.items() if value is not None},
        report.as_dict() | scalars,
        [
            ("input", loading.described(found)),
            *deviation_rows(deviation),
            ("signature", block_signatures(load.shape[0]).text),
            _unit_row(given, found),
            *iteration_rows(report),
            *excitation_rows(result, request.unit),
            *cost_rows(job, report),
            *[("broadening", lines)] * bool(lines),
        ],
        contents,
    )
    if report.count:
        job.console.say(f"\n{state_table(result, request.unit)}")
