"""The command `spectrum`: by Lanczos from a Hamiltonian, or from the excitations that `bse` has stored."""

from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any

from distpolar.bse.interface.stored import excitations_in
from distpolar.bse.lanczos_spectrum import solve_spectrum
from distpolar.bse.observables import Accuracy, static_epsilon_of_lines, static_epsilon_of_quadrature
from distpolar.bse.optics import Lines
from distpolar.bse.policy.plans import plan_spectrum
from distpolar.bse.spectra.convergence import Quadrature
from distpolar.bse.spectra.request import DEFAULT_TOLERANCE, SpectrumRequest
from distpolar.bse.verification.bounds import PROOFS
from distpolar.cli.commands.bse.curves import CurveFiles, require_dipoles, require_feasible_curves
from distpolar.cli.commands.bse.optical_constants import (
    OpticalConstants,
    needs_tensor,
    reported_epsilon,
    shows_epsilon,
)
from distpolar.cli.commands.bse.state_file import state_file
from distpolar.cli.commands.bse.stored import stored_input, stored_lines
from distpolar.cli.commands.bse.summary import Row, basis_rows, direction_rows, stored_direction_row, unit_row
from distpolar.cli.flags import one_in_unit
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.solver_run import Content, SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of, hamiltonian_in
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.store import (
    ANTIRESONANT_DATASETS,
    StoredResults,
    has_result_suffix,
    open_excitations,
)
from distpolar.iteration.report import costs
from distpolar.matrix.elementwise import diagonal
from distpolar.runtime.counters import Meter
from distpolar.wording import option, plural

# Of the flags that describe the input, only these apply to a stored result.
_INPUT_FLAGS_FOR_RESULTS = ("input", "dipoles", "shape", "kpoints", "tamm_dancoff", "unit")
# These flags concern the Lanczos method, which a stored result does not need.
_LANCZOS_FLAGS = ("tolerance", "zero_tolerance", "checkpoint", "dry_run")


def run(job: Job) -> None:
    arguments = job.arguments
    stored = open_excitations(job.team, arguments.input) if arguments.input else None
    if arguments.degeneracy and not arguments.states:
        raise InputError("--degeneracy needs --states")
    if stored is None:
        if arguments.states:
            raise InputError("--states needs a result of bse, since the Lanczos method computes no state")
        _from_hamiltonian(job)
    else:
        _from_result(job, stored)


def _solver_run(job: Job) -> SolverRun:
    """Check the files that are to be written."""
    arguments = job.arguments
    files = {
        "--out": arguments.spectrum,
        "--plot": arguments.plot,
        "--dielectric": arguments.dielectric,
        "--states": arguments.states,
    }
    if not any(files.values()):
        raise InputError(
            "name a file for the spectrum, with --out FILE.csv, --plot FILE.png or --dielectric FILE.csv"
        )
    if arguments.spectrum and has_result_suffix(arguments.spectrum):
        raise InputError(f"{arguments.spectrum}: a spectrum is written as CSV; name a file that ends in .csv")
    return SolverRun(job, names=[], plan=None, others=files)


def _curve_files(
    job: Job, unit: str | None, contents: Input, *, complete: bool, between: tuple[float, float] | None = None
) -> CurveFiles:
    """Check the flags that describe the curves."""
    arguments = job.arguments
    if arguments.dielectric:
        require_dipoles(contents)
    elif (arguments.resonant_only or arguments.field) and not shows_epsilon(arguments):
        raise InputError("--resonant-only and --field need --dielectric")
    constants = OpticalConstants.of(arguments, unit, contents, complete=complete)
    return CurveFiles.of(job, unit, contents, constants, between)


