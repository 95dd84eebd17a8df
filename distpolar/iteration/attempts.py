"""The attempts at a polar decomposition or a sign function. Their precision is chosen here, and nowhere else.

1. The input's precision. Most solves end here, and all of those in double precision.
2. Double precision, if rounding may have caused the failure in single, and if memory allows. It takes the
   entries as exact. Its factors are rounded to the input's type, and checked as stored factors are.

Within an attempt, `solve` tries the variants of the method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from distpolar.errors import DistpolarError, InputError, NoResultError, VerificationError
from distpolar.iteration.driver import Progress
from distpolar.iteration.report import costs
from distpolar.iteration.solve import Solution
from distpolar.iteration.verdicts import may_be_due_to_rounding
from distpolar.iteration.verification.recheck import Recheck
from distpolar.kernels.arrays import double_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Matrix, Paired, dense
from distpolar.matrix.redistribute import converted
from distpolar.monitor import Checkpoints, Monitor, Snapshot
from distpolar.runtime.counters import Meter
from distpolar.runtime.grid import Grid


class Decomposition(Protocol):
    """What the attempts need of a problem. `dtype` is the type of its results."""

    grid: Grid
    dtype: np.dtype

    def solve(
        self, meter: Meter, progress: Progress | None, checkpoints: Checkpoints, *, widened: bool
    ) -> Solution:
        """Solve it as it is, or `widened` to double precision."""

    def recheck(self, w: DistMatrix, s: DistMatrix | None) -> Recheck:
        """Check factors of the input's type in full."""


@dataclass(frozen=True)
class Supervision:
    """What the caller contributes to a solve: its knowledge of the memory, and the means to follow it.

    `shortage_in_double` is collective. Given the type of the results, it says what memory a solve in double
    precision would need, or returns None if that is free.
    """

    shortage_in_double: Callable[[np.dtype], str | None]
    progress: Progress | None = None
    monitor: Monitor = field(default_factory=Monitor)


class _CheckpointsInDouble(Checkpoints):
    """The checkpoints as the second attempt sees them. It names itself in each snapshot, by these `fields`.

    The snapshots of the first attempt name none.
    """

    def __init__(self, inner: Checkpoints, fields: dict[str, Any]) -> None:
        self._inner = inner
        self._fields = fields

    def stored_stage(self) -> str | None:
        return self._inner.stored_stage() if resumes_in_double(self._inner) else None

    def load(self, stage: str) -> Snapshot | None:
        return self._inner.load(stage) if resumes_in_double(self._inner) else None

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        self._inner.after_step(lambda: snapshot()._replace(attempt=self._fields), last=last)


def resumes_in_double(checkpoints: Checkpoints) -> bool:
    """Tell whether an earlier run had given up single precision when it saved its snapshot. Collective."""
    return checkpoints.stored_attempt() is not None


def _rounded(factor: Matrix, dtype: np.dtype) -> DistMatrix:
    """Return a factor as one matrix of this type. An entry that overflows will fail the checks."""
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(factor, Paired):
            return dense(factor.converted(dtype))
        return converted(factor, dtype)


def _solve_in_double(
    decomposition: Decomposition, supervision: Supervision, meter: Meter, failure_in_single: str
) -> Solution:
    """Run the second attempt. `failure_in_single` is the message with which the first one ended."""
    dtype = decomposition.dtype
    fields = {"precision": str(double_of(dtype)), "failure_in_single": failure_in_single}
    checkpoints = _CheckpointsInDouble(supervision.monitor.checkpoints, fields)
    try:
        w, s, report = decomposition.solve(meter, supervision.progress, checkpoints, widened=True)
    except NoResultError as error:
        error.args = (f"{error} (in double precision, after single precision had failed)",)
        raise
    except InputError as error:
        # A refusal that single precision made too stands, and so does that of a damaged checkpoint.
        if may_be_due_to_rounding(error) or resumes_in_double(supervision.monitor.checkpoints):
            raise
        # The method needs a symmetry that the entries have only to single precision.
        raise NoResultError(f"{failure_in_single}. In double precision, {error}") from None

    w = _rounded(w, dtype)
    if s is not None:
        s = _rounded(s, dtype)
    started = meter.seconds
    try:
        checked = decomposition.recheck(w, s)
    except VerificationError as error:
        error.args = (
            f"single precision gave no result, and {dtype} cannot hold that of double precision: once "
            f"rounded, {error}. Convert the input to {double_of(dtype)}",
        )
        # The errors in the report are those before rounding, and the check has found its own.
        error.figures = vars(report) | error.figures
        raise

    team = decomposition.grid.everyone
    recheck_seconds = float(team.max(meter.seconds - started))
    reason = f"single precision: {failure_in_single}; repeated in double precision, and rounded to {dtype}"
    report = replace(
        report,
        residual=checked.errors.residual,
        orthogonality=checked.errors.orthogonality,
        tolerance=checked.tolerance,
        norm_w=checked.norm_w,
        verification="none" if report.verification == "none" else "full",
        verification_seconds=report.verification_seconds + recheck_seconds,
        abandoned=(reason, *report.abandoned),
        dtype=str(dtype),
        **costs(team, meter),
    )
    return Solution(w, s, report)


def first_success(decomposition: Decomposition, supervision: Supervision, meter: Meter) -> Solution:
    """Run the attempts, from the one that a checkpoint names, and return the first result. Collective."""
    monitor = supervision.monitor
    dtype = decomposition.dtype
    if dtype == double_of(dtype):
        return decomposition.solve(meter, supervision.progress, monitor.checkpoints, widened=False)

    stored_attempt = monitor.checkpoints.stored_attempt()
    if stored_attempt is not None:
        return _solve_in_double(decomposition, supervision, meter, stored_attempt["failure_in_single"])

    try:
        return decomposition.solve(meter, supervision.progress, monitor.checkpoints, widened=False)
    except DistpolarError as error:
        if not may_be_due_to_rounding(error):
            raise
        # Tracebacks would keep the matrices of the failed attempt alive.
        failure = error.with_traceback(None)
        failure.__context__ = None

    shortage = supervision.shortage_in_double(dtype)
    if shortage is not None:
        failure.args = (
            f"{failure}. Rounding in single precision may be the cause. With more free memory, the solve is "
            f"repeated in double precision, which needs about {shortage}",
        )
        raise failure
    monitor.show("starting again in double precision")
    return _solve_in_double(decomposition, supervision, meter, str(failure))
