"""The command `spectrum`: by Lanczos from a Hamiltonian, or from the excitations that `bse` has stored."""

from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any

from distpolar.bse.observables import static_epsilon_of_quadrature
from distpolar.bse.policy.plans import plan_spectrum
from distpolar.bse.spectra.absorption import solve_spectrum
from distpolar.bse.spectra.request import DEFAULT_TOLERANCE, SpectrumRequest
from distpolar.bse.verification.bounds import PROOFS
from distpolar.cli.commands.bse.curves import SpectrumPlan, require_dipoles
from distpolar.cli.commands.bse.optical_constants import OpticalConstants, needs_tensor, reported_epsilon
from distpolar.cli.commands.bse.stored import stored_input, stored_lines
from distpolar.cli.commands.bse.summary import basis_rows, unit_row
from distpolar.cli.flags import one_in_unit
from distpolar.cli.job import Job
from distpolar.cli.run import loading
from distpolar.cli.run.dry_run import print_plan
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.summary import cost_rows, deviation_rows
from distpolar.errors import InputError
from distpolar.io.input_record import Input
from distpolar.io.loading import basis_of, dipoles_of
from distpolar.io.results.checksums import bytes_checksum
from distpolar.io.results.store import StoredResults, has_result_suffix, open_excitations
from distpolar.iteration.report import costs
from distpolar.runtime.counters import Meter
from distpolar.wording import option, plural


def _solver_run(job: Job) -> SolverRun:
    given = job.arguments
    if not (given.spectrum or given.plot or given.dielectric):
        raise InputError(
            "name a file for the spectrum, with --out FILE.csv, --plot FILE.png or --dielectric FILE.csv"
        )
    if given.spectrum and has_result_suffix(given.spectrum):
        raise InputError(f"{given.spectrum}: a spectrum is written as CSV; name a file that ends in .csv")
    return SolverRun(
        job, [], None, {"--out": given.spectrum, "--plot": given.plot, "--dielectric": given.dielectric}
    )


def _curves(job: Job, unit: str | None, found: Input, complete: bool = True) -> SpectrumPlan:
    given = job.arguments
    if given.dielectric:
        require_dipoles(found.dipoles, found)
    elif given.resonant_only or given.field:
        raise InputError("--resonant-only and --field need --dielectric")
    return SpectrumPlan.of(job, unit, found, OpticalConstants.of(given, unit, found, complete=complete))


def _redraw(job: Job, stored: StoredResults) -> None:
    given, noted = job.arguments, stored.attributes
    applicable = "input", "dipoles", "shape", "kpoints", "tamm_dancoff"
    flags = [name for name in job.spec.stated() if name not in applicable]
    flags += [
        name for name in ("tolerance", "zero_tolerance", "checkpoint", "dry_run") if getattr(given, name)
    ]
    if flags:
        name = "a file of block B" if flags[0] == "second" else option(flags[0])
        raise InputError(f"{given.input} is a result of bse, to which {name} does not apply")
    unit, count = given.unit or noted.get("unit"), len(stored.vector("energies"))
    n = stored.matrices["X"].shape[0] if "X" in stored.matrices else count
    found = stored_input(job, stored, n)
    curves, solver_run = _curves(job, unit, found, count == n), _solver_run(job)
    spectra = stored_lines(job, stored, unit, found, n)
    files, curve_rows = curves.contents(spectra, "--out", complete=count == n)
    static = None
    if curves.constants:
        static = curves.constants.solid.static_epsilon(spectra[0], unit, converged=count == n)
        curve_rows += curves.constants.rows(static)
    source = f"{given.input} ({plural(count, 'stored excitation')})"
    rows = [("input", source), unit_row(given.unit, noted.get("unit")), *curve_rows]
    solver_run.finish(
        {}, {}, {"count": count, "unit": unit, "static_epsilon": reported_epsilon(static)}, rows, files
    )


def run(job: Job) -> None:
    given = job.arguments
    if given.input and (stored := open_excitations(job.team, given.input)):
        _redraw(job, stored)
        return
    found, load = loading.inspect(job, as_blocks=True)
    dipoles, unit = dipoles_of(job.spec, job.team, found, load.shape[0]), given.unit or found.unit
    tensor = needs_tensor(given, found)
    plan = plan_spectrum(load, job.resources(), given.tamm_dancoff, dipoles, tensor)
    if given.dry_run:
        print_plan(job, plan)
        return
    dipoles = require_dipoles(dipoles, found)
    found = replace(found, dipoles=dipoles, basis=basis_of(job.team, found, load.shape[0]))
    curves = _curves(job, unit, found)
    solid = curves.constants.solid if curves.constants else None
    tolerance = DEFAULT_TOLERANCE if given.tolerance is None else given.tolerance
    tamm_dancoff = given.tamm_dancoff and not found.uncoupled
    zero = one_in_unit(given.zero_tolerance, unit, "--zero-tolerance")
    request = SpectrumRequest(dipoles, curves.sampling, unit, tolerance, tamm_dancoff, zero, solid)
    request.check()
    plan.require()
    solver_run, loaded = _solver_run(job), loading.load(job, found, as_blocks=True)
    if not solver_run.begin(
        loaded,
        {"set of dipoles": bytes_checksum(dipoles.tobytes()), "--zero-tolerance": request.zero_tolerance},
    ):
        return

    (a, b), meter = loaded.matrices, Meter()
    with solver_run.tracing():
        results = solve_spectrum(a, b, request, plan, solver_run.monitor)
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
    spectra = [result.lines for result in results]
    if given.tamm_dancoff and found.uncoupled:
        spectra.append(spectra[0])
    files, curve_rows = curves.contents(spectra, "--out", are_excitations=False)
    report["static_epsilon"] = None
    if curves.constants:
        static = static_epsilon_of_quadrature(request, results[0])
        report["static_epsilon"] = reported_epsilon(static)
        curve_rows += curves.constants.rows(static)
    solver = "Lanczos on inverses" if results[0].inverse else "Lanczos"
    rows = [
        ("input", loading.described(found)),
        *deviation_rows(loaded.deviation),
        unit_row(given.unit, found.unit),
        *basis_rows(found.basis, unit),
        ("stability", f"shown {PROOFS[report['stability']]}"),
        ("solver", f"{solver}, {plural(report['lanczos_steps'], 'step')}"),
        ("error", f"at most {report['error']:.1e} of the peak (tolerance {tolerance:.1e})"),
        *cost_rows(job, SimpleNamespace(**spent, block_size=a.block_size)),
        *curve_rows,
    ]
    report |= {"seconds": spent["seconds"], "ranks": [asdict(rank) for rank in spent["ranks"]]}
    solver_run.finish({}, {}, report, rows, files)
