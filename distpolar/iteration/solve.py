"""One verified solve: the routes that a method may take, and what happens when one fails."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpolar.errors import (
    InputError,
    NoDecompositionError,
    NoResultError,
    NotDefiniteError,
    VerificationError,
)
from distpolar.iteration import verification
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.branch import require_principal_branch
from distpolar.iteration.definite import Definite
from distpolar.iteration.driver import Progress, Scheme, iterate
from distpolar.iteration.general import General
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Matrix, Problem
from distpolar.iteration.report import Report, costs
from distpolar.iteration.selfadjoint import selfadjoint_factor
from distpolar.iteration.state import Checkpoints, State
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.paired import Paired
from distpolar.runtime.counters import Meter


class Solution(NamedTuple):
    """W and S are `Paired` if the iteration ran on blocks. S is None if only the sign was asked for."""

    w: Matrix
    s: Matrix | None
    report: Report


def _routes(problem: Problem, method: str) -> list[str]:
    """The schemes to try in turn, or an error that says why the method does not apply."""
    definite = ["definite"] if problem.pseudosymmetric else []
    newton = method.startswith("newton")
    for applies, need in (
        (method != "qr" or problem.standard, "the identity signature"),
        (not newton or problem.square, "a square matrix"),
        (method not in ("lagrangian", "cholesky") or definite, "a pseudosymmetric matrix, A = ΣAᴴΣ"),
        (method != "zolotarev" or definite or problem.standard, "a definite ΣA or the identity signature"),
    ):
        if not applies:
            raise InputError(f"the method {method} needs {need}; auto applies to any input")
    if method == "auto":
        return [*definite, "general", "stable"]
    if newton or (method == "zolotarev" and problem.standard):
        return [*definite, "general"]
    return definite if method in ("cholesky", "zolotarev") else ["general"]


def _may_flip_signs(problem: Problem, state: State) -> bool:
    """Whether a step formed I + c X^⋆X with so large a c that rounding outweighed the identity."""
    first_weight = (state.bounds[1] / state.bounds[0]) ** (4 / 3) if state.bounds[0] else math.inf
    return bool(state.steps) and state.steps[0].kind in ("lu", "ldl") and first_weight * problem.eps > 1e-2


def _in_callers_unit(problem: Problem, s: Matrix) -> Matrix:
    if problem.unit != 1:
        for part in (s.first, s.second) if isinstance(s, Paired) else (s,):
            part.local *= problem.unit
            if not math.isfinite(largest_magnitude(part)):
                raise VerificationError(f"the entries of S are too large for {part.dtype}")
    return s


def _verified(problem: Problem, options: Options, scheme: Scheme, w: Matrix, meter: Meter) -> Solution:
    state, n, first = scheme.state, len(problem.column_signs), problem.template
    check_branch = options.verify == "full" or (options.verify == "probe" and _may_flip_signs(problem, state))
    s = selfadjoint_factor(problem, w) if check_branch or not problem.sign_only else None
    if options.verify == "full" and s is not None:
        errors = verification.full_errors(problem, w, s)
    else:
        errors = verification.probe_errors(problem, w, s)
    norm_w = 1.0 if problem.standard else two_norm(problem, w, depth=2)
    tolerance = verification.tolerance(problem.eps, n, norm_w)
    if options.verify != "none":
        verification.require_small(errors, tolerance, n, norm_w)
    if options.method == "auto" and state.route == "general" and options.verify != "none":
        # The cheap steps are accurate on all but rare matrices; this finds those while a retry is left.
        verification.require_small(errors, 20 * problem.eps * math.sqrt(n) * norm_w**2, n, norm_w)
    if check_branch and s is not None:
        slack = max(errors.residual, problem.eps) * 10
        require_principal_branch(problem, w, s, state.route == "definite", slack)
    report = Report(
        method=options.method,
        structure=scheme.structure,
        iterations=len(state.steps),
        residual=errors.residual,
        orthogonality=errors.orthogonality,
        tolerance=tolerance,
        verification=options.verify,
        norm_w=norm_w,
        bounds=(state.bounds[0] * problem.unit, state.bounds[1] * problem.unit),
        steps=tuple(state.steps),
        abandoned=tuple(state.abandoned),
        resumed_iterations=0,
        shape=problem.a.shape,
        dtype=str(first.dtype),
        grid=first.grid.shape,
        block_size=first.block_size,
        **costs(first.grid.everyone, meter),
    )
    return Solution(w, None if s is None or problem.sign_only else _in_callers_unit(problem, s), report)


def solve(
    problem: Problem,
    options: Options,
    meter: Meter,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
    *,
    definite_only: bool = False,
) -> Solution:
    """Collective. With `definite_only`, a method's pivot-free route raises `NotDefiniteError` if it fails."""
    team, asked = problem.template.grid.everyone, (options, problem.sign_only)
    if team.any(team.share(asked) != asked):
        raise InputError("the ranks disagree on the options")
    routes = _routes(problem, options.method)
    if options.bounds:
        options = replace(
            options, bounds=(options.bounds[0] / problem.unit, options.bounds[1] / problem.unit)
        )
    state = checkpoints.load() if checkpoints else None
    resumed, abandoned = (len(state.steps), state.abandoned) if state else (0, [])
    routes = routes[routes.index(state.route) if state else 0 :]

    def attempt(route: str, state: State | None) -> Solution:
        scheme = (
            Definite(problem, options, state)
            if route == "definite"
            else General(problem, options, route, state)
        )
        scheme.state.abandoned = abandoned
        started.append(route)
        w = iterate(problem, scheme, options.max_iterations, progress, checkpoints)
        return _verified(problem, options, scheme, w, meter)

    started: list[str] = []
    while True:
        route = routes.pop(0)
        try:
            # Overflow is found by the checks, on all ranks alike; a warning would come from some only.
            with problem.template.grid.threads(), np.errstate(all="ignore"):
                solution = attempt(route, state)
            return solution._replace(report=replace(solution.report, resumed_iterations=resumed))
        except NoResultError as error:
            indefinite = isinstance(error, NotDefiniteError) and route == "definite"
            if indefinite and definite_only:
                raise
            if indefinite and not routes and route not in started:
                raise InputError(
                    f"the method {options.method} needs a definite ΣA, but {error}; auto applies to any input"
                ) from None
            final = isinstance(error, NoDecompositionError) or (options.method != "auto" and not indefinite)
            if final or not routes:
                raise
            if route in started:
                abandoned.append(f"{route}: {error}")
        state, resumed = None, 0
