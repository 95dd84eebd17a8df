"""Expected failures. A collective call raises the same one on every rank."""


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
