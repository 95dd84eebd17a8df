"""The real floating-point operations that this process has done, and when each thread is in BLAS."""

import threading
from collections.abc import Callable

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


def observe_blas(observer: Callable[[bool], None] | None) -> None:
    """Have `observer` called with True whenever the calling thread enters BLAS, and False when it leaves."""
    _this_thread.observer = observer


class InBlas:
    """A context whose CPU time counts as that of BLAS in a recorded run."""

    def __enter__(self) -> None:
        self._observer = getattr(_this_thread, "observer", None)
        if self._observer:
            self._observer(True)

    def __exit__(self, *_: object) -> None:
        if self._observer:
            self._observer(False)


def flops_so_far() -> int:
    """The real operations that all threads of this process have recorded."""
    return _total_flops
