"""The limits of `ulimit -v` and `ulimit -d`. This module loads neither NumPy nor MPI.

They count what a process has mapped, whether it uses it or not. OpenBLAS maps a buffer for each of its
threads when it is loaded, and one for each thread that calls it. If that fails, it tries again for ever. So
under a limit the threads are few, and the buffers are mapped before any matrix takes their room.
"""

import ctypes
import math
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.errors import InputError
from distpolar.wording import format_bytes, plural

_MEBIBYTE = 1 << 20
# A buffer of the OpenBLAS in the wheels of NumPy and SciPy, and one of any other build, with their guards.
_WHEEL_BUFFER_BYTES = 33 * _MEBIBYTE
_OTHER_BUFFER_BYTES = 129 * _MEBIBYTE
# A thread's stack, unless `ulimit -s` gives another size.
_USUAL_STACK_BYTES = 8 * _MEBIBYTE
# NumPy and SciPy may each bring an OpenBLAS.
_BLAS_LIBRARIES = 2
# The threads of BLAS may take this fraction of a limit.
_SHARE_FOR_THREADS = 0.25
# Beside its workers, a command has threads for the scheduler and for the claims on a few destinations.
_OTHER_THREADS = 4
# The libraries that are loaded only when they are needed, such as those that draw a plot.
_LATE_LIBRARY_BYTES = 64 * _MEBIBYTE
# The code of a site's ELPA or ScaLAPACK, with that of its BLAS.
_SITE_LIBRARY_BYTES = 256 * _MEBIBYTE
# OpenBLAS takes its number of threads from the first of these variables that is set.
_OPENBLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS")
# The parameter of glibc's `mallopt` for the number of heaps.
_M_ARENA_MAX = -8


class _Limit(NamedTuple):
    """A kind of limit. `usage_key` is the line of /proc/self/status that has what counts towards it.

    `library_bytes` are what NumPy, SciPy and this package add to that, with one thread.
    """

    command: str
    resource: int
    usage_key: str
    library_bytes: int

    def allowed_bytes(self) -> float:
        """Return the limit, which is infinite if none is set."""
        soft_limit, _ = resource.getrlimit(self.resource)
        return math.inf if soft_limit == resource.RLIM_INFINITY else soft_limit

    def room_bytes(self) -> float:
        """Return the bytes that the process may still map."""
        allowed = self.allowed_bytes()
        if allowed == math.inf:
            return allowed
        with suppress(OSError):
            for line in Path("/proc/self/status").read_text(errors="replace").splitlines():
                if line.startswith(self.usage_key):
                    kibibytes = int(line.split()[1])
                    return allowed - 1024 * kibibytes
        return allowed


_LIMITS = (
    _Limit("ulimit -v", resource.RLIMIT_AS, "VmSize:", library_bytes=200 * _MEBIBYTE),
    _Limit("ulimit -d", resource.RLIMIT_DATA, "VmData:", library_bytes=115 * _MEBIBYTE),
)


def _allowed_bytes() -> float:
    return min(limit.allowed_bytes() for limit in _LIMITS)


def is_limited() -> bool:
    return _allowed_bytes() < math.inf


def tightest_limit() -> str:
    """Return the shell's name of the limit that leaves the least room."""
    return min(_LIMITS, key=_Limit.room_bytes).command


def _room_bytes() -> float:
    return min(limit.room_bytes() for limit in _LIMITS)


def _stack_bytes() -> int:
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_STACK)
    return _USUAL_STACK_BYTES if soft_limit == resource.RLIM_INFINITY else soft_limit


def _bytes_per_thread() -> int:
    """Return what a further core takes: in each BLAS a thread with its buffer, and a buffer for a worker."""
    return _BLAS_LIBRARIES * (_stack_bytes() + 2 * _WHEEL_BUFFER_BYTES)