def _refuse_flags_for_hamiltonians(job: Job) -> None:
    arguments = job.arguments
    flags = [name for name in job.spec.stated() if name not in _INPUT_FLAGS_FOR_RESULTS]
    flags += [name for name in _LANCZOS_FLAGS if getattr(arguments, name)]
    if flags:
        name = "a file of block B" if flags[0] == "second" else option(flags[0])
        raise InputError(f"{arguments.input} is a result of bse, to which {name} does not apply")


def _from_result(job: Job, stored: StoredResults) -> None:
    """Broaden the excitations that `bse` has stored."""
    _refuse_flags_for_hamiltonians(job)
    arguments = job.arguments
    stored_unit = stored.unit(presumed=None)
    unit = arguments.unit or stored_unit
    count = len(stored.vector("energies"))
    n = stored.matrices["X"].shape[0] if "X" in stored.matrices else count
    kept = stored_input(job, stored, n)
    complete = count == n and (ANTIRESONANT_DATASETS[0] in stored.arrays or not kept.crystal.unpaired)
    between, _ = stored.window() or (None, 0)
    require_feasible_curves(job, unit, kept, count)
    curve_files = _curve_files(job, unit, kept, complete=complete, between=between)
    solver_run = _solver_run(job)

    rows = [
        ("input", f"{arguments.input} ({plural(count, 'stored excitation')})"),
        unit_row(arguments.unit, stored_unit),
    ]
    files: dict[str, Content] = {}
    spectra = []
    if arguments.spectrum or arguments.plot or arguments.dielectric or arguments.dipoles:
        spectra = stored_lines(job, stored, unit, kept, n)
        files, broadening_row = curve_files.prepare(spectra, "--out", complete=complete)
        rows += [*_stored_direction_rows(stored, kept), broadening_row]
    if arguments.states:
        files["--states"] = _stored_states(job, stored, unit, spectra)
    static = None
    if curve_files.constants is not None:
        allow_negative = bool(stored.attributes.get("allow_negative"))
        accuracy = Accuracy(stored.number("energy_error"), stored.matrices["X"].dtype, allow_negative)
        solid = curve_files.constants.solid
        static = static_epsilon_of_lines(solid, spectra[0], unit, accuracy, complete=complete)
        rows += curve_files.constants.rows(static)
    report = {"count": count, "unit": unit, "static_epsilon": reported_epsilon(static)}
    with solver_run.concluding():
        solver_run.finish(report, rows, files)


def _stored_states(job: Job, stored: StoredResults, unit: str | None, spectra: list[Lines]) -> str:
    """Return the content of --states. `spectra` are the lines that the flags have asked for. Collective."""
    if unit != stored.unit(presumed=unit):
        raise InputError(f"--states lists the strengths of {stored.path} as stored, so --unit does not apply")
    states = replace(excitations_in(stored, job.grid), unit=unit)
    if job.arguments.dipoles:
        lines = spectra[0]
        states = replace(states, oscillator_strengths=lines.strengths, lines=(lines,), tamm_dancoff=None)
    return state_file(states, one_in_unit(job.arguments.degeneracy, unit, "--degeneracy"))


def _stored_direction_rows(stored: StoredResults, kept: Input) -> list[Row]:
    """Return the row on the dipoles that were read, or else on those behind the stored strengths."""
    if kept.dipoles is not None:
        return direction_rows(kept.dipoles)
    return [stored_direction_row(stored.attributes.get("directions"))]


def _request(job: Job, contents: Input, curve_files: CurveFiles) -> SpectrumRequest:
    """Return the checked request that the flags make."""
    arguments = job.arguments
    request = SpectrumRequest(
        dipoles=require_dipoles(contents),
        sampling=curve_files.sampling,
        unit=curve_files.unit,
        tolerance=DEFAULT_TOLERANCE if arguments.tolerance is None else arguments.tolerance,
        tamm_dancoff=arguments.tamm_dancoff and not contents.uncoupled,
        zero_tolerance=one_in_unit(arguments.zero_tolerance, curve_files.unit, "--zero-tolerance"),
        solid=curve_files.constants.solid if curve_files.constants else None,
    )
    request.check()
    return request


