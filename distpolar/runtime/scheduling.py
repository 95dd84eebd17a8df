"""Running a rank's task graph with dask's local scheduler.

Computing tasks run on worker threads. The calling thread runs the transfers, so it alone calls MPI, and MPI
makes progress while BLAS runs. dask's own loop, which releases each task once its dependencies have finished,
has a third thread. With one worker, short tasks are fused into groups. A graph whose tasks are too short to
pay for threads is fused into one dask task, which the calling thread runs.
"""

import heapq
import itertools
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import dask
from dask import task_spec
from dask.local import get_async, get_sync

from distpolar.errors import DistpolarError
from distpolar.runtime.cores import blas_threads, exact_threads, thread_initializer
from distpolar.runtime.counters import traffic
from distpolar.runtime.fusion import Group, Key, Task, grouped, ungrouped
from distpolar.runtime.timeline import Node, Timeline, current_timeline
from distpolar.runtime.transfers import Overlap, overlapping

# Handing a task to another thread takes about as long as this many flops.
_HANDOVER_FLOPS = 2e6


@dataclass(frozen=True)
class Schedule:
    """How graphs are built and run. `look_ahead` must be the same on all ranks.

    `look_ahead` panels may be prepared and sent while the update with an earlier one runs. `workers` is the
    number of computing threads, or None to choose it for each graph. A `seed` replaces the priorities by
    random ones, to test that results do not depend on the order.
    """

    look_ahead: int = 1
    workers: int | None = None
    seed: int | None = None


_schedule: ContextVar[Schedule | None] = ContextVar("schedule", default=None)


def current_schedule() -> Schedule:
    return _schedule.get() or Schedule()


@contextmanager
def scheduled(**settings: int | None) -> Iterator[None]:
    """Change fields of the `Schedule` for a while. A setting of None keeps the current value."""
    given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    token = _schedule.set(replace(current_schedule(), **given))
    try:
        yield
    finally:
        _schedule.reset(token)


class TaskRecord(NamedTuple):
    """One executed task. Times are from `time.time`. A transfer `waited` so long for other ranks."""

    graph: int
    operation: str
    key: Key
    after: tuple[Key, ...]
    thread: str
    start: float
    stop: float
    waited: float


_recorders: list[list[TaskRecord]] = []
_graph_numbers = itertools.count()


