"""The verified eigenpairs of H: which of the planned attempts are called for, and how one is run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distpolar.bse.loop import Failure, decisive, first_success
from distpolar.bse.policy.attempts import ExcitationAttempt, ZeroModeRule
from distpolar.bse.policy.request import Request
from distpolar.bse.resuming import AttemptLog
from distpolar.bse.solvers import unpaired
from distpolar.bse.solvers.changed_problems import (
    checked_against_input,
    with_modes_moved,
    with_modes_put_back,
)
from distpolar.bse.solvers.dense import SuspectLibraryError, by_cholesky, by_hermitian, by_sign
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.finished import save_outcome, stored_outcome
from distpolar.bse.solvers.lowest import by_lobpcg
from distpolar.bse.solvers.outcome import Outcome, Pairs
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.solvers.window import by_window
from distpolar.bse.stability import is_definite
from distpolar.bse.verification.checks import squared_lengths
from distpolar.bse.zero_modes import ZeroModes, ZeroTolerance, find_zero_modes, inseparable_error
from distpolar.errors import InputError, NoResultError, NotDefiniteError, VerificationError, warn
from distpolar.kernels.arrays import double_of
from distpolar.monitor import Snapshot
from distpolar.wording import option

Route = Callable[[Eigenproblem, ExcitationAttempt, Watch], Outcome]

ROUTES: dict[str, Route] = {
    "sign": by_sign,
    "cholesky": by_cholesky,
    "hermitian": by_hermitian,
    "lobpcg": by_lobpcg,
    "window": by_window,
}
# The dense routes of an unpaired H differ. The others know only its pencil.
UNPAIRED_ROUTES: dict[str, Route] = {
    **ROUTES,
    "sign": unpaired.by_sign,
    "cholesky": unpaired.by_cholesky,
    "hermitian": unpaired.by_hermitian,
}

# The stage of a checkpoint that only says that the attempts before this one have failed.
_START = "start"
# A Rayleigh quotient of ΣH from a mode near zero is at most twice that eigenvalue. This leaves a margin.
_QUOTIENT_MARGIN = 4


class _NearZeroError(NoResultError):
    """The pairs have passed their checks, but one of them may be a zero mode."""


class _CoarseError(VerificationError):
    """The pairs have passed their checks, but double precision will give better ones."""


# No other route would do better after these, so they end the round.
_ENDS_THE_ROUND = (NotDefiniteError, _NearZeroError, _CoarseError)


def _softest_quotient(pairs: Pairs) -> float:
    """Return the least ω / ‖v‖² of the pairs, which is a Rayleigh quotient of ΣH. Collective."""
    quotients = pairs.energies / squared_lengths(pairs.vectors)
    team = pairs.vectors[0].grid.everyone
    return -float(team.max(-np.min(quotients, initial=np.inf)))


def _ended_in_error(failures: Sequence[Failure]) -> bool:
    """Tell whether the last of these attempts has failed outright. A state near zero is only a doubt."""
    return bool(failures) and not isinstance(failures[-1].error, _NearZeroError)


def _suspects_library(attempt: ExcitationAttempt, failures: Sequence[Failure]) -> bool:
    """Tell whether a library may be why the attempt's route has failed in its round."""
    return any(
        isinstance(error, SuspectLibraryError)
        and (failed.route, failed.round) == (attempt.route, attempt.round)
        for failed, error in failures
    )


