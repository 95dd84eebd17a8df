"""The verified eigenpairs of H: trying the routes in turn, and again without any zero modes."""

from dataclasses import replace

import numpy as np

from distpolar.bse.checks import squared_lengths
from distpolar.bse.solvers.routes import ROUTE_OF_STAGE, ROUTES, Context, Found
from distpolar.bse.zero_modes import ZeroModes, ZeroTolerance, find_zero_modes
from distpolar.errors import NoResultError, NotDefiniteError, warn
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.verification.residuals import Errors
from distpolar.matrix.paired import Vectors
from distpolar.monitor import Snapshot, Tagged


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


def _of_definite(context: Context) -> Found:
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
    found = _by_first_route_that_works(context)
    if context.count:
        values = {"energies": found.energies, "errors": found.errors, "facts": context.facts}
        snapshot = Snapshot(stage, "the excitations", found.vectors._asdict() | found.kept, values)
        checkpoints.after_stage(snapshot, only_to_stop=not request.tamm_dancoff)
    return found


def _is_clear_of_zero(context: Context, found: Found, tolerance: ZeroTolerance) -> bool:
    """ω / ‖v‖² is a Rayleigh quotient of ΣH. For a mode near zero it is at most twice that eigenvalue."""
    team = context.h.first.grid.everyone
    softest = -float(team.max(-np.min(found.energies / squared_lengths(found.vectors), initial=np.inf)))
    if 4 * tolerance.clear_of_zero < softest <= tolerance.limit:
        message = (
            f"ΣH is definite, but has an eigenvalue below {softest * context.problem.scale:.1e}. If that is "
            f"noise on a zero mode, pass --zero-tolerance {tolerance.limit * context.problem.scale:.1e}"
        )
        team.on_root(lambda: warn(message))
    return softest > 4 * tolerance.clear_of_zero


def _with_zero_modes(modes: ZeroModes, context: Context, checkpoints: Tagged) -> Found:
    """Solve with the zero modes moved above all other energies, and check the others against H itself."""
    if context.request.keep_reduced:
        raise NotDefiniteError("H has zero modes, so it has neither a sign function nor a reduced matrix")
    others, problem = max(0, context.count - modes.count), modes.moved_to(2 * context.norm, context.problem)
    # All pairs are cheaper than nearly all, which need a certificate.
    count = context.n if context.count == context.n else max(1, others)
    request = replace(context.request, count=count)
    monitor, norm = replace(context.monitor, checkpoints=checkpoints), two_norm(problem, problem.a, depth=2)
    moved = replace(context, problem=problem, norm=norm, request=request, monitor=monitor)
    energies, vectors, errors, _ = _of_definite(moved)
    context.facts = moved.facts | {"zero_modes": modes.count}
    del moved, problem
    if others:
        kept = Vectors(*(block[:, :others] for block in vectors))
        errors = context.verifier(kept).eigenpairs(context.h, kept, energies[:others])
    return Found(
        np.r_[np.zeros(context.count - others), energies[:others]],
        modes.before(vectors, context.count),
        errors,
        {},
    )


def verified_eigenpairs(context: Context) -> Found:
    """Zero modes are looked for only if a solve fails, or finds a mode near zero."""
    tolerance = ZeroTolerance.of(context.problem, context.norm, context.request.zero_tolerance)
    checkpoints = Tagged(context.monitor.checkpoints, f"zero modes within {context.request.zero_tolerance}")
    outcome: Found | NoResultError | None = None
    if not checkpoints.stored_stage():
        try:
            outcome = _of_definite(context)
        except NoResultError as error:
            # A new exception has no traceback that keeps the failed route's matrices alive.
            outcome = type(error)(*error.args)
        if isinstance(outcome, Found) and _is_clear_of_zero(context, outcome, tolerance):
            return outcome
    context.enter("test of stability")
    if modes := find_zero_modes(context.problem, context.norm, tolerance.limit):
        del outcome
        return _with_zero_modes(modes, context, checkpoints)
    if isinstance(outcome, NoResultError):
        raise outcome
    return outcome or _of_definite(context)
