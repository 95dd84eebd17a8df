"""The iteration loop and the stopping test, which all methods have in common.

The defect of an iterate X is ‖X^⋆X − I‖_F. The iteration stops when the lower bound ℓ has reached 1 and the
defect is at the level of rounding errors. The weights are optimal for real eigenvalues within the bounds, so
others may take extra steps after ℓ has reached 1.
"""

import logging
import math
import time
from collections.abc import Callable
from typing import Protocol

from distpolar.errors import BreakdownError, ConvergenceError
from distpolar.iteration.kinds import KINDS
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Step, Weights
from distpolar.iteration.state import State
from distpolar.iteration.verdicts import marked
from distpolar.iteration.weights import bound_has_converged
from distpolar.matrix.paired import Matrix
from distpolar.monitor import Checkpoints
from distpolar.runtime.timeline import begin_stage
from distpolar.wording import plural

logger = logging.getLogger("distpolar")

Progress = Callable[[Step], object]

# Complex eigenvalues usually take about this many extra steps. Beyond them, existence is tested.
USUAL_EXTRA_STEPS = 5
# The limit on extra steps has this many to spare, beyond those that the order of convergence predicts.
_SPARE_STEPS = 4
# The order of convergence predicts the next defect only from one that is at most this large.
_LARGEST_ASYMPTOTIC_DEFECT = 0.3
# A truncation error is negligible if the defect is at least this many times as large.
_NEGLIGIBLE_RATIO = 8


class Scheme(Protocol):
    """What the driver needs of the object that stores the iterate and applies the steps to it."""

    state: State

    def advance(self) -> tuple[str, Weights]:
        """Take one step, and return its kind and its weights."""

    def estimate_defect(self) -> tuple[float, float]:
        """Estimate the defect ‖X^⋆X − I‖_F and the norm ‖X‖_F."""

    def check_existence(self, *, may_wait: bool) -> bool:
        """Raise `NoDecompositionError` if the iterate shows that no decomposition exists.

        Returns True if it shows the opposite: that every eigenvalue that has yet to converge is off the axis.
        A test that `may_wait` can leave a doubt to the test after the next step.
        """

    def result(self) -> Matrix:
        """Return W. The scheme no longer holds an iterate afterwards."""


def _has_converged(
    problem: Problem, kind: str, previous_defect: float | None, defect: float, norm: float
) -> bool:
    """Whether the remaining defect is due to rounding errors, so that another step would not reduce it.

    That holds if it is tiny, or if the order of convergence predicts a negligible truncation error from the
    previous defect.
    """
    eps = problem.eps
    n = len(problem.column_signs)
    root_n = math.sqrt(n)
    # ‖X‖_F² is n for orthonormal columns. A W that keeps an indefinite inner product can be far larger.
    growth = max(0, norm**2 - n)
    rounding_level = eps * (3 * root_n + n + 8 * growth)
    if defect <= min(rounding_level, eps ** (1 / 3)):
        return True
    if previous_defect is None or previous_defect > _LARGEST_ASYMPTOTIC_DEFECT:
        return False
    # A Newton step takes a small defect δ to δ²/4, and a Halley step to δ³/16.
    order = KINDS[kind].order
    truncation = previous_defect**order / 4 ** (order - 1)
    return truncation <= max(eps * root_n, defect / _NEGLIGIBLE_RATIO)


def _max_extra_steps(problem: Problem, state: State) -> float:
    """The limit on extra steps, unless the remaining eigenvalues are known to be off the imaginary axis.

    It suffices for an eigenvalue at a distance of √ε from the imaginary axis. It is too low for rounding
    errors to move an eigenvalue off that axis and let it converge to a meaningless result.
    """
    kind = state.steps[-1].kind
    # Determinantal scaling ignores the bounds, and may only halve an outlying eigenvalue in each step.
    spread = 1 / problem.eps if kind == "newton-determinantal" else 1
    return math.log(spread * problem.eps**-0.5, KINDS[kind].order) + _SPARE_STEPS


