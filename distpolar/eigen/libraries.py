"""Loading a site's library, after making sure that it was built for the MPI library in use.

A library built for another MPI would crash at its first call, so it is inspected without calling it.
"""

import ctypes
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from distpolar.errors import InputError
from distpolar.kernels.blas import gemm
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.grid import Grid
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.symbols import file_of, is_open_mpi
from distpolar.runtime.ulimits import loading_site_library

TITLES = {"elpa": "ELPA", "scalapack": "ScaLAPACK"}
ELPA_TITLES = {1: "ELPA in one stage", 2: "ELPA in two stages"}

# On a product of this order, the reference BLAS takes about ten times as long as an optimized one.
_TRIAL_ORDER = 256
# A BLAS that takes more than this many times as long as ours counts as unoptimized.
_LARGEST_SLOWDOWN = 4
# The best of this many timings counts.
_TRIALS = 4

# The loader's message for a file that it does not find.
_NOT_FOUND = re.compile(r"(.+?): cannot open shared object file")


class LibraryMissingError(InputError):
    """No build of a library for the MPI library in use could be loaded."""


def mpi_in_use() -> ctypes.CDLL:
    """The MPI library that mpi4py has loaded.

    Its symbols become global, so that they also serve libraries that are linked to another copy of it.
    """
    extension = ctypes.CDLL(load_mpi().__file__, os.RTLD_GLOBAL)
    # Inside a host, mpi4py may take MPI's symbols from the process, rather than from a library of its own.
    return extension if hasattr(extension, "PMPI_Init") else ctypes.CDLL(None)


def communicator(grid: Grid) -> Any:
    """The grid's private communicator. A process that works alone has none of its own."""
    return load_mpi().COMM_SELF if grid.everyone.comm is None else grid.everyone.comm


def _mpi_mismatch(name: str, library: ctypes.CDLL, *, same_file: bool) -> str | None:
    """The reason why the library does not suit the MPI library in use, or None if it does."""
    mpi = mpi_in_use()
    file_in_use = file_of(mpi, "PMPI_Init")
    linked_file = file_of(library, "PMPI_Init")
    # MKL's BLACS is linked to no MPI library, so only its name tells its ABI.
    if "mkl_blacs_intelmpi" in name and is_open_mpi(mpi):
        return f"it was built against MPICH's ABI, but the MPI library in use is {file_in_use}"
    if linked_file is None or linked_file == file_in_use:
        return None
    if same_file or is_open_mpi(library) != is_open_mpi(mpi):
        return f"it was built against {linked_file}, but the MPI library in use is {file_in_use}"
    return None


def _blacs_mismatch(library: ctypes.CDLL) -> str | None:
    """The reason why the library does not suit a BLACS that the process has already, or None if it does.

    That one's functions would take the place of the library's own, without knowing its grids.
    """
    for symbol in ("blacs_gridinfo_", "Cblacs_gridinfo"):
        file_in_use = file_of(ctypes.CDLL(None), symbol)
        linked_file = file_of(library, symbol)
        if file_in_use and linked_file and linked_file != file_in_use:
            return f"it calls the BLACS in {linked_file}, but the one in use is in {file_in_use}"
    return None


def _opened_globally(name: str) -> ctypes.CDLL:
    """Open a library with global symbols, and with its functions bound only when they are first called.

    `ctypes.CDLL` does not offer that lazy binding.
    """
    system = ctypes.CDLL(None)
    system.dlopen.restype = ctypes.c_void_p
    # This is looked up beforehand, since a look-up after dlopen would clear the error.
    dlerror = system.dlerror
    dlerror.restype = ctypes.c_char_p
    handle = system.dlopen(os.fsencode(name), os.RTLD_LAZY | os.RTLD_GLOBAL)
    if not handle:
        raise OSError(os.fsdecode(dlerror()))
    return ctypes.CDLL(name, handle=handle)


def _opened_together(names: list[str]) -> list[ctypes.CDLL]:
    """Open libraries that call each other, in their order as far as possible.

    A library that binds some symbols at once opens only after the later ones that define them.
    """
    if not names:
        return []
    first_name, *later_names = names
    try:
        first = _opened_globally(first_name)
    except OSError as error:
        if "undefined symbol" not in str(error) or not later_names:
            raise
        later = _opened_together(later_names)
        first = _opened_globally(first_name)
    else:
        later = _opened_together(later_names)
    return [first, *later]


def _folders_in(variable: str) -> list[Path]:
    """The folders that an environment variable lists."""
    return [Path(entry) for entry in os.environ.get(variable, "").split(":") if entry]


def _module_folders() -> list[Path]:
    """The folders in which a site's modules announce libraries. The loader searches only the first kind."""
    folders = _folders_in("LD_LIBRARY_PATH") + _folders_in("CRAY_LD_LIBRARY_PATH")
    # Spack's modules name only the prefix of a package.
    for prefix in _folders_in("CMAKE_PREFIX_PATH"):
        folders += [prefix / "lib", prefix / "lib64"]
    return [folder.absolute() for folder in folders if os.access(folder, os.R_OK | os.X_OK)]


