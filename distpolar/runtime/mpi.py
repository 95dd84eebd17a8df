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

        # "multiple" costs locks, and some networks lack it. We need only "funneled", but with that an ELPA
        # that was built with OpenMP warns on every rank and keeps to one thread.
        if "mpi4py.MPI" not in sys.modules and mpi4py.rc.thread_level == "multiple":
            mpi4py.rc.thread_level = "serialized"
        # MPI_Init may abort if the library lacks the launcher's protocol, so delay it until that is checked.
        if only_pmix and "mpi4py.MPI" not in sys.modules and mpi4py.rc.initialize:
            mpi4py.rc(initialize=False, finalize=mpi4py.rc.finalize is not False)
        with warnings.catch_warnings():
            # Every process would print this heuristic warning; `require_joined_world` makes an exact check.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({'; '.join(str(error).splitlines()[:2])}). On a cluster, load "
            "the site's MPI module, or name its libmpi.so in MPI4PY_LIBMPI; elsewhere, run "
            'pip install ".[mpich]" in the distpolar checkout'
        ) from error
    if not MPI.Is_initialized():
        if only_pmix and _lacks_pmix(MPI):
            launch = current_launch()
            raise InputError(
                f"{launch.launcher if launch else 'the launcher'} uses PMIx, which the MPI library in use, "
                f"{_library(MPI)}, does not. {_remedy(MPI)}"
            )
        MPI.Init_thread(getattr(MPI, f"THREAD_{mpi4py.rc.thread_level.upper()}"))
    return MPI


def _lacks_pmix(mpi: Any) -> bool:
    """Whether this is plain MPICH built without PMIx. Of other libraries we cannot tell beforehand."""
    version = mpi.Get_library_version()
    if not version.startswith("MPICH Version") or "pmix" in version.lower():
        return False
    return not hasattr(ctypes.CDLL(mpi.__file__), "PMIx_Init")


def _library(mpi: Any) -> str:
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _remedy(mpi: Any) -> str:
    protocol = "pmix" if mpi.get_vendor()[0] == "Open MPI" else "pmi2"
    return (
        f"Start the job with that library's own mpirun (or srun --mpi={protocol}), or use the launcher's "
        "library: set MPI4PY_LIBMPI to its libmpi.so, or pip uninstall mpich if that wheel hides it"
    )


def require_joined_world() -> None:
    """Raise if a launcher started several processes, but MPI_COMM_WORLD has size 1."""
    mpi, launch = load_mpi(), current_launch()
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

    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous(kind, error, traceback)
        if not sys.flags.interactive and not hasattr(sys, "ps1"):
            set_abort_status(getattr(error, "exit_status", 1))

    sys.excepthook = hook
