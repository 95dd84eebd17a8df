"""The one place that loads MPI. A single process that works on NumPy arrays never loads it."""

import ctypes
import os
import sys
import warnings
from functools import cache
from types import TracebackType
from typing import Any

from distpolar.errors import InputError
from distpolar.runtime.launcher import current_launch


@cache
def load_mpi() -> Any:
    """The `mpi4py.MPI` module, initialized."""
    only_pmix = "PMIX_NAMESPACE" in os.environ and "PMI_SIZE" not in os.environ
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            _configure(mpi4py.rc, only_pmix=only_pmix)
        with warnings.catch_warnings():
            # Every process would print this heuristic warning; `require_joined_world` makes an exact check.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = "; ".join(str(error).splitlines()[:2])
        raise InputError(
            f"no MPI library could be loaded ({reason}). On a cluster, load "
            "the site's MPI module, or name its libmpi.so in MPI4PY_LIBMPI; elsewhere, run "
            'pip install ".[mpich]" in the distpolar checkout'
        ) from error
    if not MPI.Is_initialized():
        if only_pmix and _lacks_pmix(MPI):
            launch = current_launch()
            launcher = launch.launcher if launch else "the launcher"
            raise InputError(
                f"{launcher} uses PMIx, which the MPI library in use, {_library(MPI)}, does not. "
                f"{_remedy(MPI)}"
            )
        thread_level = getattr(MPI, f"THREAD_{mpi4py.rc.thread_level.upper()}")
        MPI.Init_thread(thread_level)
    return MPI


def _configure(options: Any, *, only_pmix: bool) -> None:
    """Set the `options` that mpi4py reads when it loads MPI. `only_pmix` is a property of the launcher."""
    # "multiple" costs locks, and some networks lack it. We need only "funneled", but with that an ELPA
    # that was built with OpenMP warns on every rank and keeps to one thread.
    if options.thread_level == "multiple":
        options.thread_level = "serialized"
    # MPI_Init may abort if the library lacks the launcher's protocol, so delay it until that is checked.
    if only_pmix and options.initialize:
        options.initialize = False
        # By default, mpi4py finalizes MPI only if it has initialized it.
        options.finalize = options.finalize is not False


def _lacks_pmix(mpi: Any) -> bool:
    """Whether this is plain MPICH built without PMIx. Of other libraries we cannot tell beforehand."""
    version = mpi.Get_library_version()
    if not version.startswith("MPICH Version") or "pmix" in version.lower():
        return False
    return not hasattr(ctypes.CDLL(mpi.__file__), "PMIx_Init")


def _library(mpi: Any) -> str:
    """The name and version of the MPI library."""
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _remedy(mpi: Any) -> str:
    """Advice for a job whose launcher does not match the MPI library."""
    vendor, _ = mpi.get_vendor()
    protocol = "pmix" if vendor == "Open MPI" else "pmi2"
    return (
        f"Start the job with that library's own mpirun (or srun --mpi={protocol}), or use the launcher's "
        "library: set MPI4PY_LIBMPI to its libmpi.so, or pip uninstall mpich if that wheel hides it"
    )


def require_joined_world() -> None:
    """Raise if a launcher started several processes, but MPI_COMM_WORLD has size 1."""
    mpi = load_mpi()
    launch = current_launch()
    if launch is not None and launch.size > 1 and mpi.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"{launch.launcher} started several processes, but MPI_COMM_WORLD has size 1: the launcher does "
            f"not match the MPI library in use, {_library(mpi)}. {_remedy(mpi)}. If separate copies are "
            f"what you want, unset {launch.variable} in each"
        )


@cache
def abort_on_uncaught_exception() -> None:
    """Make a rank that dies of an exception end the job, rather than leave the others waiting."""
    from mpi4py.run import set_abort_status

    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous_hook(kind, error, traceback)
        is_interactive = sys.flags.interactive or hasattr(sys, "ps1")
        if not is_interactive:
            set_abort_status(getattr(error, "exit_status", 1))

    sys.excepthook = hook