def _in_module_folders(candidates: Sequence[str]) -> Iterator[str]:
    """The paths of those candidates that lie in the folders of modules. Any version of a file will do."""
    for folder in _module_folders():
        for candidate in candidates:
            names = candidate.split(":")
            if len(names) > 1:
                paths = [folder / name for name in names]
                if all(path.exists() for path in paths):
                    yield ":".join(map(str, paths))
            elif candidate.endswith(".so"):
                yield from map(str, sorted(folder.glob(f"{candidate}*")))


def _opened_with_dependencies(name: str, tried: set[str]) -> ctypes.CDLL:
    """Open a library, after any that it needs and that only the folders of modules hold.

    `tried` collects the names that need no further search.
    """
    while True:
        try:
            return ctypes.CDLL(name)
        except OSError as error:
            not_found = _NOT_FOUND.match(str(error))
            if not not_found or not_found[1] in tried:
                raise
            dependency = not_found[1]
            paths = [folder / dependency for folder in _module_folders() if (folder / dependency).exists()]
            if not paths:
                raise
        tried.add(dependency)
        _opened_with_dependencies(str(paths[0]), tried)


def _loaded(names: list[str], symbol: str, *, same_file: bool) -> ctypes.CDLL:
    """Load one library, or several that call each other without being linked to each other, as MKL's do.

    Raises `OSError` if they lack the `symbol`, or do not suit the MPI library in use.
    """
    if len(names) == 1:
        library = _opened_with_dependencies(names[0], tried={names[0]})
        parts = [library]
    else:
        parts = _opened_together(names)
        # Their symbols are global, so the process as a whole stands for them.
        library = ctypes.CDLL(None)
    if not any(hasattr(part, symbol) for part in parts):
        raise OSError(f"{names[0]}: it has no {symbol}")
    if not hasattr(library, "PMPI_Init"):
        raise OSError(f"{names[0]}: it was built without MPI")
    for name, part in zip(names, parts, strict=True):
        reason = _mpi_mismatch(name, part, same_file=same_file) or _blacs_mismatch(part)
        if reason is not None:
            raise OSError(f"{name}: {reason}")
    return library


def load_library(
    title: str, variable: str, candidates: Sequence[str], symbol: str, *, same_file: bool
) -> ctypes.CDLL:
    """Load what the environment `variable` names, or else the first of the `candidates` that suits.

    Each is a file, or several that are separated by colons. They are looked for on the loader's path, and
    then in the folders of modules. The library must define `symbol`. With `same_file`, an MPI library with
    the same ABI does not suffice: Fortran's bindings work only with their own build.
    """
    # MPI's symbols have to be global before a library is opened.
    mpi_in_use()
    chosen = os.environ.get(variable, "").strip(":")
    places = [chosen] if chosen else chain(candidates, _in_module_folders(candidates))
    reasons = []
    for candidate in places:
        names = [name for name in candidate.split(":") if name]
        try:
            with loading_site_library(blas_threads()):
                return _loaded(names, symbol, same_file=same_file)
        except OSError as error:
            # A file that is absent is worth a mention only if the user has named it.
            is_absent = str(error).startswith(f"{names[0]}: cannot open")
            if chosen or not is_absent:
                reasons.append(str(error))
    reason = reasons[0] if reasons else "none was found"
    raise LibraryMissingError(
        f"no {title} for this MPI library could be loaded ({reason}); name one in {variable}"
    )


@contextmanager
def our_threads(grid: Grid) -> Iterator[None]:
    """A context in which the BLAS that a library brings along runs as many threads as ours."""
    with grid.threads(), threadpool_limits(blas_threads()):
        yield


def _least_seconds(work: Callable[[], object]) -> float:
    """The best of a few timings of `work`, in this thread's own time, which other programs do not add to."""
    timings = []
    for _ in range(_TRIALS):
        started = time.thread_time()
        work()
        timings.append(time.thread_time() - started)
    return min(timings)


@cache
def blas_slowdown(library: ctypes.CDLL) -> float | None:
    """How many times as long as ours the library's BLAS takes, if that shows it to be unoptimized.

    No list of names could cover MKL's layers, LibSci, ArmPL and whatever else a site links to.
    """
    if not hasattr(library, "dgemm_"):
        return None
    a = np.ones((_TRIAL_ORDER, _TRIAL_ORDER), order="F")
    c = np.ones((_TRIAL_ORDER, _TRIAL_ORDER), order="F")
    # On a little-endian machine, this also reads as a 32-bit integer.
    n = np.array(_TRIAL_ORDER, np.int64).ctypes
    one = np.ones(1).ctypes
    # Fortran takes the length of each string after the other arguments.
    length = ctypes.c_size_t(1)
    arguments = (b"N", b"N", n, n, n, one, a.ctypes, n, a.ctypes, n, one, c.ctypes, n, length, length)
    with threadpool_limits(1):
        library_seconds = _least_seconds(lambda: library.dgemm_(*arguments))
        own_seconds = _least_seconds(lambda: gemm(1, a, a, 1, c))
    if own_seconds > 0 and library_seconds > _LARGEST_SLOWDOWN * own_seconds:
        return library_seconds / own_seconds
    return None
