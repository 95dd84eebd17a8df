"""The command `bse`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.observables import asks_for_all_states, binding_energy, static_epsilon_of_excitations
from distpolar.bse.policy.plans import ExcitationPlan, plan_excitations
from distpolar.bse.policy.request import Request, checked_window
from distpolar.bse.results import Excitations
from distpolar.cli.commands.bse.curves import CurveFiles, require_dipoles, require_feasible_curves
from distpolar.cli.commands.bse.optical_constants import OpticalConstants, reported_epsilon
from distpolar.cli.commands.bse.state_file import state_file
from distpolar.cli.commands.bse.state_table import state_tables
from distpolar.cli.commands.bse.stored import read_guess, stored_guess
from distpolar.cli.commands.bse.summary import (
    basis_rows,
    binding_rows,
    direction_rows,
    elpa_rows,
    excitation_rows,
    route_rows,
    strength_rows,
    unit_row,
)
from distpolar.cli.commands.bse.to_yambo import YamboOutput
from distpolar.cli.flags import in_unit, one_in_unit, options_of
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.signatures import block_signatures
from distpolar.cli.run.solver_run import RECORDED_FIELDS, Content, SharedContent, SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of, hamiltonian_in
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.store import ANTIRESONANT_DATASETS, keeps_notes
from distpolar.io.source import Source
from distpolar.matrix.elementwise import diagonal
from distpolar.runtime.counters import Meter
from distpolar.wording import option

# The fields of the report that a result keeps as attributes.
_RECORDED = (*RECORDED_FIELDS, "norm_w", "deviation", "solver")
# The input's conventions that bear on ε. The others only say how its blocks are made symmetric.
_KEPT_CONVENTIONS = frozenset({"resonant", "supercell", "macroscopic", "uncoupled", "antiresonant", "unlike"})
# These flags mean nothing unless a curve is written.
_CURVE_FLAGS = ("broadening", "line_shape", "window", "points", "volume", "kpoints")


def run(job: Job) -> None:
    arguments = job.arguments
    contents, workload = loading.inspect(job, as_blocks=True)
    n = workload.states
    guess_sources = stored_guess(job, arguments.guess, workload) if arguments.guess else None
    request = _request(job, contents, n)
    plan = plan_excitations(workload, job.resources(), request)
    contents = replace(contents, dipoles=request.dipoles, basis=basis_of(job.team, contents, n))
    if _wants_curves(arguments):
        require_feasible_curves(job, request.unit, contents, _presumed_count(request))
    # A dry run with --size has no input to check.
    yambo = YamboOutput.of(job, contents, request) if arguments.to_yambo and contents.sources else None
    if arguments.dry_run:
        print_plan(job, plan)
        return

    _check_curve_flags(arguments, contents)
    constants = OpticalConstants.of(
        arguments, request.unit, contents, complete=asks_for_all_states(request, n)
    )
    curve_files = None
    if _wants_curves(arguments):
        curve_files = CurveFiles.of(job, request.unit, contents, constants, request.between)
    degeneracy = one_in_unit(arguments.degeneracy, request.unit, "--degeneracy")
    plan.require()
    other_files = {
        "--spectrum": arguments.spectrum,
        "--plot": arguments.plot,
        "--dielectric": arguments.dielectric,
        "--states": arguments.states,
    }
    names = _dataset_names(arguments, request, contents)
    solver_run = SolverRun(job, names, plan, other_files, yambo.file if yambo else None)

    result = _solve(job, solver_run, contents, request, plan, guess_sources, curve_files)
    if result is None:
        return
    datasets = _datasets(arguments, request, contents, result)
    attributes = _attributes(arguments, request, contents, result, constants)
    with solver_run.concluding(datasets, attributes):
        # For block A alone, the Tamm–Dancoff columns would only repeat the others.
        tamm_dancoff = None if request.uncoupled else result.tamm_dancoff
        listed = replace(result, tamm_dancoff=tamm_dancoff, transitions=contents.basis.transitions)
        files: dict[str, Content] = {"--states": state_file(listed, degeneracy)} if arguments.states else {}
        if yambo is not None:
            files[yambo.file.flag] = SharedContent(partial(yambo.write, result))
        _derive_and_summarize(job, solver_run, contents, plan, result, constants, curve_files, files)
        if result.report.count:
            job.console.say(f"\n{state_tables(listed, degeneracy)}")


def _request(job: Job, contents: Input, n: int) -> Request:
    """Return the checked request that the flags make."""
    arguments = job.arguments
    if arguments.save_reduced and not (arguments.out or arguments.dry_run):
        raise InputError("--save-reduced needs --out")
    if arguments.count == 0 and arguments.states:
        raise InputError("--states needs excitations, but --count is 0")
    if arguments.count == 0 and arguments.out and not (arguments.save_reduced or keeps_notes(arguments.out)):
        raise InputError("a .npy file cannot hold the correlation energy of --count 0; name an .h5 file")
    unit = arguments.unit or contents.unit
    request = Request(
        options=options_of(arguments),
        count=arguments.count,
        below=one_in_unit(arguments.below, unit, "--below"),
        between=checked_window(in_unit(arguments.between, unit, "--between") or None),
        dipoles=dipoles_of(job.spec, job.team, contents, n),
        unit=unit,
        tamm_dancoff=arguments.tamm_dancoff,
        keep_reduced=arguments.save_reduced,
        solver=arguments.solver or "auto",
        eigensolver=arguments.eigensolver or "auto",
        elpa_stages=arguments.elpa_stages,
        lapack_cutoff=arguments.lapack_cutoff,
        tolerance=arguments.tolerance,
        zero_tolerance=one_in_unit(arguments.zero_tolerance, unit, "--zero-tolerance"),
        has_guess=bool(arguments.guess),
        uncoupled=contents.uncoupled,
        unpaired=contents.resonant is not None,
        allow_negative=arguments.allow_negative,
    )
    request.check(n)
    return request


def _wants_curves(arguments: Namespace) -> bool:
    return bool(arguments.spectrum or arguments.plot or arguments.dielectric)


def _presumed_count(request: Request) -> int | None:
    """Return how many lines a curve is taken to have before the solve, or None for all."""
    if request.below is not None or request.between is not None:
        # Two are the fewest that span a range.
        return 2
    return request.count


def _check_curve_flags(arguments: Namespace, contents: Input) -> None:
    """Raise `InputError` if a curve is asked for but cannot be had, or is described but not asked for."""
    if _wants_curves(arguments):
        require_dipoles(contents)
        if arguments.count == 0:
            raise InputError("a spectrum needs excitations, but --count is 0")
        return
    for name in _CURVE_FLAGS:
        if getattr(arguments, name):
            raise InputError(f"{option(name)} needs --spectrum or --plot or --dielectric")


def _dataset_names(arguments: Namespace, request: Request, contents: Input) -> list[str]:
    """Return the names of the result's datasets, in the order in which they are written."""
    has_dipoles = request.dipoles is not None
    names = []
    if request.count != 0:
        names += ["energies", "X", "Y"]
        if has_dipoles:
            names.append("oscillator_strengths")
    if request.between is not None:
        names.append("numbers")
    if request.unpaired and asks_for_all_states(request, contents.block_order):
        names += ANTIRESONANT_DATASETS
    if request.tamm_dancoff:
        names.append("tamm_dancoff_energies")
        if has_dipoles:
            names.append("tamm_dancoff_oscillator_strengths")
    has_states = bool(names)
    if request.keep_reduced:
        names += ["reduced", "basis"]
    # Where each array takes a file of its own, those of the input are written only beside a reduction alone.
    if has_states and arguments.out and not keeps_notes(arguments.out):
        return names
    # Dipoles from a file of their own are kept, so that `verify` finds them. So are those of a solid, for ε.
    is_solid = bool(contents.volume or arguments.volume)
    if arguments.dipoles or (has_dipoles and is_solid):
        names.append("dipole")
    return [*names, *contents.basis.datasets()]