@contextmanager
def recording() -> Iterator[list[TaskRecord]]:
    """Collect every task that this rank runs."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()


def _unknown_dask() -> DistpolarError:
    return DistpolarError(
        f"dask {dask.__version__} has changed its local scheduler, so that distpolar cannot set the order of "
        "its tasks; install an earlier dask"
    )


class _Priorities:
    """Callbacks that have dask start a transfer once it is ready, and the most urgent task on a free worker.

    With no `workers`, all tasks share the calling thread. dask has no public way to set priorities, so this
    rewrites the scheduler's list of ready tasks, and checks that it was obeyed.
    """

    def __init__(self, groups: list[Group], workers: int, seed: int | None, overlap: Overlap | None) -> None:
        self._groups, self._workers, self._overlap = groups, workers, overlap
        self._priority: list[Any] = [(bool(workers) and not g.urgent, k) for k, g in enumerate(groups)]
        if seed is not None:
            random.Random(seed).shuffle(self._priority)
        self._held: list[tuple[Any, int]] = []
        self._running = 0
        self._chosen: set[int] = set()
        self.started: deque[int] = deque()

    @property
    def callbacks(self) -> list[tuple[Any, ...]]:
        return [(None, self._choose, self._note_start, self._after_task, None)]

    def _is_transfer(self, key: int) -> bool:
        return bool(self._workers) and self._groups[key].communicates

    def _choose(self, _: object, state: dict[str, Any]) -> None:
        if not isinstance(state.get("ready"), list):
            raise _unknown_dask()
        ready = [key for key in state["ready"] if self._is_transfer(key)]
        for key in state["ready"]:
            if not self._is_transfer(key):
                heapq.heappush(self._held, (self._priority[key], key))
        while self._held and self._running < max(1, self._workers):
            ready.append(heapq.heappop(self._held)[1])
            self._running += 1
        state["ready"][:] = ready
        self._chosen.update(ready)
        if self._overlap is not None:
            self._overlap.set_computing(self._running > 0)

    def _note_start(self, key: int, *_: object) -> None:
        if self._overlap is not None:
            self._overlap.raise_if_cancelled()
        if key not in self._chosen:
            raise _unknown_dask()
        self._chosen.remove(key)
        self.started.append(key)

    def _after_task(self, key: int, _: object, graph: object, state: dict[str, Any], __: object) -> None:
        self._running -= not self._is_transfer(key)
        self._choose(graph, state)


def _pays_for_threads(tasks: list[Task]) -> bool:
    return sum(task.flops for task in tasks) >= _HANDOVER_FLOPS * len(tasks)


def needs_edges(tasks: list[Task]) -> bool:
    """Tasks that run in program order need none, unless they are traced."""
    schedule = current_schedule()
    return bool(_recorders or schedule.workers or schedule.seed is not None or _pays_for_threads(tasks))


def _worker_count(tasks: list[Task], schedule: Schedule) -> int:
    """0 if threads would not pay. Each core gets a worker if the graph has that much parallelism."""
    if schedule.workers is not None:
        return schedule.workers
    if not _pays_for_threads(tasks):
        return 0
    total, threads, paths = sum(task.flops for task in tasks), blas_threads(), list[float]()
    for task in tasks:
        paths.append(task.flops + max((paths[earlier] for earlier in task.after), default=0))
    if threads > 1 and total >= 1.5 * threads * max(paths):
        return threads
    return int(any(task.communicates for task in tasks))


def _run_on_threads(graph: dict[int, Any], groups: list[Group], workers: int, seed: int | None) -> None:
    overlap, context = Overlap(), copy_context()
    priorities = _Priorities(groups, workers, seed, overlap)
    transfers: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
    pool = ThreadPoolExecutor(workers, "worker", thread_initializer())

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if not groups[priorities.started.popleft()].communicates:
            # NumPy keeps its error state in a context variable.
            return pool.submit(context.copy().run, function, *arguments)
        future: Future[Any] = Future()
        transfers.put((future, partial(function, *arguments)))
        return future

    def schedule() -> None:
        try:
            get_async(submit, workers + 1, graph, list(graph), callbacks=priorities.callbacks, chunksize=1)
        finally:
            overlap.cancel()
            transfers.put(None)

    def serve_transfers() -> None:
        while (item := transfers.get()) is not None:
            future, transfer = item
            try:
                future.set_result(transfer())
            except BaseException as error:
                future.set_exception(error)

    with pool, ThreadPoolExecutor(1, "scheduler") as scheduler, overlapping(overlap):
        outcome = scheduler.submit(schedule)
        try:
            serve_transfers()
        except BaseException:
            # Ctrl-C between two transfers. The scheduler stops at its next task.
            overlap.cancel()
            serve_transfers()
            raise
        outcome.result()


class Program:
    """Tasks in program order, with the groups and threads to run them. It runs once, unless it `repeats`."""

    def __init__(self, tasks: list[Task], repeats: bool) -> None:
        schedule = current_schedule()
        self._tasks, self._repeats, self._seed, self._number = tasks, repeats, schedule.seed, 0
        self._workers = _worker_count(tasks, schedule) if tasks else 0
        if self._seed is not None or self._workers > 1:
            self._groups = ungrouped(tasks)
        elif self._workers:
            self._groups = grouped(tasks)
        else:
            self._groups = [Group(list(range(len(tasks))), set(), True, True)]

    def _execute(self, task: Task) -> None:
        work = task.work
        assert work is not None
        if not self._repeats:
            # Dropping the function lets go of the matrices that only it refers to.
            task.work = None
        if not _recorders:
            work()
            return
        start, blocked = time.time(), traffic.blocked_seconds
        work()
        waited = traffic.blocked_seconds - blocked if task.communicates else 0.0
        after = tuple(self._tasks[earlier].key for earlier in task.after)
        thread = threading.current_thread().name
        for records in _recorders:
            records.append(
                TaskRecord(self._number, task.operation, task.key, after, thread, start, time.time(), waited)
            )

    def _execute_group(self, timeline: Timeline | None, number: int, *_: None) -> None:
        with timeline.task(number) if timeline else nullcontext():
            for place in self._groups[number].places:
                self._execute(self._tasks[place])

    def run(self) -> None:
        """The first failure of any task is raised here."""
        if not self._tasks:
            return
        groups, workers, self._number = self._groups, self._workers, next(_graph_numbers)
        timeline = current_timeline() if workers else None
        graph = {
            k: task_spec.Task(
                k, partial(self._execute_group, timeline, k), *map(task_spec.TaskRef, group.after)
            )
            for k, group in enumerate(groups)
        }
        if not workers:
            get_sync(graph, list(graph), callbacks=_Priorities(groups, 0, self._seed, None).callbacks)
            return
        with ExitStack() as stack:
            if timeline:
                nodes = [Node(list(group.after), group.communicates, group.urgent, []) for group in groups]
                stack.enter_context(timeline.graph(nodes))
            # Threaded BLAS serves one caller at a time, so several workers each get one thread.
            if workers > 1:
                stack.enter_context(exact_threads(1))
            _run_on_threads(graph, groups, workers, self._seed)
