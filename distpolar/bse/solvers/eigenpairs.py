"""The verified eigenpairs of H: the routes in turn, then without any zero modes and in double precision."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from distpolar.bse.solvers.context import Context, Facts, Found
from distpolar.bse.solvers.routes import ROUTE_OF_STAGE, ROUTES, by_cholesky, verified
from distpolar.bse.stability import is_definite
from distpolar.bse.verification.bounds import Certificate, certify
from distpolar.bse.verification.checks import squared_lengths
from distpolar.bse.zero_modes import ZeroModes, ZeroTolerance, find_zero_modes
from distpolar.errors import NoResultError, NotDefiniteError, VerificationError, warn
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import double_of
from distpolar.matrix.paired import Vectors, both_blocks, each_block
from distpolar.matrix.redistribute import converted
from distpolar.monitor import Snapshot, Tagged
from distpolar.planning.plan import Case, Plan
from distpolar.planning.solver_choice import ITERATIVE
from distpolar.wording import option

_DOUBLE = "double precision"
# A dense route that leaves a larger relative error in single precision is repeated in double.
_COARSE_ERROR = 1e-3


def _remaining_cases(context: Context, plan: Plan) -> list[Case]:
    """The plan's routes, from the one that the checkpoint is of."""
    cases, request = [case for case in plan.cases if case.solver], context.request
    solvers = [case.solver for case in cases if not case.is_last_resort]
    stored = ROUTE_OF_STAGE.get(context.monitor.checkpoints.stored_stage() or "")
    if stored in solvers:
        return cases[solvers.index(stored) :]
    if stored in ITERATIVE and request.solver == "auto" and request.may_iterate:
        return [Case("", 0, solver=stored), *cases]
    return cases


def _by_first_route_that_works(context: Context) -> Found:
    plan, abandoned = context.plan_for(context.expected_count()), list[str]()
    failure: NoResultError | None = None
    for case in _remaining_cases(context, plan):
        if case.is_last_resort and (_can_go_to_double(context) or not plan.has_room(case.copies)):
            break
        plan.require(case.copies, f"{abandoned[-1]}. For the solver {case.solver}, " if abandoned else "")
        if abandoned:
            context.monitor.show(f"abandoned {abandoned[-1]}")
        context.facts = Facts(str(case.solver), list(abandoned))
        try:
            return by_cholesky(context, True) if case.is_last_resort else ROUTES[case.solver](context)
        except NoResultError as error:
            # The last resort is the less accurate route, so its verdict on stability does not count.
            if case.is_last_resort:
                break
            # A new exception has no traceback that keeps the failed route's matrices alive.
            failure = type(error)(*error.args)
        if isinstance(failure, NotDefiniteError):
            break
        abandoned.append(f"{case.solver}: {failure}")
    assert failure is not None
    raise failure


def _resumed(context: Context, stored: Snapshot) -> Found:
    context.facts = Facts.resumed(stored.values["facts"])
    energies, v = np.array(stored.values["energies"]), Vectors(*map(stored.matrices.pop, Vectors._fields))
    if "certificate" not in stored.values:
        # An earlier release saved these, after a check that could miss a state.
        found = verified(context, context.h, energies, v, len(energies))
        return found._replace(kept=stored.matrices)
    certificate = stored.values["certificate"] and Certificate(*stored.values["certificate"])
    return Found(energies, v, Errors(*stored.values["errors"]), certificate, stored.matrices)


def _of_definite(context: Context) -> Found:
    """The verified eigenpairs of H, from the checkpoint or else from a route."""
    request, checkpoints = context.request, context.monitor.checkpoints
    asked = [request.solver, context.count, request.keep_reduced, request.options.verify]
    if request.tolerance or request.below is not None:
        asked += [request.tolerance, request.below]
    stage = f"excitations ({', '.join(map(str, asked))})"
    if stored := checkpoints.load(stage):
        with suppress(VerificationError):
            return _resumed(context, stored)
    found = _by_first_route_that_works(context)
    if context.count:
        values = {name: getattr(found, name) for name in ("energies", "errors", "certificate")}
        matrices = both_blocks(found.vectors)._asdict() | found.kept
        snapshot = Snapshot(stage, "the excitations", matrices, values | {"facts": context.facts.saved()})
        checkpoints.after_stage(snapshot, only_to_stop=not request.tamm_dancoff)
    return found


def _is_clear_of_zero(context: Context, found: Found, tolerance: ZeroTolerance) -> bool:
    """ω / ‖v‖² is a Rayleigh quotient of ΣH. For a mode near zero it is at most twice that eigenvalue."""
    team = context.h.first.grid.everyone
    softest = -float(team.max(-np.min(found.energies / squared_lengths(found.vectors), initial=np.inf)))
    if 4 * tolerance.clear_of_zero < softest <= tolerance.limit:
        suggested = option("zero_tolerance", float(f"{tolerance.limit * context.problem.scale:.1e}"))
        message = (
            f"ΣH is definite, but has an eigenvalue below {softest * context.problem.scale:.1e}. If that is "
            f"noise on a zero mode, pass {suggested}"
        )
        team.on_root(lambda: warn(message))
    return softest > 4 * tolerance.clear_of_zero


def _with_checkpoints_for(context: Context, tag: str) -> Context:
    checkpoints = Tagged(context.monitor.checkpoints, tag)
    return replace(context, monitor=replace(context.monitor, checkpoints=checkpoints))