def _test_may_wait(state: State) -> bool:
    """Whether an eigenvalue on the axis would show in two tests of existence in a row.

    By the first test, Halley's steps may nearly have converged on one that rounding has moved off the axis.
    Newton's are too slow for that.
    """
    is_first = state.extra_steps == USUAL_EXTRA_STEPS + 1
    return not is_first or KINDS[state.steps[-1].kind].is_newton


def _is_nearly_done(problem: Problem, kind: str, lower_bound: float) -> bool:
    """Whether one more step of this kind takes ℓ to 1."""
    return 1 - lower_bound <= 4 * problem.eps ** (1 / KINDS[kind].order)


def _previous_defect(problem: Problem, state: State) -> float | None:
    """The last defect, unless it was measured only on request. Asking for defects must change no result."""
    if not state.steps:
        return None
    last = state.steps[-1]
    return last.defect if _is_nearly_done(problem, last.kind, last.lower_bound) else None


def _take_step(problem: Problem, scheme: Scheme, *, with_defect: bool) -> Step:
    """Advance the scheme by one step, and record in its state whether it has converged."""
    state = scheme.state
    number = len(state.steps) + 1
    started = time.perf_counter()
    begin_stage(f"step {number}")
    kind, weights = scheme.advance()

    # Start measuring one step before ℓ reaches 1, since the stopping test compares two successive defects.
    defect = None
    if _is_nearly_done(problem, kind, state.lower_bound):
        begin_stage("stopping test")
        defect, norm = scheme.estimate_defect()
        if not math.isfinite(defect):
            raise ConvergenceError(f"the iterate overflowed in step {number}")
        if bound_has_converged(state.lower_bound, problem.eps):
            state.converged = _has_converged(problem, kind, _previous_defect(problem, state), defect, norm)
            state.extra_steps += 1
    elif with_defect:
        defect, _ = scheme.estimate_defect()
    return Step(number, kind, state.lower_bound, defect, time.perf_counter() - started, weights)


def iterate(
    problem: Problem,
    scheme: Scheme,
    options: Options,
    progress: Progress | None,
    checkpoints: Checkpoints | None,
) -> Matrix:
    """Advance the scheme until it has converged, within the limit on its steps, and return W."""
    limit = options.max_iterations
    state = scheme.state
    team = problem.template.grid.everyone
    known_to_exist = False
    while not state.converged:
        is_at_limit = len(state.steps) >= limit
        has_stalled = bool(state.steps) and state.extra_steps > _max_extra_steps(problem, state)
        if state.extra_steps > USUAL_EXTRA_STEPS and not known_to_exist:
            is_last = is_at_limit or has_stalled
            known_to_exist = scheme.check_existence(may_wait=_test_may_wait(state) and not is_last)
        if is_at_limit:
            error = ConvergenceError(f"no convergence within the limit of {plural(limit, 'iteration')}")
            # Only an iteration that has stalled may be faster in a higher precision.
            raise marked(error, may_be_due_to_rounding=state.extra_steps > USUAL_EXTRA_STEPS)
        if has_stalled and not known_to_exist:
            raise ConvergenceError(
                f"no convergence after {len(state.steps)} iterations: ‖X^⋆X − I‖ is still "
                f"{state.steps[-1].defect:.1e}. Either eigenvalues of S lie on or very near the imaginary "
                "axis, or W is too large for this precision, or the step is unstable here"
            )
        try:
            step = _take_step(problem, scheme, with_defect=options.defects)
        except BreakdownError:
            # If the cause is that no decomposition exists, that is the error to raise.
            scheme.check_existence(may_wait=False)
            raise
        state.steps.append(step)
        logger.debug("%s", step)
        with team.agreement():
            if progress is not None:
                progress(step)
        if checkpoints is not None:
            checkpoints.after_step(state.snapshot, last=state.converged)
    return scheme.result()