def _from_hamiltonian(job: Job) -> None:
    """Compute the curves by the Lanczos method."""
    arguments = job.arguments
    contents, workload = loading.inspect(job, as_blocks=True)
    n = workload.states
    contents = replace(contents, dipoles=dipoles_of(job.spec, job.team, contents, n))
    tensor = needs_tensor(arguments, contents)
    plan = plan_spectrum(workload, job.resources(), arguments.tamm_dancoff, contents.dipoles, tensor)
    contents = replace(contents, basis=basis_of(job.team, contents, n))
    unit = arguments.unit or contents.unit
    require_feasible_curves(job, unit, contents)
    if arguments.dry_run:
        print_plan(job, plan)
        return

    require_dipoles(contents)
    curve_files = _curve_files(job, unit, contents, complete=True)
    request = _request(job, contents, curve_files)
    plan.require()
    solver_run = _solver_run(job)

    loaded = loading.load(job, contents, as_blocks=True)
    fingerprint = {
        "set of dipoles": bytes_checksum(request.dipoles.tobytes()),
        "--zero-tolerance": request.zero_tolerance,
    }
    if not solver_run.begin(loaded, fingerprint):
        return
    matrix = loaded.matrices[0]
    request.sampling.require_resolvable_for(diagonal(matrix)[:n])
    meter = Meter()
    with solver_run.solving():
        quadratures = solve_spectrum(hamiltonian_in(loaded, contents), request, plan, solver_run.monitor)
    spent = costs(job.team, meter)

    spectra = [quadrature.lines for quadrature in quadratures]
    if arguments.tamm_dancoff and contents.uncoupled:
        # The input is block A alone, so both curves are the same.
        spectra.append(spectra[0])
    files, broadening_row = curve_files.prepare(spectra, "--out", are_excitations=False)
    lanczos = _lanczos_report(quadratures, request)
    rows = [
        ("input", loading.described(contents)),
        *deviation_rows(loaded.deviation),
        unit_row(arguments.unit, contents.unit),
        *direction_rows(request.dipoles),
        *basis_rows(contents.basis, unit),
        *_lanczos_rows(lanczos),
        *cost_rows(job, SimpleNamespace(**spent, block_size=matrix.block_size)),
        broadening_row,
    ]
    static = None
    if curve_files.constants is not None:
        static = static_epsilon_of_quadrature(request, quadratures[0])
        rows += curve_files.constants.rows(static)
    report = {
        **lanczos,
        "unit": unit,
        "deviation": loaded.deviation,
        "grid": job.grid.shape,
        "block_size": matrix.block_size,
        "static_epsilon": reported_epsilon(static),
        "seconds": spent["seconds"],
        "ranks": [asdict(rank) for rank in spent["ranks"]],
    }
    with solver_run.concluding():
        solver_run.finish(report, rows, files)


def _lanczos_report(quadratures: list[Quadrature], request: SpectrumRequest) -> dict[str, Any]:
    """Return the report's keys on the method. The first quadrature is that of H, and any other that of A."""
    return {
        "lanczos_steps": sum(quadrature.steps for quadrature in quadratures),
        "inverse": quadratures[0].inverse,
        "zero_modes": quadratures[0].zero_modes,
        "stability": quadratures[0].stability,
        "error": max(quadrature.error for quadrature in quadratures),
        "tolerance": request.tolerance,
    }


def _lanczos_rows(report: dict[str, Any]) -> list[Row]:
    solver = "Lanczos on inverses" if report["inverse"] else "Lanczos"
    return [
        ("stability", f"shown {PROOFS[report['stability']]}"),
        ("solver", f"{solver}, {plural(report['lanczos_steps'], 'step')}"),
        ("error", f"at most {report['error']:.1e} of the peak (tolerance {report['tolerance']:.1e})"),
    ]
