"""The real floating-point operations that this process has done, and each thread's CPU time in BLAS."""

import threading
import time

import numpy as np
from numpy.typing import DTypeLike

_total, _lock, _thread = 0, threading.Lock(), threading.local()


def count_flops(operations: float, dtype: DTypeLike) -> None:
    """Record `operations`, given as for real data. Complex arithmetic is counted four times."""
    global _total
    with _lock:
        _total += int(operations) * (4 if np.dtype(dtype).kind == "c" else 1)


class InBlas:
    """A context whose CPU time counts as that of BLAS."""

    def __enter__(self) -> None:
        self._started = time.thread_time()

    def __exit__(self, *_: object) -> None:
        _thread.seconds = blas_seconds() + time.thread_time() - self._started


def blas_seconds() -> float:
    return getattr(_thread, "seconds", 0.0)


def flops_so_far() -> int:
    return _total
