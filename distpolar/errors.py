"""Expected failures, and warnings."""

import inspect
import logging
import os
import traceback
import warnings
from dataclasses import asdict, is_dataclass
from types import SimpleNamespace
from typing import Any

# Without a handler, Python would print each warning a second time.
logging.getLogger("distpolar").addHandler(logging.NullHandler())


class DistpolarError(Exception):
    """The base of all expected failures. A collective call raises the same one on every rank.

    Attributes
    ----------
    exit_status : int
        What the command line exits with.

    Examples
    --------
    >>> import distpolar
    >>> try:
    ...     distpolar.sign([[1.0, 2.0]])
    ... except distpolar.DistpolarError as error:
    ...     print(error.exit_status)
    2
    """

    exit_status = 1


class InputError(DistpolarError, ValueError):
    """An argument, an option or a file is not valid. The message says which.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.polar([[1.0, 0.0], [0.0, 1.0]], [1, 2])
    Traceback (most recent call last):
    distpolar.errors.InputError: the signature may hold only 1 and -1, but entry 1 is 2
    """

    exit_status = 2


class NoResultError(DistpolarError, ArithmeticError):
    """The input is valid, but no result exists, or none could be verified. Its subclasses say why.

    Examples
    --------
    >>> import distpolar
    >>> try:
    ...     distpolar.sign([[0.0, 1.0], [-1.0, 0.0]])
    ... except distpolar.NoResultError as error:
    ...     print(type(error).__name__)
    NoDecompositionError
    """

    exit_status = 3


class NoDecompositionError(NoResultError):
    """The matrix has no polar decomposition or sign function for this signature, so no method can help.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.sign([[0.0, 1.0], [-1.0, 0.0]])  # the eigenvalues are ±i
    Traceback (most recent call last):
    distpolar.errors.NoDecompositionError: no sign function exists: ...
    """


class ConvergenceError(NoResultError):
    """The iteration reached `max_iterations`, or stopped making progress.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.polar(*distpolar.gallery.example3(20, 1e8), max_iterations=1)
    Traceback (most recent call last):
    distpolar.errors.ConvergenceError: no convergence within the limit of 1 iteration
    """


class FailureReport(SimpleNamespace):
    """What is known of a solve that failed verification, under the names that its report would have had."""

    def as_dict(self) -> dict[str, Any]:
        """The report as plain values, ready for `json.dump`."""
        return {name: _plain(value) for name, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value


class VerificationError(NoResultError):
    """A result was computed, but failed its checks. A stable method or double precision may succeed.

    Attributes
    ----------
    report : FailureReport
        `failed` is True, and `failure` is the message. `residual`, `orthogonality` and `tolerance` are None
        if the solve did not get to them. Other fields of the usual report are there if they are known.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.polar(*distpolar.gallery.example3(20, 1e12), method="ldl")
    Traceback (most recent call last):
    distpolar.errors.VerificationError: the result failed verification: its residual is ...
    """

    def __init__(self, *args: object, **figures: Any) -> None:
        super().__init__(*args)
        # The known fields of the report. Each caller on the way up adds its own, and none adds a matrix.
        self.figures = {"residual": None, "orthogonality": None, "tolerance": None, **figures}

    @property
    def report(self) -> FailureReport:
        return FailureReport(failed=True, failure=str(self), **self.figures)


class BreakdownError(NoResultError):
    """A factorization met a pivot that it cannot use, as in a singular matrix.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.ldl([[1.0, 1.0], [1.0, 1.0]]).solve([1.0, 2.0])
    Traceback (most recent call last):
    distpolar.errors.BreakdownError: the matrix is singular to working precision: its nullity is 1
    """


class NotDefiniteError(NoResultError):
    """A matrix that must be positive definite is not. For excitations, the reference state is unstable.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.bse.solve([[1.0]], [[2.0]])  # ω² = A² − B² is negative
    Traceback (most recent call last):
    distpolar.errors.NotDefiniteError: the reference state is unstable: ...
    """


class StoppedError(DistpolarError):
    """A signal stopped the run after a checkpoint was saved."""

    exit_status = 4


class InputWarning(UserWarning):
    """The input was used, but it may not be what was meant. Only rank 0 warns.

    Examples
    --------
    >>> import warnings, distpolar
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     energies = distpolar.bse.solve([[1.0]], [[1.0]]).energies  # a zero mode
    >>> caught[0].category.__name__, energies
    ('InputWarning', array([0.]))
    """


def warn(message: str, *, logged: bool = True) -> None:
    """Issue an `InputWarning` on the calling rank. The command line prints only those that are `logged`."""
    if logged:
        logging.getLogger("distpolar").warning("%s", message)
    warnings.warn(message, InputWarning, stacklevel=_stack_level_of_user())


def _stack_level_of_user() -> int:
    """The `stacklevel` at which `warn` shows its warning at the line that called distpolar."""
    package_folder = os.path.dirname(__file__) + os.sep
    outermost_level = 1
    # Level 0 is this function, and level 1 is `warn`.
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe())):
        if frame.f_code.co_filename.startswith(package_folder):
            outermost_level = level
    return outermost_level + 1
