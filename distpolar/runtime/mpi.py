"""The one place that loads MPI. A lone process working on arrays never does."""

import sys
from functools import cache
from types import TracebackType
from typing import Any

from distpolar.errors import InputError


@cache
def load_mpi() -> Any:
    """The `mpi4py.MPI` module, initialized."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a cluster, load the site's "
            'MPI module; elsewhere, run pip install ".[mpich]" in the distpolar checkout'
        ) from error
    return MPI


@cache
def abort_on_uncaught_exception() -> None:
    """Make a rank that dies of an exception end the job, rather than leave the others waiting."""
    from mpi4py.run import set_abort_status

    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous(kind, error, traceback)
        if not sys.flags.interactive and not hasattr(sys, "ps1"):
            set_abort_status(getattr(error, "exit_status", 1))

    sys.excepthook = hook