def _solve(
    job: Job,
    solver_run: SolverRun,
    contents: Input,
    request: Request,
    plan: ExcitationPlan,
    guess_sources: tuple[Source, Source] | None,
    curve_files: CurveFiles | None,
) -> Excitations | None:
    """Read the blocks and solve, or return None if an earlier run has done that. No block is kept."""
    loaded = loading.load(job, contents, as_blocks=True)
    dipole_checksum = None if request.dipoles is None else bytes_checksum(request.dipoles.tobytes())
    if not solver_run.begin(loaded, {"set of dipoles": dipole_checksum}, keep_converged=True):
        return None
    matrix = loaded.matrices[0]
    if curve_files is not None:
        diagonal_of_a = diagonal(matrix)[: contents.block_order]
        curve_files.sampling.require_resolvable_for(diagonal_of_a, _presumed_count(request))
    deviation = loaded.deviation or 0.0
    guess = read_guess(guess_sources, matrix, request) if guess_sources else None
    with solver_run.solving():
        return solve_excitations(
            hamiltonian_in(loaded, contents),
            deviation,
            plan,
            Meter(),
            solver_run.progress,
            solver_run.monitor,
            guess,
        )


def _datasets(arguments: Namespace, request: Request, contents: Input, result: Excitations) -> dict[str, Any]:
    """Return the datasets that `_dataset_names` lists."""
    available = {
        "energies": result.energies,
        "X": result.x,
        "Y": result.y,
        "oscillator_strengths": result.oscillator_strengths,
        "numbers": result.numbers,
        "reduced": result.reduced,
        "basis": result.basis,
        "dipole": request.dipoles,
        **contents.basis.datasets(),
    }
    if result.antiresonant is not None:
        available.update(zip(ANTIRESONANT_DATASETS, result.antiresonant, strict=True))
    if result.tamm_dancoff is not None:
        available["tamm_dancoff_energies"] = result.tamm_dancoff.energies
        available["tamm_dancoff_oscillator_strengths"] = result.tamm_dancoff.oscillator_strengths
    return {name: available[name] for name in _dataset_names(arguments, request, contents)}


