"""One verified solve: try the method's variants in turn until one gives an accepted result."""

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
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.driver import Progress, Scheme, iterate
from distpolar.iteration.kinds import KINDS
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Report, costs
from distpolar.iteration.schemes.definite import Definite
from distpolar.iteration.schemes.general import General
from distpolar.iteration.schemes.refinement import refined_sign
from distpolar.iteration.state import State
from distpolar.iteration.steps.selfadjoint import selfadjoint_factor
from distpolar.iteration.variants import Variant, structure_of, variants_of
from distpolar.iteration.verification.branch import (
    branch_is_in_doubt,
    require_definite_branch,
    require_principal_branch,
)
from distpolar.iteration.verification.residuals import (
    full_errors,
    probe_errors,
    require_within_tolerance,
    residual_tolerance,
)
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.paired import Matrix, Paired, dense
from distpolar.monitor import ITERATION, Checkpoints
from distpolar.runtime.counters import Meter


class Solution(NamedTuple):
    """W and S are `Paired` if the iteration ran on blocks. S is None if only the sign was asked for."""

    w: Matrix
    s: Matrix | None
    report: Report


def _may_flip_signs(problem: Problem, state: State) -> bool:
    """Whether a step formed I + c X^⋆X with so large a c that its rounding errors were comparable to I.

    An eigenvalue of S may then have crossed into the left half-plane, which the residual does not show.
    """
    first_weight = (state.bounds[1] / state.bounds[0]) ** (4 / 3) if state.bounds[0] else math.inf
    return bool(state.steps) and KINDS[state.steps[0].kind].forms_gram and first_weight * problem.eps > 1e-2


def _undo_scaling(problem: Problem, s: Matrix) -> Matrix:
    if problem.scale != 1:
        for part in (s.first, s.second) if isinstance(s, Paired) else (s,):
            part.local *= problem.scale
            if not math.isfinite(largest_magnitude(part)):
                raise VerificationError(f"the entries of S are too large for {part.dtype}")
    return s


def _check_branch(
    problem: Problem, mode: str, state: State, w: Matrix, s: Matrix | None, slack: float
) -> None:
    """Prove the branch where that is cheap or asked for, and elsewhere if the cheap tests leave a doubt."""
    cheap = problem.standard and s is not None
    if (
        cheap
        or mode == "full"
        or _may_flip_signs(problem, state)
        or branch_is_in_doubt(problem, dense(w), s, slack)
    ):
        require_principal_branch(problem, w, s, slack)


def _verified(
    problem: Problem,
    options: Options,
    variant: Variant,
    state: State,
    w: Matrix,
    meter: Meter,
    check_branch: bool,
) -> Solution:
    n, first, refined = len(problem.column_signs), problem.template, False
    if options.refine:
        w, refined = refined_sign(problem, w)
    check_branch, started = check_branch and options.verify != "none", meter.seconds
    if check_branch and variant.definite:
        # This test copies W, so it runs before S takes up memory.
        require_definite_branch(problem, w)
    branch_seconds = meter.seconds - started
    s = None if problem.sign_only else selfadjoint_factor(problem, w)
    started = meter.seconds
    if options.verify == "full" and s is None:
        s = selfadjoint_factor(problem, w)
    if options.verify == "full" and s is not None:
        errors = full_errors(problem, w, s)
    else:
        errors = probe_errors(problem, w, s)
    norm_w = 1.0 if problem.standard else two_norm(problem, w, depth=2)
    tolerance = residual_tolerance(problem.eps, n, norm_w)
    if options.verify != "none":
        require_within_tolerance(errors, tolerance, n, norm_w)
    if options.method == "auto" and variant.name == "general" and options.verify != "none":
        # The cheaper steps of auto are inaccurate on rare matrices. This stricter tolerance detects those, so
        # that the "stable" variant is tried next.
        require_within_tolerance(errors, 20 * problem.eps * math.sqrt(n) * norm_w**2, n, norm_w)
    if check_branch and not variant.definite:
        _check_branch(problem, options.verify, state, w, s, 10 * max(errors.residual, problem.eps))
    blocks = isinstance(problem.a, Paired)
    report = Report(
        method=options.method,
        structure=structure_of(variant, problem.assumed_properties, first.dtype.kind if blocks else None),
        iterations=len(state.steps),
        residual=errors.residual,
        orthogonality=errors.orthogonality,
        tolerance=tolerance,
        verification=options.verify,
        norm_w=norm_w,
        bounds=(state.bounds[0] * problem.scale, state.bounds[1] * problem.scale),
        steps=tuple(state.steps),
        abandoned=tuple(state.abandoned),
        resumed_iterations=0,
        shape=problem.a.shape,
        dtype=str(first.dtype),
        grid=first.grid.shape,
        block_size=first.block_size,
        deviation=problem.deviation,
        refined=refined,
        verification_seconds=float(first.grid.everyone.max(branch_seconds + meter.seconds - started)),
        **costs(first.grid.everyone, meter),
    )
    return Solution(w, None if s is None or problem.sign_only else _undo_scaling(problem, s), report)


def solve(
    problem: Problem,
    options: Options,
    meter: Meter,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
    *,
    definite_only: bool = False,
    check_branch: bool = True,
) -> Solution:
    """Compute and verify the decomposition. Collective.

    With `definite_only`, a `NotDefiniteError` of the "definite" variant is raised, and no other is tried.
    A caller whose own checks cover the branch may leave that check out.
    """
    team, asked = problem.template.grid.everyone, (options, problem.sign_only)
    if team.any(team.broadcast_object(asked) != asked):
        raise InputError("the ranks disagree on the options")
    if options.refine and not problem.is_sign:
        raise InputError(
            "only a sign function can be refined, so the matrix must be pseudosymmetric, A = ΣAᴴΣ"
        )
    by_name = variants_of(options.method, problem.assumed_properties)
    if options.bounds:
        options = replace(
            options, bounds=(options.bounds[0] / problem.scale, options.bounds[1] / problem.scale)
        )
    snapshot = checkpoints.load(ITERATION) if checkpoints else None
    state = State.restored(snapshot) if snapshot else None
    del snapshot
    resumed, abandoned = (len(state.steps), state.abandoned) if state else (0, [])
    variants = list(by_name.values())[list(by_name).index(state.variant) if state else 0 :]

    def attempt(variant: Variant, state: State | None) -> Solution:
        scheme: Scheme = (Definite if variant.definite else General)(problem, options, variant, state)
        scheme.state.abandoned = abandoned
        started.append(variant)
        w = iterate(problem, scheme, options.max_iterations, progress, checkpoints)
        return _verified(problem, options, variant, scheme.state, w, meter, check_branch)

    started: list[Variant] = []
    while True:
        variant = variants.pop(0)
        try:
            # The checks detect overflow on all ranks alike, whereas NumPy would warn on only some ranks.
            with problem.template.grid.threads(), np.errstate(all="ignore"):
                solution = attempt(variant, state)
            return solution._replace(report=replace(solution.report, resumed_iterations=resumed))
        except NoResultError as error:
            indefinite = isinstance(error, NotDefiniteError) and variant.definite
            if indefinite and definite_only:
                raise
            if indefinite and not variants and variant not in started:
                raise InputError(
                    f"the method {options.method} needs a definite ΣA, but {error}; auto applies to any input"
                ) from None
            final = isinstance(error, NoDecompositionError) or (options.method != "auto" and not indefinite)
            if final or not variants:
                raise
            if variant in started:
                abandoned.append(f"{variant.name}: {error}")
        state, resumed = None, 0
