"""Recording a rank's CPU time, tasks and transfers, so that `studies.replay` can run them on other cores.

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
# The layout of its argument, `struct sched_attr`.
_SCHED_ATTR = struct.Struct("IIQiIQQQ")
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
    """A stretch of one thread's work, with its CPU seconds in BLAS and outside it.

    If it ends by posting a message or by waiting for one, `posts` or `awaits` is that message's number.
    """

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
    """The record of one rank's `messages`, and of its `graphs` in the order in which they ran.

    The serial code between two task graphs is recorded as a graph of one task.
    """

    def __init__(self) -> None:
        self.messages: list[Message] = []
        self.graphs: list[list[Node]] = []
        # Each thread's clocks at its last note, and the `works` of the task that it is running.
        self._thread = threading.local()
        self._task_seconds: list[float] = []
        self._begin_serial_code()

    def restart_clock(self) -> None:
        """Leave out the time that this thread has spent since its last note."""
        self._thread.cpu_start = time.thread_time()
        self._thread.blas_start = blas_seconds()

    def note(self, posts: Callable[[], Message] | None = None, awaits: int | None = None) -> int:
        """Add this thread's work since its last note. Returns the number of the last message posted."""
        cpu = time.thread_time() - self._thread.cpu_start
        blas = blas_seconds() - self._thread.blas_start
        python = max(0.0, cpu - blas)
        posted = None
        if posts:
            self.messages.append(posts())
            posted = len(self.messages) - 1
        self._thread.works.append(Work(blas, python, posted, awaits))
        self.restart_clock()
        return len(self.messages) - 1

    def _begin_serial_code(self) -> None:
        """Add the graph of one task that holds the calling thread's work until the next task graph."""
        node = Node(after=[], communicates=True, urgent=True, works=[])
        self.graphs.append([node])
        self._thread.works = node.works
        self.restart_clock()

    @contextmanager
    def graph(self, nodes: list[Node]) -> Iterator[None]:
        """Record the task graph that runs within the context.

        What the process spends outside the tasks is scheduling, and is shared evenly among them.
        """
        self.note()
        self.graphs.append(nodes)
        self._task_seconds = []
        started = time.process_time()
        try:
            yield
        finally:
            outside_tasks = max(0.0, time.process_time() - started - sum(self._task_seconds))
            scheduling = Work(blas=0.0, python=outside_tasks / len(nodes))
            for node in nodes:
                node.works.append(scheduling)
            self._begin_serial_code()

    @contextmanager
    def task(self, place: int) -> Iterator[None]:
        """Record this thread's work within the context for the node at `place` in the current graph."""
        self._thread.works = self.graphs[-1][place].works
        self.restart_clock()
        started = self._thread.cpu_start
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
    system_call = _SCHED_SETATTR.get(platform.machine())
    if platform.system() != "Linux" or system_call is None:
        return
    attributes = _SCHED_ATTR.pack(
        _SCHED_ATTR.size,
        os.SCHED_BATCH,  # sched_policy
        0,  # sched_flags
        os.nice(0),  # sched_nice, unchanged
        0,  # sched_priority
        _TIME_SLICE_NANOSECONDS,  # sched_runtime
        0,  # sched_deadline
        0,  # sched_period
    )
    this_thread = 0
    no_flags = 0
    ctypes.CDLL(None).syscall(system_call, this_thread, attributes, no_flags)


@contextmanager
def recording_timeline(*, shares_cores: bool = False) -> Iterator[Timeline]:
    """Record this rank's timeline within the context. A rank that `shares_cores` gets longer time slices."""
    if shares_cores:
        _lengthen_time_slices()
    timeline = Timeline()
    _timelines.append(timeline)
    try:
        yield timeline
    finally:
        _timelines.pop()
        timeline.note()
