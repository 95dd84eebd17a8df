"""The real floating-point operations that this process has done, and each thread's CPU time in BLAS."""

import threading
import time

import numpy as np
from numpy.typing import DTypeLike

# A complex multiply-add takes four real ones.
_REAL_PER_COMPLEX = 4

_total_flops = 0
_total_lock = threading.Lock()
_this_thread = threading.local()


def count_flops(operations: float, dtype: DTypeLike) -> None:
    """Record `operations`, given as for real data. Complex arithmetic is counted four times."""
    global _total_flops
    flops = int(operations)
    if np.dtype(dtype).kind == "c":
        flops *= _REAL_PER_COMPLEX
    with _total_lock:
        _total_flops += flops


class InBlas:
    """A context whose CPU time counts as that of BLAS."""

    def __enter__(self) -> None:
        self._started = time.thread_time()

    def __exit__(self, *_: object) -> None:
        _this_thread.blas_seconds = blas_seconds() + time.thread_time() - self._started


def blas_seconds() -> float:
    """The CPU time that the calling thread has spent in BLAS so far."""
    return getattr(_this_thread, "blas_seconds", 0.0)


def flops_so_far() -> int:
    """The real operations that all threads of this process have recorded."""
    return _total_flops
