"""One verified solve: try the method's variants in turn until one gives an accepted result."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import (
    InputError,
    NoDecompositionError,
    NoResultError,
    NotDefiniteError,
    VerificationError,
)
from distpolar.iteration.driver import Progress, Scheme, iterate
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Report, costs
from distpolar.iteration.schemes.definite import Definite
from distpolar.iteration.schemes.general import General
from distpolar.iteration.schemes.refinement import refined_sign
from distpolar.iteration.state import State
from distpolar.iteration.variants import Variant, structure_of, variants_of
from distpolar.iteration.verdicts import marked
from distpolar.iteration.verification.acceptance import accept
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.paired import Matrix, Paired
from distpolar.monitor import ITERATION, Checkpoints
from distpolar.runtime.counters import Meter
from distpolar.runtime.timeline import begin_stage


class Solution(NamedTuple):
    """The verified factors, and the report on them.

    W and S are `Paired` if the iteration ran on blocks. S is None if only the sign was asked for.
    """

    w: Matrix
    s: Matrix | None
    report: Report


def _undo_scaling(problem: Problem, s: Matrix, report: Report) -> None:
    """Overwrite the S of the scaled matrix with that of the caller's."""
    if problem.scale == 1:
        return
    blocks = (s.first, s.second) if isinstance(s, Paired) else (s,)
    for block in blocks:
        block.local *= problem.scale
        if not math.isfinite(largest_magnitude(block)):
            overflow = VerificationError(f"the entries of S are too large for {block.dtype}", **vars(report))
            raise marked(overflow, may_be_due_to_rounding=False)


def _verified_solution(
    problem: Problem,
    options: Options,
    variant: Variant,
    state: State,
    w: Matrix,
    meter: Meter,
    *,
    check_branch: bool,
    resumed_iterations: int,
) -> Solution:
    """Refine the converged W if that is asked for, verify it, and add S and the report."""
    refined = False
    if options.refine:
        begin_stage("refinement")
        w, refined = refined_sign(problem, w)

    begin_stage("verification")
    template = problem.template
    team = template.grid.everyone
    block_kind = template.dtype.kind if isinstance(problem.a, Paired) else None
    lowest, highest = state.bounds
    # These fields of the report are known whether the checks pass or not.
    course: dict[str, Any] = {
        "method": options.method,
        "structure": structure_of(variant, problem.assumed_properties, block_kind),
        "iterations": len(state.steps),
        "verification": options.verify,
        "bounds": (lowest * problem.scale, highest * problem.scale),
        "steps": tuple(state.steps),
        "abandoned": tuple(state.abandoned),
        "resumed_iterations": resumed_iterations,
        "shape": problem.a.shape,
        "dtype": str(template.dtype),
        "grid": template.grid.shape,
        "block_size": template.block_size,
        "deviation": problem.deviation,
        "refined": refined,
    }
    try:
        accepted = accept(problem, options, variant, state, w, meter, check_branch=check_branch)
    except VerificationError as error:
        error.figures.update(course, **costs(team, meter))
        raise

    report = Report(
        **course,
        residual=accepted.errors.residual,
        orthogonality=accepted.errors.orthogonality,
        tolerance=accepted.tolerance,
        norm_w=accepted.norm_w,
        verification_seconds=float(team.max(accepted.seconds)),
        **costs(team, meter),
    )
    if accepted.s is not None:
        _undo_scaling(problem, accepted.s, report)
    return Solution(w, accepted.s, report)


def _require_valid_options(problem: Problem, options: Options) -> None:
    """Raise `InputError` if the ranks have different options, or if those do not suit the problem."""
    team = problem.template.grid.everyone
    request = (options, problem.sign_only)
    if team.any(team.broadcast_object(request) != request):
        raise InputError("the ranks disagree on the options")
    if options.refine and not problem.is_sign:
        raise InputError(
            "only a sign function can be refined, so the matrix must be pseudosymmetric, A = ΣAᴴΣ"
        )


def _with_scaled_bounds(problem: Problem, options: Options) -> Options:
    """The options, with the caller's bounds converted to those of the scaled matrix."""
    if options.bounds is None:
        return options
    lowest, highest = options.bounds
    return replace(options, bounds=(lowest / problem.scale, highest / problem.scale))


def _stored_state(checkpoints: Checkpoints | None) -> State | None:
    """The state from which the iteration resumes, if there is one."""
    if checkpoints is None:
        return None
    snapshot = checkpoints.load(ITERATION)
    if snapshot is None:
        return None
    return State.restored(snapshot)


def _allows_next_variant(error: NoResultError, method: str, *, indefinite: bool) -> bool:
    """Whether another variant is tried after this error. A named method goes on only if ΣA is indefinite."""
    if isinstance(error, NoDecompositionError):
        return False
    return method == "auto" or indefinite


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
    _require_valid_options(problem, options)
    variants_by_name = variants_of(options.method, problem.assumed_properties)
    options = _with_scaled_bounds(problem, options)

    untried = list(variants_by_name.values())
    abandoned: list[str] = []
    state = _stored_state(checkpoints)
    if state is not None:
        position = list(variants_by_name).index(state.variant)
        untried = untried[position:]
        abandoned = state.abandoned

    while True:
        variant = untried.pop(0)
        resumed_iterations = 0 if state is None else len(state.steps)
        # These release the matrices of a failed variant before the next one allocates its own.
        scheme: Scheme | None = None
        w = None
        try:
            # The checks detect overflow on all ranks alike, whereas NumPy would warn on only some ranks.
            with problem.template.grid.threads(), np.errstate(all="ignore"):
                begin_stage("bounds")
                if variant.definite:
                    scheme = Definite(problem, options, variant, state)
                else:
                    scheme = General(problem, options, variant, state)
                scheme.state.abandoned = abandoned
                w = iterate(problem, scheme, options, progress, checkpoints)
                return _verified_solution(
                    problem,
                    options,
                    variant,
                    scheme.state,
                    w,
                    meter,
                    check_branch=check_branch,
                    resumed_iterations=resumed_iterations,
                )
        except NoResultError as error:
            # A scheme tests the matrix when it is made. If it refuses the matrix, it has not started.
            has_started = scheme is not None
            indefinite = variant.definite and isinstance(error, NotDefiniteError)
            if indefinite and definite_only:
                raise
            if indefinite and not has_started and not untried:
                refusal = InputError(
                    f"the method {options.method} needs a definite ΣA, but {error}; auto applies to any input"
                )
                raise marked(refusal, may_be_due_to_rounding=True) from None
            if not untried or not _allows_next_variant(error, options.method, indefinite=indefinite):
                raise
            if has_started:
                abandoned.append(f"{variant.name}: {error}")
        state = None
