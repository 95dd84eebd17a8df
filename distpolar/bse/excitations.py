"""One verified excitation solve: trying the routes, deriving quantities from the result, the report."""

import math
from functools import partial
from typing import Any

import numpy as np

from distpolar.bse.optics import oscillator_strengths
from distpolar.bse.request import Request
from distpolar.bse.results import ExcitationReport, Excitations, TammDancoff
from distpolar.bse.solvers.routes import ROUTE_OF_STAGE, ROUTES, Context, Found, certified_by_davidson
from distpolar.bse.stability import explaining_instability
from distpolar.bse.units import in_hartree
from distpolar.eigen.results import SplitCounts
from distpolar.errors import ConvergenceError, NoResultError, NotDefiniteError, VerificationError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.driver import Progress
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.report import Step, costs
from distpolar.iteration.routes import block_structure
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, Vectors
from distpolar.monitor import Monitor, Snapshot
from distpolar.runtime.counters import Meter


def _rounded(values: Array, like: DistMatrix, name: str) -> Array:
    """The values rounded to the precision of `like`, and broadcast so that all ranks have the same."""
    with np.errstate(over="ignore"):
        result = like.grid.everyone.broadcast(values.astype(like.local.real.dtype))
    if not np.isfinite(result).all():
        raise VerificationError(f"the {name} are too large for {result.dtype}")
    return result


def _energies_and_strengths(
    values: Array, scale: float, request: Request, x: DistMatrix, y: DistMatrix | None
) -> tuple[Array, Array | None]:
    """The energies in the caller's unit, and their oscillator strengths."""
    with np.errstate(all="ignore"):
        energies = _rounded(values * scale, x, "energies")
        if request.dipoles is None or not len(values):
            return energies, None
        hartrees = np.maximum(values, 0) * (scale * in_hartree(request.unit))
        return energies, _rounded(oscillator_strengths(hartrees, request.dipoles, x, y), x, "strengths")


def _by_first_route_that_works(context: Context) -> Found:
    solvers = context.request.solvers(context.n, context.h.first.dtype.kind == "c", context.engine.name)
    stored = ROUTE_OF_STAGE.get(context.monitor.checkpoints.stored_stage() or "")
    if stored in solvers:
        solvers = solvers[solvers.index(stored) :]
    abandoned: list[str] = []
    while True:
        solver = solvers.pop(0)
        context.facts = {"solver": solver, "abandoned": list(abandoned)}
        try:
            return ROUTES[solver](context)
        except NoResultError as error:
            if isinstance(error, NotDefiniteError) or not solvers:
                raise
            abandoned.append(f"{solver}: {error}")
        context.monitor.show(f"abandoned {abandoned[-1]}")


def _eigenpairs(context: Context) -> Found:
    """The verified eigenpairs of H, from the checkpoint or else from a route."""
    request, checkpoints = context.request, context.monitor.checkpoints
    asked = request.solver, context.count, request.keep_reduced, request.options.verify
    stage = "excitations ({}, {}, {}, {})".format(*asked)
    if stored := checkpoints.load(stage):
        context.resume_facts(stored.values["facts"])
        v = Vectors(stored.matrices.pop("top"), stored.matrices.pop("bottom"))
        return Found(
            np.array(stored.values["energies"]), v, Errors(*stored.values["errors"]), stored.matrices
        )
    found = explaining_instability(context.problem, partial(_by_first_route_that_works, context))
    if context.count:
        values = {"energies": found.energies, "errors": found.errors, "facts": context.facts}
        snapshot = Snapshot(stage, "the excitations", found.vectors._asdict() | found.kept, values)
        checkpoints.after_stage(snapshot, only_to_stop=not request.tamm_dancoff)
    return found


def _tamm_dancoff_pairs(context: Context, monitor: Monitor) -> tuple[Array, DistMatrix]:
    a = context.h.first
    if context.facts["solver"] == "davidson":
        try:
            values, v = certified_by_davidson(context, a, monitor)
            return values, v[0]
        except ConvergenceError as error:
            if context.request.solver != "auto":
                raise
            context.facts["abandoned"].append(f"davidson for Tamm–Dancoff: {error}")
    values, q, _ = context.engine.lowest(a.copy(), context.count, monitor)
    context.verifier((q,)).require_lowest(a, (q,), values)
    return values, q


def _tamm_dancoff(context: Context) -> TammDancoff:
    context.enter("Tamm–Dancoff")
    monitor = context.monitor.part("tamm-dancoff", str(context.count))
    values, q = _tamm_dancoff_pairs(context, monitor)
    context.verifier((q,)).eigenpairs(context.h.first, (q,), values)
    result = TammDancoff(*_energies_and_strengths(values, context.problem.scale, context.request, q, None))
    monitor.checkpoints.stop_if_asked(q.grid.everyone)
    return result


def _report(context: Context, found: Found, deviation: float) -> ExcitationReport:
    a, options, scale = context.h.first, context.request.options, context.problem.scale
    without_sign: dict[str, Any] = {
        "structure": block_structure(a.dtype.kind),
        "iterations": 0,
        "resumed_iterations": 0,
        "steps": (),
        "bounds": (float(min(found.energies, default=0)) * scale, context.norm * scale),
        "sign_residual": found.errors.residual,
        "sign_orthogonality": found.errors.orthogonality,
    }
    facts: dict[str, Any] = (
        without_sign | SplitCounts()._asdict() | {"eigensolver": None, "products": 0} | context.facts
    )
    facts |= {name: tuple(facts[name]) for name in ("bounds", "abandoned")}
    facts["steps"] = tuple(Step(**step) for step in facts["steps"])
    stage_seconds = context.stage_seconds()
    facts["verification_seconds"] = facts.get("verification_seconds", 0.0) + stage_seconds.get(
        "certificate", 0.0
    )
    return ExcitationReport(
        stage_seconds=stage_seconds,
        **facts | found.errors._asdict() | costs(a.grid.everyone, context.meter),
        method=options.method,
        verification=options.verify,
        tolerance=context.verifier(found.vectors).tolerance,
        shape=context.h.shape,
        dtype=str(a.dtype),
        grid=a.grid.shape,
        block_size=a.block_size,
        deviation=deviation,
        count=context.count,
        lapack_cutoff=context.engine.cutoff,
    )


def solve_excitations(
    a: DistMatrix,
    b: DistMatrix,
    deviation: float,
    request: Request,
    meter: Meter,
    progress: Progress | None,
    monitor: Monitor,
) -> Excitations:
    """Solve for exactly structured blocks and a checked request. Collective, within `Grid.threads`."""
    engine = request.engine(a.shape[0], a.dtype, a.grid)
    problem = prepare_block_problem(a, b, sign_only=True)
    h, scale = problem.a, problem.scale
    assert isinstance(h, Paired)
    context = Context(problem, h, two_norm(problem, h, depth=2), request, engine, meter, monitor, progress)

    found = _eigenpairs(context)
    energies, strengths = _energies_and_strengths(found.energies, scale, request, *found.vectors)
    terms = [*found.energies, *-diagonal(h.first).real]
    correlation = scale * (math.fsum(terms) / 2) if context.count == context.n else None
    tamm_dancoff = _tamm_dancoff(context) if request.tamm_dancoff else None
    reduced, basis = found.kept.get("reduced"), found.kept.get("basis")
    if reduced is not None:
        reduced.local *= scale
    report = _report(context, found, deviation)
    return Excitations(energies, *found.vectors, report, correlation, strengths, tamm_dancoff, reduced, basis)