class _Solve:
    """One solve for the pairs of H, with what its attempts find out. The methods are collective."""

    def __init__(
        self, eigenproblem: Eigenproblem, log: AttemptLog, watch: Watch, last_dtype: np.dtype
    ) -> None:
        self._input = eigenproblem
        self._log = log
        self._watch = watch
        self._last_dtype = last_dtype
        self._zero = ZeroTolerance.of(
            eigenproblem.problem, eigenproblem.norm, eigenproblem.request.zero_tolerance
        )
        self._has_sought_modes = False
        self._modes: ZeroModes | None = None

    @cached_property
    def _converted(self) -> Eigenproblem:
        """The problem in the precision of the rounds after the first."""
        return self._input.in_precision(self._last_dtype)

    def _seek_zero_modes(self, failures: Sequence[Failure]) -> None:
        """Find any zero modes. Raises `NotDefiniteError` if the reference state is unstable."""
        self._has_sought_modes = True
        self._watch.enter("test of stability")
        problem = self._converted.problem
        # A round may end for other reasons than zero modes, and one factorization shows that.
        margin = 1 if _ended_in_error(failures) else _QUOTIENT_MARGIN
        if failures and is_definite(problem, margin * self._zero.clear_of_zero):
            return
        self._modes = find_zero_modes(problem, self._input.norm, self._zero.limits)
        if self._modes and self._input.request.needs_reduction:
            raise NotDefiniteError("H has zero modes, so it has neither a sign function nor a reduced matrix")

    def is_called_for(self, attempt: ExcitationAttempt, failures: Sequence[Failure]) -> bool:
        """Tell whether an attempt can succeed where these have failed.

        Whether the second or the third round follows the first depends on the zero modes. So they are sought
        here, when the first attempt of the second round comes up.
        """
        if attempt.replaces_library and not _suspects_library(attempt, failures):
            return False
        previous = failures[-1] if failures else None
        if previous and previous.attempt.round == attempt.round:
            return not isinstance(previous.error, _ENDS_THE_ROUND)

        if attempt.zero_modes is ZeroModeRule.MOVED:
            if not self._has_sought_modes:
                self._seek_zero_modes(failures)
            return self._modes is not None
        if self._modes is not None:
            return False
        if previous and previous.attempt.dtype == attempt.dtype:
            # This round has the matrix of the last one. It settles a doubt, but would repeat an error.
            return isinstance(previous.error, _NearZeroError)
        return True

    def _reasons_in_round(self, attempt: ExcitationAttempt, failures: Sequence[Failure]) -> list[str]:
        """Say why each earlier route of the attempt's round was given up."""
        name_of = self._input.request.solver_name
        of_round = [failure for failure in failures if failure.attempt.round == attempt.round]
        return [f"{name_of(failure.attempt.route)}: {failure.error}" for failure in of_round]

    def _abandoned(self, attempt: ExcitationAttempt, failures: Sequence[Failure]) -> list[str]:
        """List the reasons that the report gives for the attempts before this one.

        Those are the earlier routes of its round, and any failure in single precision. Where zero modes were
        found, that failure was only to be expected, and is left out.
        """
        reasons = list(attempt.abandoned)
        in_single = [failure for failure in failures if failure.attempt.dtype != attempt.dtype]
        if attempt.zero_modes is ZeroModeRule.ABSENT and _ended_in_error(in_single):
            reasons.append(f"single precision: {decisive(in_single).error}")
        return reasons + self._reasons_in_round(attempt, failures)

    def _require_memory(self, attempt: ExcitationAttempt, reasons: list[str]) -> None:
        if not attempt.shortage:
            return
        cause = ""
        if reasons:
            cause = f"{reasons[-1]}. For the solver {self._input.request.solver_name(attempt.route)}, "
        raise InputError(f"not enough memory: {cause}{attempt.shortage}")

    def _require_clear_of_zero(self, pairs: Pairs) -> None:
        """Raise `_NearZeroError` for what may be a zero mode, and warn of what may be a noisy one."""
        softest = _softest_quotient(pairs)
        if not softest > _QUOTIENT_MARGIN * self._zero.clear_of_zero.max():
            raise _NearZeroError("an energy cannot be told from zero")
        limit = self._zero.limits.min()
        if softest <= limit:
            scale = self._input.problem.scale
            suggested = option("zero_tolerance", float(f"{limit * scale:.1e}"))
            message = (
                f"ΣH is definite, but has an eigenvalue below {softest * scale:.1e}. If that is noise on a "
                f"zero mode, pass {suggested}"
            )
            self._input.team.on_root(lambda: warn(message))

    def _require_acceptable(self, attempt: ExcitationAttempt, pairs: Pairs) -> None:
        """End the round if the pairs give a reason to go on to the next."""
        if attempt.zero_modes is ZeroModeRule.UNTESTED:
            self._require_clear_of_zero(pairs)
        if attempt.largest_error and pairs.certificate:
            error = pairs.certificate.energy_error
            if error > attempt.largest_error:
                raise _CoarseError(f"an energy may be off by {error:.0e} of itself")

    def _solved(
        self, eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch, abandoned: list[str]
    ) -> Outcome:
        """Return the pairs of the attempt's own problem, from the checkpoint or else from its route."""
        stored = stored_outcome(eigenproblem, watch)
        if stored:
            self._require_acceptable(attempt, stored.pairs)
            return stored
        routes = UNPAIRED_ROUTES if eigenproblem.request.unpaired else ROUTES
        pairs, facts = routes[attempt.route](eigenproblem, attempt, watch)
        self._require_acceptable(attempt, pairs)
        outcome = Outcome(pairs, replace(facts, abandoned=(*abandoned, *facts.abandoned)))
        save_outcome(eigenproblem, watch, outcome)
        return outcome

    def run(self, attempt: ExcitationAttempt, failures: Sequence[Failure]) -> Outcome:
        """Run an attempt, and return its pairs as those of the input."""
        reasons = self._reasons_in_round(attempt, failures)
        self._require_memory(attempt, reasons)
        if reasons:
            self._watch.monitor.show(f"abandoned {reasons[-1]}")

        abandoned = self._abandoned(attempt, failures)
        watch = replace(self._watch, monitor=self._log.monitor_of(attempt, abandoned, self._input.norm))
        if failures:
            watch.monitor.checkpoints.after_stage(Snapshot(_START, "an abandoned attempt", {}, {}))
        else:
            # It holds no work, but loading it announces that the run resumes.
            watch.monitor.checkpoints.load(_START)

        eigenproblem = self._input if attempt.dtype == self._input.dtype else self._converted
        eigenproblem = replace(
            eigenproblem, request=replace(eigenproblem.request, tolerance=attempt.tolerance)
        )
        if attempt.zero_modes is ZeroModeRule.UNTESTED:
            eigenproblem = replace(eigenproblem, zero_level=float(self._zero.clear_of_zero.min()))

        if self._modes and attempt.route == "window":
            # That route works in double precision anyway, where moving the modes moves no other state.
            eigenproblem = eigenproblem.in_precision(double_of(attempt.dtype))
        if self._modes:
            try:
                outcome = self._solved(with_modes_moved(eigenproblem, self._modes), attempt, watch, abandoned)
            except NotDefiniteError:
                # The reference state has been shown to be stable, so moving the modes has caused this.
                raise inseparable_error() from None
            outcome = with_modes_put_back(eigenproblem, self._modes, outcome)
        else:
            outcome = self._solved(eigenproblem, attempt, watch, abandoned)
        if self._modes or attempt.dtype != self._input.dtype:
            outcome = checked_against_input(self._input, outcome)
        return outcome


