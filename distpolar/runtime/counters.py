"""Counters of this rank's flops, messages, bytes and time."""

import resource
import sys
import time
from dataclasses import astuple, dataclass

from distpolar.kernels.flops import flops_so_far


@dataclass
class Traffic:
    """Running totals. A message is one transfer that this rank sends, receives or joins as a collective."""

    messages: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    communicating_seconds: float = 0.0
    waiting_seconds: float = 0.0
    # All the time spent on transfers that had not finished, including that in which workers computed.
    blocked_seconds: float = 0.0

    def add_wait(self, seconds: float, hidden: bool) -> None:
        self.blocked_seconds += seconds
        self.waiting_seconds += 0 if hidden else seconds


traffic = Traffic()


@dataclass(frozen=True)
class RankUsage:
    """One rank's costs over a stretch of work.

    Communicating is packing, posting and unpacking; waiting is being blocked on a transfer with
    nothing to compute; computing is the rest. The peak memory is the resident size of the process since it
    started.
    """

    flops: int
    messages: int
    bytes_sent: int
    bytes_received: int
    computing_seconds: float
    communicating_seconds: float
    waiting_seconds: float
    peak_memory_bytes: int


def peak_memory_bytes() -> int:
    try:
        # getrusage would also count what the parent held before exec.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    except (OSError, StopIteration):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Meter:
    """Measures this rank from its creation on."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._flops = flops_so_far()
        self._traffic = astuple(traffic)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def read(self) -> RankUsage:
        moved = Traffic(*(now - then for now, then in zip(astuple(traffic), self._traffic, strict=True)))
        return RankUsage(
            flops=flops_so_far() - self._flops,
            messages=moved.messages,
            bytes_sent=moved.bytes_sent,
            bytes_received=moved.bytes_received,
            computing_seconds=self.seconds - moved.communicating_seconds - moved.waiting_seconds,
            communicating_seconds=moved.communicating_seconds,
            waiting_seconds=moved.waiting_seconds,
            peak_memory_bytes=peak_memory_bytes(),
        )


class Communicating:
    """Context that counts its time, less any waiting, as communication. It may be nested."""

    def __enter__(self) -> None:
        self._started = time.perf_counter()
        self._counted = traffic.communicating_seconds + traffic.blocked_seconds

    def __exit__(self, *_: object) -> None:
        inside = traffic.communicating_seconds + traffic.blocked_seconds - self._counted
        traffic.communicating_seconds += time.perf_counter() - self._started - inside
