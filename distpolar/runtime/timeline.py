"""Recording a rank's CPU time, tasks and transfers, so that `studies.replay` can run them on other cores.

CPU time does not depend on how many ranks share a core, apart from the caches. The time spent on waiting for
a transfer is left out, and so is the first touch of memory.
"""

import ctypes
import os
import platform
import struct
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from distpolar.kernels.flops import observe_blas
from distpolar.runtime.code_map import INTERPRETER, PARTS, CodeMap
from distpolar.runtime.thread_clock import ThreadClock

# The stage with which a recording begins.
FIRST_STAGE = "preparation"

# The CPU seconds between two samples. A short period slows down each switch between threads. Ranks that share
# cores switch seldom, since they have long time slices. Those with a core of their own switch at every poll.
_SAMPLING_PERIOD_ON_SHARED_CORES = 1e-3
_SAMPLING_PERIOD_ON_OWN_CORE = 1e-2

# Python has no wrapper of Linux's sched_setattr, so it is called by its number.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
# The layout of its argument, `struct sched_attr`.
_SCHED_ATTR = struct.Struct("IIQiIQQQ")
_TIME_SLICE_NANOSECONDS = 20_000_000


class Message(NamedTuple):
    """One rank's part in a transfer. Ranks are those of `MPI.COMM_WORLD`.

    An "exchange" has one of `sizes` for each of `ranks`: the bytes, positive if this rank sends them. A
    "broadcast", which has its root first, a "reduction" and a "reduction in place" have the bytes of their
    array. An "allgather" has those of each rank's part. Earlier releases wrote "all" for the last three, with
    the bytes on each link.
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


class _Stage:
    """The seconds that a rank's tasks have spent outside BLAS in one stage, and the samples of them.

    The seconds of `scheduling` are spent between the tasks, and are not sampled.
    """

    def __init__(self) -> None:
        self.python = 0.0
        self.samples: Counter[int] = Counter()
        self.scheduling = 0.0

    def python_parts(self, code: CodeMap) -> dict[str, float]:
        """The seconds outside BLAS, divided as the samples are. Scheduling is the interpreter's work."""
        samples = code.samples_by_part(self.samples) or Counter([INTERPRETER])
        parts = {part: self.python * samples[part] / samples.total() for part in PARTS}
        parts[INTERPRETER] += self.scheduling
        return parts


class Timeline:
    """The record of one rank's `messages`, and of its `graphs` in the order in which they ran.

    The serial code between two task graphs is recorded as a graph of one task.
    """

    def __init__(self, sampling_period: float) -> None:
        self._sampling_period = sampling_period
        self.messages: list[Message] = []
        self.graphs: list[list[Node]] = []
        self._stage_of_each_graph: list[str] = []
        self._stage_name = FIRST_STAGE
        self._stages = {FIRST_STAGE: _Stage()}
        self._first_touch_seconds = 0.0
        # Each thread's `clock`, and the `works` of the task that it is running.
        self._thread = threading.local()
        # The clocks of all threads of the current graph. The first is that of the calling thread.
        self._clocks: list[ThreadClock] = []
        self._task_seconds: list[float] = []
        self._start_clock()
        self._begin_serial_code()

    def _start_clock(self) -> None:
        """Give this thread a clock."""
        clock = ThreadClock(self._sampling_period)
        self._thread.clock = clock
        self._clocks.append(clock)
        observe_blas(clock.set_in_blas)

    def restart_clock(self) -> None:
        """Leave out the time that this thread has spent since its last note."""
        self._thread.clock.restart()

    def note(self, posts: Callable[[], Message] | None = None, awaits: int | None = None) -> int:
        """Add this thread's work since its last note. Returns the number of the last message posted."""
        blas, python = self._thread.clock.read()
        posted = None
        if posts:
            self.messages.append(posts())
            posted = len(self.messages) - 1
        self._thread.works.append(Work(blas, python, posted, awaits))
        self.restart_clock()
        return len(self.messages) - 1

    def _begin_graph(self, nodes: list[Node]) -> None:
        self.graphs.append(nodes)
        self._stage_of_each_graph.append(self._stage_name)

    def _end_graph(self) -> None:
        """Add the current graph's time and samples to its stage, and close the clocks of its workers."""
        stage = self._stages[self._stage_name]
        for node in self.graphs[-1]:
            stage.python += sum(work.python for work in node.works)
        for clock in self._clocks:
            stage.samples.update(clock.samples)
            clock.samples.clear()
            self._first_touch_seconds += clock.first_touch_seconds
            clock.first_touch_seconds = 0.0
        while len(self._clocks) > 1:
            self._clocks.pop().close()

    def _begin_serial_code(self) -> None:
        """Add the graph of one task that holds the calling thread's work until the next task graph."""
        node = Node(after=[], communicates=True, urgent=True, works=[])
        self._begin_graph([node])
        self._thread.works = node.works
        self.restart_clock()

    def _end_serial_code(self) -> None:
        self.note()
        self._end_graph()

    def begin_stage(self, name: str) -> None:
        self._end_serial_code()
        self._stage_name = name
        self._stages.setdefault(name, _Stage())
        self._begin_serial_code()

    @contextmanager
    def graph(self, nodes: list[Node]) -> Iterator[None]:
        """Record the task graph that runs within the context.

        What the process spends outside the tasks is scheduling, and is shared evenly among them.
        """
        self._end_serial_code()
        self._begin_graph(nodes)
        self._task_seconds = []
        started = time.process_time()
        try:
            yield
        finally:
            outside_tasks = max(0.0, time.process_time() - started - sum(self._task_seconds))
            self._end_graph()
            self._stages[self._stage_name].scheduling += outside_tasks
            scheduling = Work(blas=0.0, python=outside_tasks / len(nodes))
            for node in nodes:
                node.works.append(scheduling)
            self._begin_serial_code()

    @contextmanager
    def task(self, place: int) -> Iterator[None]:
        """Record this thread's work within the context for the node at `place` in the current graph."""
        started = time.thread_time()
        if not hasattr(self._thread, "clock"):
            self._start_clock()
        self._thread.works = self.graphs[-1][place].works
        self.restart_clock()
        try:
            yield
        finally:
            self.note()
            self._task_seconds.append(time.thread_time() - started)

    def end(self) -> None:
        """Add the calling thread's last work, and stop its clock."""
        self._end_serial_code()
        observe_blas(None)
        self._clocks.pop().close()

    def as_dict(self) -> dict[str, Any]:
        """The record, for JSON. It has "python_parts" and "first_touch_seconds" only if it was sampled."""
        record: dict[str, Any] = {
            "messages": self.messages,
            "graphs": self.graphs,
            "stages": self._stage_of_each_graph,
        }
        if self._thread.clock.is_sampled:
            code = CodeMap()
            stages = self._stages.items()
            record["python_parts"] = {name: stage.python_parts(code) for name, stage in stages}
            record["first_touch_seconds"] = self._first_touch_seconds
        return record


_timelines: list[Timeline] = []


def current_timeline() -> Timeline | None:
    return _timelines[-1] if _timelines else None


def begin_stage(name: str) -> None:
    """Count a recorded run's time for this stage, until the next one begins. Call it between task graphs."""
    timeline = current_timeline()
    if timeline:
        timeline.begin_stage(name)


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
    timeline = Timeline(_SAMPLING_PERIOD_ON_SHARED_CORES if shares_cores else _SAMPLING_PERIOD_ON_OWN_CORE)
    _timelines.append(timeline)
    try:
        yield timeline
    finally:
        _timelines.pop()
        timeline.end()
