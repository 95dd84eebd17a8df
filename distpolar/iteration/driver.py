"""The one loop behind every method."""

import logging
import math
import time
from collections.abc import Callable
from typing import Protocol

from distpolar.errors import BreakdownError, ConvergenceError
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Step
from distpolar.iteration.state import Checkpoints, State
from distpolar.iteration.weights import bound_has_converged
from distpolar.matrix.paired import Matrix

logger = logging.getLogger("distpolar")

Progress = Callable[[Step], object]

# Complex eigenvalues need about this many steps beyond the bounds' promise. After them, look for a cause.
_USUAL_EXTRA_STEPS = 5


class Scheme(Protocol):
    """An iterate and the way it advances."""

    state: State

    def advance(self) -> str:
        """Take one step, and return its kind."""

    def measure(self) -> tuple[float, float]:
        """Estimates of ‖X^⋆X − I‖_F and of ‖X‖_F."""

    def diagnose(self) -> None:
        """Raise `NoDecompositionError` if the iterate shows that there is none."""

    def result(self) -> Matrix:
        """W. Uses up the iterate."""


def _order(kind: str) -> int:
    return 2 if kind.startswith("newton") else 3


def _has_converged(problem: Problem, kind: str, before: float | None, defect: float, norm: float) -> bool:
    """Whether what is left of the defect is rounding, so that another step would be wasted."""
    eps, n = problem.eps, len(problem.column_signs)
    root_n, growth = math.sqrt(n), max(0, norm**2 - n)
    if defect <= min(eps * (10 * root_n + n + 8 * growth), eps ** (1 / 3)):
        return True
    if before is None or before > 0.3:
        return False
    truncation = before ** _order(kind) / 4 ** (_order(kind) - 1)
    return truncation <= max(eps * root_n, defect / 8)


def _most_extra_steps(problem: Problem, state: State) -> float:
    """Enough for an eigenvalue √ε off the imaginary axis; too few for rounding to move one off it."""
    kind = state.steps[-1].kind
    # Determinantal scaling ignores the bounds, and may do no more than halve an outlier.
    spread = 1 / problem.eps if kind == "newton-determinantal" else 1
    return math.log(spread * problem.eps**-0.5, _order(kind)) + 4


def _step(problem: Problem, scheme: Scheme) -> Step:
    state, started, defect = scheme.state, time.perf_counter(), None
    kind = scheme.advance()
    # Measuring one step early tells, after the next, whether a defect is rounding that no step removes.
    if 1 - state.lower_bound <= 4 * problem.eps ** (1 / _order(kind)):
        defect, norm = scheme.measure()
        if not math.isfinite(defect):
            raise ConvergenceError(f"the iterate overflowed in step {len(state.steps) + 1}")
    if defect is not None and bound_has_converged(state.lower_bound, problem.eps):
        before = state.steps[-1].defect if state.steps else None
        state.converged = _has_converged(problem, kind, before, defect, norm)
        state.extra_steps += 1
    return Step(len(state.steps) + 1, kind, state.lower_bound, defect, time.perf_counter() - started)


def iterate(
    problem: Problem, scheme: Scheme, limit: int, progress: Progress | None, checkpoints: Checkpoints | None
) -> Matrix:
    """Advance the scheme until it has converged, and return W."""
    state, team = scheme.state, problem.template.grid.everyone
    while not state.converged:
        if state.extra_steps > _USUAL_EXTRA_STEPS:
            scheme.diagnose()
        if len(state.steps) >= limit:
            raise ConvergenceError(f"no convergence within the limit of {limit} iterations")
        if state.steps and state.extra_steps > _most_extra_steps(problem, state):
            raise ConvergenceError(
                f"no convergence after {len(state.steps)} iterations: ‖X^⋆X − I‖ is still "
                f"{state.steps[-1].defect:.1e}. Either eigenvalues of S lie on or very near the imaginary "
                "axis, or W is too large for this precision, or the step is unstable here"
            )
        try:
            step = _step(problem, scheme)
        except BreakdownError:
            scheme.diagnose()
            raise
        state.steps.append(step)
        logger.debug("%s", step)
        with team.agreement():
            if progress is not None:
                progress(step)
        if checkpoints is not None:
            checkpoints.after_step(state)
    return scheme.result()
