"""Recording a rank's CPU time, tasks and transfers, so that `planning.replay` can run them on other cores.

CPU time does not depend on how many ranks share a core, apart from the caches. The time spent on waiting for
a transfer is left out.
"""

import ctypes
import os
import platform
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from distpolar.kernels.flops import blas_seconds

# Python has no wrapper of Linux's sched_setattr, so it is called by its number.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_TIME_SLICE_NANOSECONDS = 20_000_000


class Message(NamedTuple):
    """One rank's part in a transfer. Ranks are those of `MPI.COMM_WORLD`.

    A "broadcast" has its root first among the `ranks`, and an "all" needs every one of them. Both have one of
    `sizes`, the bytes that cross a link. An "exchange" has one for each rank: positive if this rank sends it.
    """

    kind: str
    ranks: list[int]
    sizes: list[int]


class Work(NamedTuple):
    """CPU seconds, and then the number of a message that is posted or waited for, if any."""

    blas: float
    python: float
    posts: int | None = None
    awaits: int | None = None


class Node(NamedTuple):
    """A task of a graph that runs on threads. One that `communicates` runs on the calling thread."""

    after: list[int]
    communicates: bool
    urgent: bool
    works: list[Work]


class Timeline:
    """`graphs` follow each other. The code between two of them is a graph of one task."""

    def __init__(self) -> None:
        self.messages: list[Message] = []
        self.graphs: list[list[Node]] = []
        self._thread = threading.local()
        self._task_seconds: list[float] = []
        self.resume()

    def restart_clock(self) -> None:
        self._thread.marks = time.thread_time(), blas_seconds()

    def note(self, posts: Callable[[], Message] | None = None, awaits: int | None = None) -> int:
        """Add this thread's work since its last note. Returns the number of the last message posted."""
        cpu, blas = time.thread_time() - self._thread.marks[0], blas_seconds() - self._thread.marks[1]
        if posts:
            self.messages.append(posts())
        number = len(self.messages) - 1
        self._thread.works.append(Work(blas, max(0.0, cpu - blas), number if posts else None, awaits))
        self.restart_clock()
        return number

    def resume(self) -> None:
        self._thread.works = []
        self.graphs.append([Node([], True, True, self._thread.works)])
        self.restart_clock()

    @contextmanager
    def graph(self, nodes: list[Node]) -> Iterator[None]:
        """What the process spends outside the tasks is scheduling, and is shared evenly among them."""
        self.note()
        self.graphs.append(nodes)
        self._task_seconds, started = [], time.process_time()
        try:
            yield
        finally:
            scheduling = max(0.0, time.process_time() - started - sum(self._task_seconds)) / len(nodes)
            for node in nodes:
                node.works.append(Work(0.0, scheduling))
            self.resume()

    @contextmanager
    def task(self, place: int) -> Iterator[None]:
        self._thread.works = self.graphs[-1][place].works
        self.restart_clock()
        started = self._thread.marks[0]
        try:
            yield
        finally:
            self.note()
            self._task_seconds.append(time.thread_time() - started)

    def as_dict(self) -> dict[str, Any]:
        return {"messages": self.messages, "graphs": self.graphs}


_timelines: list[Timeline] = []


def current_timeline() -> Timeline | None:
    return _timelines[-1] if _timelines else None


def _lengthen_time_slices() -> None:
    """Ask Linux not to interrupt this thread, or those it starts, whenever another rank wakes up.

    Each interruption empties the caches, which adds CPU time that a rank with its own core would not spend.
    """
    if platform.system() == "Linux" and (number := _SCHED_SETATTR.get(platform.machine())):
        fields = 48, os.SCHED_BATCH, 0, os.nice(0), 0, _TIME_SLICE_NANOSECONDS, 0, 0
        ctypes.CDLL(None).syscall(number, 0, struct.pack("IIQiIQQQ", *fields), 0)


@contextmanager
def recording_timeline(*, shares_cores: bool = False) -> Iterator[Timeline]:
    if shares_cores:
        _lengthen_time_slices()
    _timelines.append(timeline := Timeline())
    try:
        yield timeline
    finally:
        _timelines.pop().note()