def _attributes(
    arguments: Namespace,
    request: Request,
    contents: Input,
    result: Excitations,
    constants: OpticalConstants | None,
) -> dict[str, Any]:
    """Return the result's attributes. With them `spectrum` redraws it, and `verify` checks it."""
    notes = {
        "unit": request.unit,
        "correlation_energy": result.correlation_energy,
        **(constants.notes() if constants else {"height": contents.height}),
        "broadening": contents.broadening,
        "volume": arguments.volume or contents.volume,
        "kpoints": arguments.kpoints or contents.kpoints,
        "conventions": " ".join(sorted(contents.conventions & _KEPT_CONVENTIONS)) or None,
        "directions": None if request.dipoles is None else len(request.dipoles),
        "energy_error": result.report.energy_error,
        "certificate": result.report.certificate,
        "complete_below": result.report.complete_below,
        "below": request.below,
        "tolerance": request.tolerance,
        "allow_negative": request.allow_negative or None,
    }
    if request.between is not None:
        low, high = request.between
        notes |= {"between_low": low, "between_high": high, "states_below": result.report.states_below}
    recorded = {name: getattr(result.report, name) for name in _RECORDED}
    return recorded | {name: value for name, value in notes.items() if value is not None}


def _derive_and_summarize(
    job: Job,
    solver_run: SolverRun,
    contents: Input,
    plan: ExcitationPlan,
    result: Excitations,
    constants: OpticalConstants | None,
    curve_files: CurveFiles | None,
    files: dict[str, Content],
) -> None:
    """Write the report, the curves and the other `files`, and print the summary."""
    arguments = job.arguments
    request = plan.request
    unit = request.unit
    binding = binding_energy(contents.basis.transition_energies, result)
    static = static_epsilon_of_excitations(constants.solid if constants else None, result, request)
    report = {
        **result.report.as_dict(),
        "unit": unit,
        "correlation_energy": result.correlation_energy,
        "static_epsilon": reported_epsilon(static),
        "binding_energy": binding,
    }
    rows = [
        ("input", loading.described(contents)),
        *deviation_rows(result.report.deviation),
        ("signature", block_signatures(plan.workload).text),
        unit_row(arguments.unit, contents.unit),
        *direction_rows(request.dipoles),
        *strength_rows(result, arguments.kpoints or contents.kpoints),
        *basis_rows(contents.basis, unit),
        *route_rows(result.report),
        *excitation_rows(result, unit, allow_negative=request.allow_negative),
        *binding_rows(binding, unit),
        *cost_rows(job, result.report),
        *elpa_rows(result, job.grid.size),
    ]
    if curve_files is not None:
        curves, broadening_row = curve_files.prepare(result.lines, "--spectrum", complete=result.is_complete)
        files = curves | files
        rows.append(broadening_row)
    if constants is not None and static is not None:
        rows += constants.rows(static)
    solver_run.finish(report, rows, files)
