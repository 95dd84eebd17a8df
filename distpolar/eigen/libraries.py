"""Loading a site's library, after making sure that it was built for the MPI library in use.

A library built for another MPI would crash at its first call, so it is inspected without calling it.
"""

import ctypes
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from distpolar.errors import InputError
from distpolar.kernels.blas import gemm
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi

# On a product of this order, the reference BLAS takes about ten times as long as an optimized one.
_TRIAL_ORDER, _LARGEST_SLOWDOWN = 256, 4


class LibraryMissingError(InputError):
    """No build of a library for the MPI library in use could be loaded."""


def file_of(library: ctypes.CDLL, symbol: str) -> str | None:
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


def _mismatch(name: str, library: ctypes.CDLL, same_file: bool) -> str | None:
    ours, theirs = file_of(mpi_in_use(), "PMPI_Init"), file_of(library, "PMPI_Init")
    # MKL's BLACS is linked to no MPI library, so only its name tells its ABI.
    if "mkl_blacs_intelmpi" in name and is_open_mpi(mpi_in_use()):
        return f"it was built against MPICH's ABI, but the MPI library in use is {ours}"
    if theirs not in (None, ours) and (same_file or is_open_mpi(library) != is_open_mpi(mpi_in_use())):
        return f"it was built against {theirs}, but the MPI library in use is {ours}"
    return None


def _opened_globally(name: str) -> ctypes.CDLL:
    """With its functions bound when they are first called, which `ctypes.CDLL` does not offer."""
    system = ctypes.CDLL(None)
    system.dlopen.restype, system.dlerror.restype = ctypes.c_void_p, ctypes.c_char_p
    dlerror = system.dlerror
    if not (handle := system.dlopen(os.fsencode(name), os.RTLD_LAZY | os.RTLD_GLOBAL)):
        raise OSError(os.fsdecode(dlerror()))
    return ctypes.CDLL(name, handle=handle)


def _opened_together(names: list[str]) -> list[ctypes.CDLL]:
    """A library that binds some symbols at once opens only after the later ones that define them."""
    try:
        first = _opened_globally(names[0])
    except OSError as error:
        if "undefined symbol" not in str(error) or len(names) == 1:
            raise
        later = _opened_together(names[1:])
        return [_opened_globally(names[0]), *later]
    return [first, *(_opened_together(names[1:]) if names[1:] else [])]


def _loaded(names: list[str], symbol: str, same_file: bool) -> ctypes.CDLL:
    """One library, or several that call each other without being linked to each other, as MKL's do."""
    parts = [ctypes.CDLL(names[0])] if len(names) == 1 else _opened_together(names)
    library = parts[0] if len(parts) == 1 else ctypes.CDLL(None)
    if not any(hasattr(part, symbol) for part in parts):
        raise OSError(f"{names[0]}: it has no {symbol}")
    if not hasattr(library, "PMPI_Init"):
        raise OSError(f"{names[0]}: it was built without MPI")
    for name, part in zip(names, parts, strict=True):
        if reason := _mismatch(name, part, same_file):
            raise OSError(f"{name}: {reason}")
    return library


def load_library(
    title: str, variable: str, candidates: Sequence[str], symbol: str, same_file: bool
) -> ctypes.CDLL:
    """The first of the `candidates` that suits, or what the environment `variable` names.

    Each is a file, or several that are separated by colons. It must define `symbol`. With `same_file`, an MPI
    library with the same ABI does not suffice: Fortran's bindings work only with their own build.
    """
    mpi_in_use()
    chosen, reasons = os.environ.get(variable, "").strip(":"), []
    for candidate in [chosen] if chosen else candidates:
        names = [name for name in candidate.split(":") if name]
        try:
            return _loaded(names, symbol, same_file)
        except OSError as error:
            if chosen or not str(error).startswith(f"{names[0]}: cannot open"):
                reasons.append(str(error))
    raise LibraryMissingError(
        f"no {title} for this MPI library could be loaded ({reasons[0] if reasons else 'none was found'}); "
        f"name one in {variable}"
    )


@contextmanager
def our_threads(grid: Grid) -> Iterator[None]:
    """A library brings a BLAS of its own. Within this context, that runs as many threads as ours."""
    with grid.threads(), threadpool_limits(blas_threads()):
        yield


def _least_seconds(work: Callable[[], object]) -> float:
    """In this thread's own time, which other programs on the core do not add to."""

    def seconds() -> float:
        started = time.thread_time()
        work()
        return time.thread_time() - started

    return min(seconds() for _ in range(4))


@cache
def blas_slowdown(library: ctypes.CDLL) -> float | None:
    """How many times as long as ours the library's BLAS takes, if that shows it to be unoptimized.

    No list of names could cover MKL's layers, LibSci, ArmPL and whatever else a site links to.
    """
    if not hasattr(library, "dgemm_"):
        return None
    a, c = np.ones((_TRIAL_ORDER, _TRIAL_ORDER), order="F"), np.ones((_TRIAL_ORDER, _TRIAL_ORDER), order="F")
    # On a little-endian machine, this also reads as a 32-bit integer.
    n, one, length = np.array(_TRIAL_ORDER, np.int64).ctypes, np.ones(1).ctypes, ctypes.c_size_t(1)
    arguments = b"N", b"N", n, n, n, one, a.ctypes, n, a.ctypes, n, one, c.ctypes, n, length, length
    with threadpool_limits(1):
        theirs = _least_seconds(lambda: library.dgemm_(*arguments))
        ours = _least_seconds(lambda: gemm(1, a, a, 1, c))
    return theirs / ours if theirs > _LARGEST_SLOWDOWN * ours > 0 else None
