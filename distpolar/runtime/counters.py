"""Counters of this rank's flops, messages, bytes and time."""

import resource
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from distpolar.kernels.flops import flops_so_far

# The unit in which Linux reports memory.
KIBIBYTE = 1024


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

    def add_wait(self, seconds: float, *, hidden: bool) -> None:
        """Count time spent on an unfinished transfer. It is `hidden` if workers computed meanwhile."""
        self.blocked_seconds += seconds
        if not hidden:
            self.waiting_seconds += seconds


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
    """The largest resident size that this process has had."""
    # Linux's own figure comes first, since getrusage also counts what the parent held before exec.
    with suppress(OSError), open("/proc/self/status") as status:
        for line in status:
            if line.startswith("VmHWM"):
                return int(line.split()[1]) * KIBIBYTE
    unit = 1 if sys.platform == "darwin" else KIBIBYTE
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


class Meter:
    """A meter of this rank's costs, which starts when it is created."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._flops = flops_so_far()
        self._traffic = replace(traffic)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def read(self) -> RankUsage:
        """The costs since the meter was created."""
        before = self._traffic
        communicating = traffic.communicating_seconds - before.communicating_seconds
        waiting = traffic.waiting_seconds - before.waiting_seconds
        return RankUsage(
            flops=flops_so_far() - self._flops,
            messages=traffic.messages - before.messages,
            bytes_sent=traffic.bytes_sent - before.bytes_sent,
            bytes_received=traffic.bytes_received - before.bytes_received,
            computing_seconds=self.seconds - communicating - waiting,
            communicating_seconds=communicating,
            waiting_seconds=waiting,
            peak_memory_bytes=peak_memory_bytes(),
        )


class Communicating:
    """A context that counts its time, less any waiting, as communication. It may be nested."""

    def __enter__(self) -> None:
        self._started = time.perf_counter()
        self._counted_before = traffic.communicating_seconds + traffic.blocked_seconds

    def __exit__(self, *_: object) -> None:
        # Waits and nested contexts have counted their own time already.
        counted_inside = traffic.communicating_seconds + traffic.blocked_seconds - self._counted_before
        traffic.communicating_seconds += time.perf_counter() - self._started - counted_inside