def _for_zero_modes(context: Context) -> Context:
    return _with_checkpoints_for(context, f"zero modes within {context.request.zero_tolerance}")


def _certified_in_double(modes: ZeroModes, context: Context, found: Found) -> Found:
    """Moving the modes in single precision also moves the other energies, unseen by the certificate."""
    dtype = double_of(context.h.first.dtype)
    if dtype == context.h.first.dtype or found.certificate is None:
        return found
    exact = modes.moved_to(2 * context.norm, replace(context.problem, a=context.h.converted(dtype))).a
    energies, v = found.energies, both_blocks(found.vectors)
    return found._replace(
        certificate=certify(context.verifier(v), exact, v, energies, len(energies), found.errors)
    )


def _with_zero_modes(modes: ZeroModes, context: Context) -> Found:
    """Solve with the zero modes moved above all other energies."""
    request, n = context.request, context.n
    if request.keep_reduced:
        raise NotDefiniteError("H has zero modes, so it has neither a sign function nor a reduced matrix")
    problem = modes.moved_to(2 * context.norm, context.problem)
    norm = two_norm(problem, problem.a, depth=2)
    if context.count < n:
        request = replace(request, count=max(1, context.count - modes.count))
    moved = replace(_for_zero_modes(context), problem=problem, norm=norm, request=request)
    moved.inflation = max(1.0, norm / context.norm)
    found = _of_definite(moved)
    context.facts = replace(moved.facts, zero_modes=modes.count)
    del moved, problem
    found = _certified_in_double(modes, context, found)
    count = min(context.count, modes.count + len(found.energies))
    energies = np.r_[np.zeros(modes.count), found.energies][:count]
    return found._replace(energies=energies, vectors=modes.before(both_blocks(found.vectors), count))


def _can_go_to_double(context: Context) -> bool:
    dtype = context.h.first.dtype
    return dtype != double_of(dtype) and context.plan.has_room_for_double()


def _in_double(context: Context) -> Context:
    problem = replace(context.problem, a=context.h.converted(double_of(context.h.first.dtype)))
    request = context.request
    if request.may_iterate:
        request = replace(request, tolerance=request.residual_goal(context.problem.eps))
    return replace(_with_checkpoints_for(context, _DOUBLE), problem=problem, request=request)


def _first_attempt(context: Context, tolerance: ZeroTolerance) -> Found | None:
    """The usual solve, of H as it is. None if it finds a mode near zero."""
    first = replace(context, zero_level=tolerance.clear_of_zero)
    found = _of_definite(first)
    context.facts = first.facts
    if not _is_clear_of_zero(context, found, tolerance):
        return None
    error = found.certificate.energy_error if found.certificate else 0
    if error > _COARSE_ERROR and context.facts.solver not in ITERATIVE and _can_go_to_double(context):
        raise VerificationError(f"an energy may be off by {error:.0e} of itself")
    return found


def _second_attempt(context: Context, tolerance: ZeroTolerance, failure: NoResultError | None) -> Found:
    """After a solve that failed, or found a mode near zero. Single precision is first converted to double."""
    working = context
    if _can_go_to_double(context) and not _for_zero_modes(context).monitor.checkpoints.stored_stage():
        working = _in_double(context)
    context.enter("test of stability")
    # A solve may fail for other reasons than zero modes.
    definite = failure and is_definite(working.problem, tolerance.clear_of_zero)
    if not definite and (modes := find_zero_modes(working.problem, context.norm, tolerance.limit)):
        found = _with_zero_modes(modes, working)
    elif failure and working is context:
        raise failure
    else:
        found = _of_definite(working)
        if failure:
            working.facts.abandoned.insert(0, f"single precision: {failure}")
    context.facts = working.facts
    return _checked_against_the_input(context, found)


def _checked_against_the_input(context: Context, found: Found) -> Found:
    """Round the pairs of a changed problem to the input's precision, and check them against H itself."""
    dtype, zeros = context.h.first.dtype, int((found.energies == 0).sum())
    v = each_block(both_blocks(found.vectors), lambda block: converted(block, dtype))
    found = found._replace(vectors=v, kept={name: converted(x, dtype) for name, x in found.kept.items()})
    if zeros == len(found.energies):
        return found
    others = each_block(v, lambda block: block[:, zeros:])
    return found._replace(
        errors=context.verifier(others).eigenpairs(context.h, others, found.energies[zeros:])
    )


def _all_that_were_computed(context: Context) -> Found:
    tolerance = ZeroTolerance.of(context.problem, context.norm, context.request.zero_tolerance)
    later_attempts = _for_zero_modes(context), _with_checkpoints_for(context, _DOUBLE)
    if any(later.monitor.checkpoints.stored_stage() for later in later_attempts):
        return _second_attempt(context, tolerance, None)
    try:
        if found := _first_attempt(context, tolerance):
            return found
        failure = None
    except NoResultError as error:
        failure = type(error)(*error.args)
    return _second_attempt(context, tolerance, failure)


def verified_eigenpairs(context: Context) -> Found:
    found = _all_that_were_computed(context)
    if not context.below:
        return found
    if not (count := int((found.energies < context.below).sum())):
        raise NoResultError(
            f"no excitation lies below {context.request.below:.6g}: the lowest is at "
            f"{(found.energies[0] - context.shift) * context.problem.scale:.6g}"
        )
    return found.lowest(count)