def most_threads() -> float:
    """Return the number of BLAS threads that the limits leave room for. It is infinite without a limit."""
    if not is_limited():
        return math.inf
    return max(1, int(_SHARE_FOR_THREADS * _allowed_bytes() / _bytes_per_thread()))


def bytes_for_arrays(workers: int) -> float:
    """Return the room for arrays, beside the threads and libraries that are still to come."""
    stacks = (workers + _OTHER_THREADS) * _stack_bytes()
    return max(0, _room_bytes() - stacks - _LATE_LIBRARY_BYTES)


def map_buffers(openblas: Any, callers: int) -> None:
    """Have an OpenBLAS map the buffers for so many callers at once, or raise `MemoryError`.

    `openblas` is threadpoolctl's controller. The library keeps each buffer that is given back.
    """
    library = openblas.dynlib
    if not hasattr(library, "blas_memory_alloc"):
        return
    take = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("blas_memory_alloc", library))
    give_back = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("blas_memory_free", library))
    buffer_bytes = _WHEEL_BUFFER_BYTES if openblas.prefix == "libscipy_openblas" else _OTHER_BUFFER_BYTES
    buffers = []
    try:
        for _ in range(callers):
            if _room_bytes() < buffer_bytes:
                raise MemoryError(f"{tightest_limit()} leaves no room for the buffers of BLAS")
            buffers.append(take(0))
    finally:
        for buffer in buffers:
            give_back(buffer)


def share_one_heap() -> None:
    """Under a limit, keep glibc from mapping 64 MB for a heap of each new thread."""
    if is_limited():
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _chosen_threads() -> int | None:
    """Return the number of threads that the environment gives OpenBLAS, if any."""
    for name in _OPENBLAS_VARIABLES:
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value):
            return int(value)
    return None


@contextmanager
def _loading_with(threads: int) -> Iterator[None]:
    """Give so many threads to an OpenBLAS that is loaded within the context, but not to later processes."""
    name = _OPENBLAS_VARIABLES[0]
    previous = os.environ.get(name)
    os.environ[name] = str(threads)
    try:
        yield
    finally:
        if previous is None:
            del os.environ[name]
        else:
            os.environ[name] = previous


@contextmanager
def loading_site_library(threads: int) -> Iterator[None]:
    """A context for loading a library that may bring an OpenBLAS of its own, with so many threads.

    Under a limit, it raises `OSError` if they might not fit.
    """
    if not is_limited():
        yield
        return
    needed = _SITE_LIBRARY_BYTES + (threads + 1) * (_OTHER_BUFFER_BYTES + _stack_bytes())
    if _room_bytes() < needed:
        raise OSError(f"{tightest_limit()} leaves less than the {format_bytes(needed)} that one may take")
    with _loading_with(threads):
        yield

    from threadpoolctl import ThreadpoolController

    for openblas in ThreadpoolController().select(internal_api="openblas").lib_controllers:
        map_buffers(openblas, callers=1)


def load_blas_within_limits() -> None:
    """Under a limit, load NumPy and SciPy with no more threads than fit, or raise `InputError`."""
    if not is_limited() or "scipy.linalg" in sys.modules:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(min(cores or 1, _chosen_threads() or most_threads()))
    # The main thread calls BLAS beside the first worker.
    first_buffers = 2 * _BLAS_LIBRARIES * _WHEEL_BUFFER_BYTES
    further_threads = (threads - 1) * _bytes_per_thread()
    for limit in _LIMITS:
        needed = limit.library_bytes + first_buffers + further_threads + _LATE_LIBRARY_BYTES
        missing = needed - limit.room_bytes()
        if missing > 0:
            allowed = limit.allowed_bytes()
            raise InputError(
                f"not enough memory: {limit.command} allows a rank {format_bytes(allowed)}, but with "
                f"{plural(threads, 'thread')} its libraries alone take about "
                f"{format_bytes(allowed + missing)}; raise that limit"
            )
    with _loading_with(threads):
        import_module("scipy.linalg")
