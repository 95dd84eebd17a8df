"""The count of real floating-point operations that this process has done."""

import threading

import numpy as np
from numpy.typing import DTypeLike

_total, _lock = 0, threading.Lock()


def count_flops(operations: float, dtype: DTypeLike) -> None:
    """Record `operations`, given as for real data. Complex arithmetic is counted four times."""
    global _total
    with _lock:
        _total += int(operations) * (4 if np.dtype(dtype).kind == "c" else 1)


def flops_so_far() -> int:
    return _total