def pairs_below(
    pairs: Pairs, n: int, below: float, request: Request, *, scale: float = 1.0, shift: float = 0.0
) -> Pairs:
    """Return those pairs of H / `scale` + `shift` that lie below its energy, among n states. Collective.

    It warns unless the certificate shows that these are all.
    """
    count = int((pairs.energies < below).sum())
    if not count:
        lowest = (pairs.energies[0] - shift) * scale
        raise NoResultError(f"no excitation lies below {request.below:.6g}: the lowest is at {lowest:.6g}")
    pairs = pairs.lowest(count)
    complete_below = pairs.certificate.complete_below if pairs.certificate else None
    if count < n and complete_below is not None and complete_below < below:
        distance = (below - complete_below) * scale
        message = (
            f"a state lies too close to {request.below:.9g} for this precision to tell on which side, so "
            f"states up to {distance:.1e} below that energy may be missing"
        )
        pairs.vectors[0].grid.everyone.on_root(lambda: warn(message))
    return pairs


def _pairs_between(eigenproblem: Eigenproblem, pairs: Pairs, low: float, high: float) -> Pairs:
    """Return the pairs of a window. They include any that their errors might place inside it."""
    error = eigenproblem.problem.eps
    if pairs.certificate:
        error += pairs.certificate.energy_error
    start = int((pairs.energies * (1 + error) < low).sum())
    stop = int((pairs.energies * (1 - error) <= high).sum())
    return pairs.part(start, stop)


def verified_eigenpairs(
    eigenproblem: Eigenproblem, attempts: Sequence[ExcitationAttempt], log: AttemptLog, watch: Watch
) -> Outcome:
    """Run the attempts until one gives verified pairs, and return those that were asked for. Collective."""
    # The norm sets the energy to which zero modes are moved. On another grid its estimate would differ by
    # rounding in the input's precision, and work that was saved in double would be for another matrix.
    eigenproblem = replace(eigenproblem, norm=log.stored_norm() or eigenproblem.norm)
    solve = _Solve(eigenproblem, log, watch, attempts[-1].dtype)

    def run(attempt: ExcitationAttempt, failures: Sequence[Failure]) -> Outcome:
        try:
            return solve.run(attempt, failures)
        except VerificationError as error:
            name_of = eigenproblem.request.solver_name
            abandoned = tuple(f"{name_of(earlier.attempt.route)}: {earlier.error}" for earlier in failures)
            error.figures.update(solver=name_of(attempt.route), abandoned=abandoned)
            raise

    pairs, facts = first_success(attempts, solve.is_called_for, run)
    if eigenproblem.below:
        pairs = pairs_below(
            pairs,
            eigenproblem.n,
            eigenproblem.below,
            eigenproblem.request,
            scale=eigenproblem.problem.scale,
            shift=eigenproblem.shift,
        )
    if eigenproblem.between:
        pairs = _pairs_between(eigenproblem, pairs, *eigenproblem.between)
    return Outcome(pairs, facts)
