"""Expected failures, and warnings. A collective call raises the same failure on every rank."""

import inspect
import logging
import os
import traceback
import warnings

# Without a handler, Python would print each warning a second time.
logging.getLogger("distpolar").addHandler(logging.NullHandler())


class DistpolarError(Exception):
    """Base of all expected failures. `exit_status` is what the command line exits with."""

    exit_status = 1


class InputError(DistpolarError, ValueError):
    """Bad usage or bad input."""

    exit_status = 2


class NoResultError(DistpolarError, ArithmeticError):
    """No result exists, or none could be verified."""

    exit_status = 3


class NoDecompositionError(NoResultError):
    """The matrix has no polar decomposition or sign function for this signature."""


class ConvergenceError(NoResultError):
    """The iteration did not converge."""


class VerificationError(NoResultError):
    """The computed result failed its checks."""


class BreakdownError(NoResultError):
    """A factorization broke down on a pivot that it cannot use."""


class NotDefiniteError(NoResultError):
    """A matrix that must be positive definite turned out not to be."""


class StoppedError(DistpolarError):
    """A signal stopped the run after a checkpoint was saved."""

    exit_status = 4


class InputWarning(UserWarning):
    """The input was used, but it may not be what was meant."""


def warn(message: str, *, logged: bool = True) -> None:
    """Issue an `InputWarning` on the calling rank. The command line prints only those that are `logged`."""
    if logged:
        logging.getLogger("distpolar").warning("%s", message)
    # The warning is shown at the line that called distpolar.
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    inside = (k for k, name in enumerate(files) if name.startswith(os.path.dirname(__file__) + os.sep))
    warnings.warn(message, InputWarning, stacklevel=max(inside, default=0) + 2)
