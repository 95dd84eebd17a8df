"""The command `bse`."""

from argparse import Namespace
from typing import Any

from distpolar.bse.excitations import LAST_STAGE, Request, excite
from distpolar.bse.optics import as_dipoles
from distpolar.bse.results import Excitations
from distpolar.cli import loading
from distpolar.cli.bse_input import block_workload, load_blocks
from distpolar.cli.bse_recheck import recheck
from distpolar.cli.bse_spectrum import SpectrumPlan
from distpolar.cli.bse_summary import excitation_rows, state_table
from distpolar.cli.course import Course
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job
from distpolar.cli.needs import Workload, routes_of
from distpolar.cli.preflight import print_plan, require_memory
from distpolar.cli.summary import cost_rows, deviation_rows, iteration_rows
from distpolar.errors import InputError
from distpolar.io.checkpoint_sums import bytes_checksum
from distpolar.io.inputs import Input, read_dipoles
from distpolar.io.source import naming
from distpolar.runtime.counters import Meter

__all__ = ["recheck", "run"]

_RECORDED = ("method", "iterations", "residual", "orthogonality", "verification", "norm_w", "deviation")


def _route(method: str) -> str:
    first = routes_of(method, (1, 1), blocks=True)[0]
    return "bse" if first == "blocks" else first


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
    alone = found.tamm_dancoff._asdict() if found.tamm_dancoff else {}
    others = {"X": found.x, "Y": found.y, "dipole": request.dipoles}
    return vars(found) | others | {f"tamm_dancoff_{name}": values for name, values in alone.items()}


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
    load = block_workload(job, found, _route(given.method))
    request = _request(job, found, load.shape[0])
    if found is None or given.dry_run:
        print_plan(job, load, _result_bytes(load, request))
        job.console.say(
            "The flops are the sign function's. The eigenpairs take up to five times as many again."
        )
        return
    plan = SpectrumPlan.of(job, request.unit, found.broadening, request.dipoles is not None)
    require_memory(job, load)
    names, others = _dataset_names(given, request), {"--spectrum": given.spectrum, "--plot": given.plot}
    course = Course(job, load, names, _result_bytes(load, request), others)

    loaded = load_blocks(job, found)
    dipoles = None if request.dipoles is None else bytes_checksum(request.dipoles.tobytes())
    if not course.begin(loaded, {"set of dipoles": dipoles}, keep_converged=True):
        return

    def announce(stage: str) -> None:
        # So near the end, finishing is the better way to stop.
        if course.checkpoints is not None and stage != LAST_STAGE:
            course.checkpoints.stop_if_asked()
        job.console.activity(stage)

    (a, b), deviation = loaded.matrices, loaded.deviation or 0.0
    with course.tracing():
        result = excite(a, b, deviation, request, Meter(), course.progress, course.checkpoints, announce)
    del a, b, loaded

    report, datasets = result.report, _datasets(result, request)
    contents, lines = plan.contents(result) if plan else ({}, "")
    scalars = {"unit": request.unit, "correlation_energy": result.correlation_energy}
    course.deliver(
        {name: datasets[name] for name in names},
        {name: getattr(report, name) for name in _RECORDED}
        | {name: value for name, value in scalars.items() if value is not None},
        report.as_dict() | scalars,
        [
            ("input", loading.described(found)),
            *deviation_rows(deviation),
            ("signature", loading.block_signatures(load.shape[0]).text),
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
