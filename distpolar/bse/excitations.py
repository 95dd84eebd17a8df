"""One verified excitation solve: deriving quantities from the result, the report."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distpolar.bse.negative_energies import advising, shifted_to_definite
from distpolar.bse.optics import Lines, lines_of
from distpolar.bse.results import ExcitationReport, Excitations, TammDancoff
from distpolar.bse.solvers.context import Context, Found
from distpolar.bse.solvers.eigenpairs import verified_eigenpairs
from distpolar.bse.solvers.lowest import lowest_by_lobpcg
from distpolar.bse.solvers.routes import verified
from distpolar.errors import ConvergenceError, NoResultError, VerificationError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.report import costs
from distpolar.iteration.variants import block_structure
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, both_blocks
from distpolar.monitor import Monitor, Tagged
from distpolar.planning.excitations import ExcitationPlan
from distpolar.planning.request import Request
from distpolar.planning.solver_choice import ITERATIVE, computed_pairs
from distpolar.runtime.counters import Meter
from distpolar.units import in_hartree


def _rounded(values: Array, like: DistMatrix, name: str) -> Array:
    """The values rounded to the precision of `like`, and broadcast so that all ranks have the same."""
    with np.errstate(over="ignore"):
        result = like.grid.everyone.broadcast(values.astype(like.local.real.dtype))
    if not np.isfinite(result).all():
        raise VerificationError(f"the {name} are too large for {result.dtype}")
    return result


def _lines(
    values: Array, context: Context, x: DistMatrix, y: DistMatrix | None = None
) -> tuple[TammDancoff, Lines | None]:
    """The energies in the caller's unit with their strengths: as results, and for each direction."""
    request, scale = context.request, context.problem.scale
    with np.errstate(all="ignore"):
        energies = _rounded(values * scale, x, "energies")
        if request.dipoles is None or not len(values):
            return TammDancoff(energies, None), None
        lines = lines_of(values, scale * in_hartree(request.unit), request.dipoles, x, y)
        strengths = _rounded(lines.strengths, x, "strengths")
    return TammDancoff(energies, strengths), lines._replace(energies=energies, strengths=strengths)


def _pairs_of_definite_a(context: Context, count: int, monitor: Monitor) -> Found:
    a = context.h.first
    if context.facts.solver in ITERATIVE:
        try:
            return lowest_by_lobpcg(context, a, count, monitor)
        except ConvergenceError as error:
            context.facts.abandoned.append(f"lobpcg for Tamm–Dancoff: {error}")
    values, q, _ = context.plan.engine.lowest(a.copy(), computed_pairs(count, context.n), monitor)
    return verified(context, a, values, (q,), count)


def _tamm_dancoff(context: Context, count: int) -> tuple[TammDancoff, Lines | None]:
    context.enter("Tamm–Dancoff")
    monitor, a, found = context.monitor.part("tamm-dancoff", str(count)), context.h.first, None
    if not context.facts.zero_modes:
        with suppress(NoResultError):
            found = _pairs_of_definite_a(context, count, monitor)
    if found is None:
        # A alone may have zero modes of its own, or need double precision.
        uncoupled = replace(context.problem, a=Paired(a, a.zeros_like()))
        options = Options(verify=context.request.options.verify)
        request = replace(context.request, options=options, solver="auto", tamm_dancoff=False, uncoupled=True)
        request = replace(request, count=count, below=None, keep_reduced=False)
        found = verified_eigenpairs(
            Context(uncoupled, context.norm, request, context.plan, context.meter, monitor, None)
        )
    result = _lines(found.energies, context, *found.vectors)
    monitor.checkpoints.stop_if_asked(a.grid.everyone)
    return result


def _certified(found: Found, context: Context) -> dict[str, Any]:
    if found.certificate is None:
        return {}
    method, energy, error = found.certificate.scaled(context.problem.scale)
    # The energies are returned in the input's precision.
    return {"certificate": method, "complete_below": energy, "energy_error": max(error, context.problem.eps)}


def _report(context: Context, found: Found, deviation: float) -> ExcitationReport:
    a, options, scale = context.h.first, context.request.options, context.problem.scale
    facts, stage_seconds = context.facts, context.stage_seconds()
    if not facts.structure:
        bounds = float(min(found.energies, default=0)) * scale, context.norm * scale
        facts = replace(facts, structure=block_structure(a.dtype.kind), bounds=bounds)
        facts.sign_residual, facts.sign_orthogonality = found.errors
    facts.verification_seconds += stage_seconds.get("certificate", 0.0)
    fields: dict[str, Any] = vars(facts) | {"bounds": tuple(facts.bounds)}
    fields["abandoned"] = tuple(facts.abandoned)
    return ExcitationReport(
        stage_seconds=stage_seconds,
        **fields | found.errors._asdict() | costs(a.grid.everyone, context.meter),
        method=options.method,
        verification=options.verify,
        tolerance=context.verifier(found.vectors).tolerance,
        shape=context.h.shape,
        dtype=str(a.dtype),
        grid=a.grid.shape,
        block_size=a.block_size,
        deviation=deviation,
        count=len(found.energies),
        **_certified(found, context),
        lapack_cutoff=context.plan.engine.cutoff,
        passed_over=context.plan.engine.passed_over,
    )


def _with_negative_energies(context: Context) -> Found:
    problem, shift = shifted_to_definite(context.problem, context.norm)
    monitor = replace(context.monitor, checkpoints=Tagged(context.monitor.checkpoints, f"shifted by {shift}"))
    shifted = replace(context, problem=problem, norm=context.norm + shift, monitor=monitor, shift=shift)
    found = verified_eigenpairs(shifted)
    context.facts = shifted.facts
    certificate = found.certificate and found.certificate.unshifted(shift, context.norm, problem.eps)
    return found._replace(energies=found.energies.astype(float) - shift, certificate=certificate)


def solve_excitations(
    a: DistMatrix,
    b: DistMatrix,
    deviation: float,
    request: Request,
    plan: ExcitationPlan,
    meter: Meter,
    progress: Progress | None,
    monitor: Monitor,
) -> Excitations:
    """Solve for exactly structured blocks and a checked request. Collective, within `Grid.threads`."""
    problem = prepare_block_problem(a, b, sign_only=True)
    norm, scale = two_norm(problem, problem.a, depth=2), problem.scale
    context = Context(problem, norm, request, plan, meter, monitor, progress)
    if request.allow_negative:
        found = _with_negative_energies(context)
    else:
        with advising(request.uncoupled):
            found = verified_eigenpairs(context)
    count, vectors = len(found.energies), both_blocks(found.vectors)
    observed, lines = _lines(found.energies, context, *vectors)
    terms = [*found.energies, *-diagonal(context.h.first).real]
    correlation = scale * (math.fsum(terms) / 2) if count == context.n else None
    tamm_dancoff, more_lines = None, None
    if request.tamm_dancoff:
        tamm_dancoff, more_lines = (observed, lines) if request.uncoupled else _tamm_dancoff(context, count)
    reduced, basis = found.kept.get("reduced"), found.kept.get("basis")
    if reduced is not None:
        reduced.local *= scale
    report = _report(context, found, deviation)
    (energies, strengths), curves = observed, tuple(filter(None, (lines, more_lines)))
    kept: dict[str, Any] = {"reduced": reduced, "basis": basis, "lines": curves, "unit": request.unit}
    return Excitations(energies, *vectors, report, correlation, strengths, tamm_dancoff, **kept)
