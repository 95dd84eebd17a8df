"""Running Lanczos, in one precision, until the error bound meets the tolerance."""

import math
from functools import partial
from typing import NamedTuple

from distpolar.bse.optics import Lines
from distpolar.bse.spectra.accuracy import Error, StaticErrors
from distpolar.bse.spectra.quadrature import LanczosRun, System
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.spectra.unpaired import UnpairedRun
from distpolar.errors import ConvergenceError
from distpolar.monitor import Monitor

_FEWEST_STEPS = 16
# The default broadening and window follow from the outer nodes, which are in place after this many steps.
_STEPS_FOR_RANGE = 64
_STEPS_PER_CHECKPOINT = 32
# Between two checks of the error, the steps grow by a factor within these limits, and by some steps at least.
_LEAST_GROWTH = 1.02
_MOST_GROWTH = 2
_LEAST_NEW_STEPS = 4
# Rounding errors may take up this fraction of the tolerance.
_ROUNDING_SHARE = 0.75
# The allowance for rounding is relative to the peak, which is known once the truncation error is below this.
_PEAK_IS_KNOWN = 0.5


class RoundingError(ConvergenceError):
    """Rounding errors alone would exceed the tolerance."""


class Quadrature(NamedTuple):
    """Lines whose broadened curve is the spectrum, to within `error`, relative to its peak.

    `inverse` says whether the `steps` multiplied by inverses, and `stability` which test ΣH has passed.
    """

    lines: Lines
    error: float
    steps: int
    inverse: bool
    static_errors: StaticErrors = StaticErrors()
    zero_modes: int = 0
    stability: str | None = None


class _Check(NamedTuple):
    """The bound on the truncation error after so many steps."""

    steps: int
    truncation: float


def _next_check(previous: _Check, latest: _Check, goal: float) -> int:
    """Return the even number of steps at which the bound would reach the goal, at its latest rate."""
    steps = latest.steps
    predicted = math.inf
    if previous.truncation > latest.truncation > 0:
        gained = math.log(previous.truncation / latest.truncation)
        missing = math.log(latest.truncation / goal)
        predicted = steps + (steps - previous.steps) * missing / gained
    at_least = max(_LEAST_GROWTH * steps, steps + _LEAST_NEW_STEPS)
    at_most = _MOST_GROWTH * steps
    return 2 * math.ceil(max(min(predicted, at_most), at_least) / 2)


def _described(error: Error) -> str:
    if error.total < 1:
        return f"error at most {error.total:.1e} of the peak"
    return "the peak is still unknown"


def converged_quadrature(system: System, request: SpectrumRequest, monitor: Monitor) -> Quadrature:
    """Take steps until the error is within the tolerance. Collective."""
    run = UnpairedRun(system, request) if system.pencil.is_unpaired else LanczosRun(system, request, monitor)
    recurrence = run.recurrence
    snapshot = partial(recurrence.snapshot, run.stage)
    stored = monitor.checkpoints.load(run.stage)
    if stored:
        recurrence.resume(stored)

    most_rounding = _ROUNDING_SHARE * request.tolerance
    previous = _Check(0, 0.0)
    next_check = _STEPS_FOR_RANGE if run.needs_range else _FEWEST_STEPS
    while True:
        while recurrence.steps < next_check:
            recurrence.advance()
            if recurrence.steps < next_check:
                system.pencil.show_step(f"Lanczos step {recurrence.steps}")
            if recurrence.steps % _STEPS_PER_CHECKPOINT == 0:
                monitor.checkpoints.after_step(snapshot)

        lines, error = system.pencil.team.on_root(run.lines_and_error)
        monitor.show(f"Lanczos step {recurrence.steps}: {_described(error)}")
        if error.total <= request.tolerance:
            monitor.checkpoints.after_stage(snapshot(), only_to_stop=not request.tamm_dancoff)
            return Quadrature(lines, error.total, recurrence.steps, bool(run.shift), error.static)
        if error.rounding > most_rounding and error.truncation < _PEAK_IS_KNOWN:
            raise RoundingError(
                f"in {system.pencil.entry_dtype}, lines of this width allow an error of {error.rounding:.0e} "
                "at best. Choose a larger tolerance or a wider broadening"
            )
        if recurrence.steps > run.most_steps:
            raise ConvergenceError(
                f"after {recurrence.steps} Lanczos steps, the spectrum has not converged: "
                f"{_described(error)}. Choose a wider broadening or a narrower window, or compute the "
                "excitations"
            )

        latest = _Check(recurrence.steps, error.truncation)
        goal = request.tolerance - min(error.rounding, most_rounding)
        next_check = _next_check(previous, latest, goal)
        previous = latest
