"""The one loop that runs the attempts of a solve, for excitations and for spectra."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from distpolar.bse.policy.attempts import Attempt
from distpolar.errors import NoResultError

AnyAttempt = TypeVar("AnyAttempt", bound=Attempt)
Result = TypeVar("Result")


class Failure(NamedTuple):
    """An attempt that gave no result, and why."""

    attempt: Attempt
    error: NoResultError


def decisive(failures: Sequence[Failure]) -> Failure:
    """Return the failure that says most about the problem: the latest that is not a last resort's."""
    of_usual_routes = [failure for failure in failures if not failure.attempt.is_last_resort]
    return (of_usual_routes or failures)[-1]


def first_success(
    attempts: Sequence[AnyAttempt],
    is_called_for: Callable[[AnyAttempt, Sequence[Failure]], bool],
    run: Callable[[AnyAttempt, Sequence[Failure]], Result],
) -> Result:
    """Run each attempt that the failures so far call for, and return the first result.

    If there is none, the error of the decisive failure is raised.
    """
    failures: list[Failure] = []
    for attempt in attempts:
        if not is_called_for(attempt, failures):
            continue
        try:
            return run(attempt, failures)
        except NoResultError as error:
            # A copy has no traceback, which would keep the failed attempt's matrices alive.
            failures.append(Failure(attempt, copy.copy(error)))
    raise decisive(failures).error
