"""Loading a site's library, after making sure that it was built for the MPI library in use.

A library built for another MPI would crash at its first call, so it is inspected without calling it.
"""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

from distpolar.errors import InputError
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi


class LibraryMissingError(InputError):
    """No build of a library for the MPI library in use could be loaded."""


def _file_of(library: ctypes.CDLL, symbol: str) -> str | None:
    """The file that defines a symbol, among the library and those that it depends on."""
    if not hasattr(library, symbol):
        return None
    # dladdr fills a structure of four pointers, of which the first is the file's name.
    found = (ctypes.c_char_p * 4)()
    ctypes.CDLL(None).dladdr(ctypes.cast(getattr(library, symbol), ctypes.c_void_p), found)
    return os.path.realpath(os.fsdecode(found[0] or b""))


def is_open_mpi(library: ctypes.CDLL) -> bool:
    """Open MPI has an ABI of its own. The other libraries in common use share that of MPICH."""
    return hasattr(library, "ompi_mpi_comm_world")


def mpi_in_use() -> ctypes.CDLL:
    """Its symbols become global, so that they also serve libraries that are linked to another copy of it."""
    return ctypes.CDLL(load_mpi().__file__, os.RTLD_GLOBAL)


def communicator(grid: Grid) -> Any:
    """The grid's private communicator. A process that works alone has none of its own."""
    return load_mpi().COMM_SELF if grid.everyone.comm is None else grid.everyone.comm


def _mismatch(library: ctypes.CDLL, same_file: bool) -> str | None:
    ours, theirs = _file_of(mpi_in_use(), "PMPI_Init"), _file_of(library, "PMPI_Init")
    if theirs is None:
        return "it was built without MPI"
    if theirs != ours and (same_file or is_open_mpi(library) != is_open_mpi(mpi_in_use())):
        return f"it was built against {theirs}, but the MPI library in use is {ours}"
    return None


def load_library(
    title: str, variable: str, names: Sequence[str], symbol: str, same_file: bool
) -> ctypes.CDLL:
    """The first of `names` that suits, or the file that the environment `variable` names.

    It must define `symbol`. With `same_file`, an MPI library with the same ABI does not suffice: Fortran's
    bindings work only with the build that they belong to.
    """
    mpi_in_use()
    chosen, reasons = os.environ.get(variable), []
    for name in [chosen] if chosen else names:
        try:
            library = ctypes.CDLL(name)
        except OSError as error:
            reasons += [str(error)] * bool(chosen)
            continue
        reason = _mismatch(library, same_file) if hasattr(library, symbol) else f"it has no {symbol}"
        if reason is None:
            return library
        reasons.append(f"{name}: {reason}")
    raise LibraryMissingError(
        f"no {title} for this MPI library could be loaded ({reasons[0] if reasons else 'none was found'}); "
        f"name one in {variable}"
    )


@contextmanager
def our_threads(grid: Grid) -> Iterator[None]:
    """A library brings a BLAS of its own. Within this context, that runs as many threads as ours."""
    with grid.threads(), threadpool_limits(blas_threads()):
        yield


def blas_of(library: ctypes.CDLL) -> dict[str, Any]:
    """The file whose dgemm the library calls and, if it is a known optimized BLAS, its kind and settings.

    A `kind` of None suggests the reference BLAS, which is many times slower.
    """
    path = _file_of(library, "dgemm_") or ""
    known = (one for one in threadpool_info() if one["user_api"] == "blas")
    # A distribution's libblas may be only a wrapper of the library in the same folder.
    info: dict[str, Any] = next(
        (one for one in known if os.path.dirname(one["filepath"]) == os.path.dirname(path)), {}
    )
    return {
        "path": path,
        "kind": info.get("internal_api"),
        "version": info.get("version"),
        "architecture": info.get("architecture"),
        "threads": info.get("num_threads"),
    }
