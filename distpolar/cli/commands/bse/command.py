"""The command `bse`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.observables import asks_for_all_states, binding_energy, static_epsilon_of_excitations
from distpolar.bse.policy.plans import plan_excitations
from distpolar.bse.policy.request import Request
from distpolar.bse.results import Excitations
from distpolar.cli.commands.bse.curves import SpectrumPlan, require_dipoles
from distpolar.cli.commands.bse.optical_constants import OpticalConstants, reported_epsilon
from distpolar.cli.commands.bse.stored import read_guess, stored_guess
from distpolar.cli.commands.bse.summary import (
    basis_rows,
    binding_rows,
    elpa_rows,
    excitation_rows,
    route_rows,
    state_table,
    unit_row,
)
from distpolar.cli.flags import one_in_unit, options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.signatures import block_signatures
from distpolar.cli.run.solver_run import RECORDED_FIELDS, SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.store import keeps_notes
from distpolar.planning.workload import Workload
from distpolar.runtime.counters import Meter

_RECORDED = (*RECORDED_FIELDS, "norm_w", "deviation", "solver")


def _request(job: Job, found: Input, load: Workload) -> Request:
    given, n = job.arguments, load.shape[0]
    if given.save_reduced and not (given.out or given.dry_run):
        raise InputError("--save-reduced needs --out")
    if given.count == 0 and not given.save_reduced:
        raise InputError("--count 0 needs --save-reduced")
    unit = given.unit or found.unit
    request = Request(
        options=options_of(given),
        count=given.count,
        below=one_in_unit(given.below, unit, "--below"),
        dipoles=dipoles_of(job.spec, job.team, found, n),
        unit=unit,
        tamm_dancoff=given.tamm_dancoff,
        keep_reduced=given.save_reduced,
        solver=given.solver or "auto",
        eigensolver=given.eigensolver or "auto",
        lapack_cutoff=given.lapack_cutoff,
        tolerance=given.tolerance,
        zero_tolerance=one_in_unit(given.zero_tolerance, unit, "--zero-tolerance"),
        has_guess=bool(given.guess),
        uncoupled=found.uncoupled,
        allow_negative=given.allow_negative,
    )
    request.check(n)
    return request


def _dataset_names(given: Namespace, request: Request, found: Input) -> list[str]:
    observed = ["energies"] if request.dipoles is None else ["energies", "oscillator_strengths"]
    names = [] if request.count == 0 else [observed[0], "X", "Y", *observed[1:]]
    names += [f"tamm_dancoff_{name}" for name in observed if request.tamm_dancoff]
    # Dipoles from a file of their own are kept, so that `verify` finds them. So are those of a solid, for ε.
    wanted = given.dipoles or (request.dipoles is not None and (found.volume or given.volume))
    beside = ["dipole", *found.basis.datasets()] if wanted else list(found.basis.datasets())
    keeps_more = names and (not given.out or keeps_notes(given.out))
    if request.keep_reduced:
        names += ["reduced", "basis"]
    return names + beside if keeps_more else names


def _datasets(found: Excitations, request: Request) -> dict[str, Any]:
    tamm_dancoff = found.tamm_dancoff._asdict() if found.tamm_dancoff else {}
    others = {"X": found.x, "Y": found.y, "dipole": request.dipoles}
    return vars(found) | others | {f"tamm_dancoff_{name}": values for name, values in tamm_dancoff.items()}


def _optics(
    job: Job, request: Request, found: Input, n: int
) -> tuple[SpectrumPlan | None, OpticalConstants | None]:
    given = job.arguments
    if wants_curves := given.spectrum or given.plot or given.dielectric:
        require_dipoles(request.dipoles, found)
        if given.count == 0:
            raise InputError("a spectrum needs excitations, but --count is 0")
    else:
        for name in ("broadening", "line_shape", "window", "points", "volume", "kpoints"):
            if getattr(given, name):
                raise InputError(f"--{name.replace('_', '-')} needs --spectrum or --plot or --dielectric")
    complete = asks_for_all_states(request, n)
    constants = OpticalConstants.of(
        given, request.unit, replace(found, dipoles=request.dipoles), complete=complete
    )
    return SpectrumPlan.of(job, request.unit, found, constants) if wants_curves else None, constants


def _notes(
    given: Namespace, request: Request, found: Input, constants: OpticalConstants | None
) -> dict[str, Any]:
    """What `spectrum` needs to redraw a result, and what `verify` checks it against."""
    conventions = found.conventions & {"resonant", "supercell", "macroscopic", "uncoupled"}
    return (constants.notes() if constants else {"height": found.height}) | {
        "broadening": found.broadening,
        "volume": given.volume or found.volume,
        "kpoints": given.kpoints or found.kpoints,
        "conventions": " ".join(sorted(conventions)) or None,
        "below": request.below,
        "tolerance": request.tolerance,
        "allow_negative": request.allow_negative or None,
    }


def run(job: Job) -> None:
    given = job.arguments
    found, load = loading.inspect(job, as_blocks=True)
    guess_sources = stored_guess(job, given.guess, load) if given.guess else None
    request = _request(job, found, load)
    plan = plan_excitations(load, job.resources(), request)
    if given.dry_run:
        print_plan(job, plan)
        return
    found = replace(found, basis=basis_of(job.team, found, load.shape[0]))
    curves, constants = _optics(job, request, found, load.shape[0])
    plan.require()
    names = _dataset_names(given, request, found)
    others = {"--spectrum": given.spectrum, "--plot": given.plot, "--dielectric": given.dielectric}
    solver_run = SolverRun(job, names, plan, others)

    loaded = loading.load(job, found, as_blocks=True)
    dipoles = None if request.dipoles is None else bytes_checksum(request.dipoles.tobytes())
    if not solver_run.begin(loaded, {"set of dipoles": dipoles}, keep_converged=True):
        return

    (a, b), deviation = loaded.matrices, loaded.deviation or 0.0
    guess = read_guess(guess_sources, a, request) if guess_sources else None
    with solver_run.tracing():
        result = solve_excitations(
            a, b, deviation, plan, Meter(), solver_run.progress, solver_run.monitor, guess
        )
    del a, b, loaded, guess

    report, datasets = result.report, _datasets(result, request) | found.basis.datasets()
    complete = result.is_complete
    contents, curve_rows = (
        curves.contents(result.lines, "--spectrum", complete=complete) if curves else ({}, [])
    )
    binding = binding_energy(found.basis.transition_energies, result.energies)
    static = static_epsilon_of_excitations(constants.solid if constants else None, result)
    if constants is not None and static is not None:
        curve_rows += constants.rows(static)
    notes = _notes(given, request, found, constants)
    scalars = {"unit": request.unit, "correlation_energy": result.correlation_energy}
    solver_run.finish(
        {name: datasets[name] for name in names},
        {name: getattr(report, name) for name in _RECORDED}
        | {name: value for name, value in (scalars | notes).items() if value is not None},
        report.as_dict() | scalars | {"static_epsilon": reported_epsilon(static), "binding_energy": binding},
        [
            ("input", loading.described(found)),
            *deviation_rows(deviation),
            ("signature", block_signatures(load.shape[0]).text),
            unit_row(given.unit, found.unit),
            *basis_rows(found.basis, request.unit),
            *route_rows(report),
            *excitation_rows(result, request.unit, request.allow_negative),
            *binding_rows(binding, request.unit),
            *cost_rows(job, report),
            *elpa_rows(result, job.grid.size),
            *curve_rows,
        ],
        contents,
    )
    if report.count:
        tamm_dancoff = None if request.uncoupled else result.tamm_dancoff
        listed = replace(result, tamm_dancoff=tamm_dancoff, transitions=found.basis.transitions)
        job.console.say(f"\n{state_table(listed, request.unit)}")
