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
from distpolar.runtime.garbage import collection_deferred
from distpolar.runtime.timeline import Node, Timeline, current_timeline
from distpolar.runtime.transfers import Overlap, overlapping

# Handing a task to another thread takes about as long as this many flops.
_HANDOVER_FLOPS = 2e6
# Each core gets a worker if all tasks together take this many times the critical path for each core.
_PARALLELISM_PER_WORKER = 1.5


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
    changes: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    token = _schedule.set(replace(current_schedule(), **changes))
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
    records: list[TaskRecord] = []
    _recorders.append(records)
    try:
        yield records
    finally:
        _recorders.pop()


def _own_settings() -> dict[str, Any]:
    """Return the arguments of dask's scheduler that it would otherwise take from the user's configuration.

    A shared cache would pass for the results of another graph's tasks, whose keys are the same numbers. Tasks
    must be handed over one at a time, since their thread is chosen for each.
    """
    return {"cache": {}, "chunksize": 1}


def _unknown_dask() -> DistpolarError:
    """The error for a release of dask that ignores `_Priorities`."""
    return DistpolarError(
        f"dask {dask.__version__} has changed its local scheduler, so that distpolar cannot set the order of "
        "its tasks; install an earlier dask"
    )


class _Priorities:
    """Callbacks that have dask start a transfer once it is ready, and the most urgent task on a free worker.

    With no `workers`, all tasks share the calling thread. dask has no public way to set priorities, so this
    rewrites the scheduler's list of ready tasks, and checks that it was obeyed. Each dask task is a group,
    and its key is the group's number.
    """

    def __init__(self, groups: list[Group], workers: int, seed: int | None, overlap: Overlap | None) -> None:
        self._groups = groups
        self._workers = workers
        self._overlap = overlap
        # The smallest priority goes first: on workers the urgent groups, and then by the program order.
        self._priority: list[tuple[bool, int]] = []
        for number, group in enumerate(groups):
            can_wait = workers > 0 and not group.urgent
            self._priority.append((can_wait, number))
        if seed is not None:
            random.Random(seed).shuffle(self._priority)
        # A heap of the computing tasks that are ready, but kept from dask until a worker is free.
        self._held_back: list[tuple[tuple[bool, int], int]] = []
        self._busy_workers = 0
        # The tasks that dask has been given, and has not yet started.
        self._chosen: set[int] = set()
        # The tasks that dask has started, in the order in which it submits them.
        self.started: deque[int] = deque()

    @property
    def callbacks(self) -> list[tuple[Any, ...]]:
        """dask's hooks, in its order: start, start_state, pretask, posttask and finish."""
        return [(None, self._choose, self._note_start, self._after_task, None)]

    def _is_transfer(self, key: int) -> bool:
        """Whether the task runs beside the workers, and so needs no free one."""
        return self._workers > 0 and self._groups[key].communicates

    def _choose(self, _: object, state: dict[str, Any]) -> None:
        """Leave in dask's list of ready tasks only the transfers, and one task for each free worker."""
        if not isinstance(state.get("ready"), list):
            raise _unknown_dask()
        chosen = []
        for key in state["ready"]:
            if self._is_transfer(key):
                chosen.append(key)
            else:
                heapq.heappush(self._held_back, (self._priority[key], key))
        while self._held_back and self._busy_workers < max(1, self._workers):
            _, key = heapq.heappop(self._held_back)
            chosen.append(key)
            self._busy_workers += 1
        state["ready"][:] = chosen
        self._chosen.update(chosen)
        if self._overlap is not None:
            self._overlap.set_computing(self._busy_workers > 0)

    def _note_start(self, key: int, *_: object) -> None:
        """Check that the task which dask is about to start is one that was chosen."""
        if self._overlap is not None:
            self._overlap.raise_if_cancelled()
        if key not in self._chosen:
            raise _unknown_dask()
        self._chosen.remove(key)
        self.started.append(key)

    def _after_task(self, key: int, _: object, graph: object, state: dict[str, Any], __: object) -> None:
        """Free the worker of a task that has finished, and choose the next tasks."""
        if not self._is_transfer(key):
            self._busy_workers -= 1
        self._choose(graph, state)


def _pays_for_threads(tasks: list[Task]) -> bool:
    """Whether the average task takes longer than handing it to another thread."""
    return sum(task.flops for task in tasks) >= _HANDOVER_FLOPS * len(tasks)


def needs_edges(tasks: list[Task]) -> bool:
    """Whether edges have to be derived. Tasks that run in program order need none, unless they are traced."""
    schedule = current_schedule()
    if _recorders or schedule.workers or schedule.seed is not None:
        return True
    return _pays_for_threads(tasks)


def _critical_path_flops(tasks: list[Task]) -> float:
    """The flops of the longest chain of tasks that depend on each other."""
    longest_ending_at: list[float] = []
    for task in tasks:
        before = max((longest_ending_at[earlier] for earlier in task.after), default=0)
        longest_ending_at.append(task.flops + before)
    return max(longest_ending_at)


def _worker_count(tasks: list[Task], schedule: Schedule) -> int:
    """The number of worker threads for a graph; 0 if threads would not pay.

    Each core gets a worker if the graph has that much parallelism. Otherwise one worker is worth having only
    to compute during the transfers.
    """
    if not tasks:
        return 0
    if schedule.workers is not None:
        return schedule.workers
    if not _pays_for_threads(tasks):
        return 0
    cores = blas_threads()
    total_flops = sum(task.flops for task in tasks)
    if cores > 1 and total_flops >= _PARALLELISM_PER_WORKER * cores * _critical_path_flops(tasks):
        return cores
    has_transfers = any(task.communicates for task in tasks)
    return 1 if has_transfers else 0


def _run_on_threads(graph: dict[int, Any], groups: list[Group], workers: int, seed: int | None) -> None:
    """Run a dask graph, with its transfers on the calling thread and its other tasks on `workers` threads."""
    overlap = Overlap()
    context = copy_context()
    priorities = _Priorities(groups, workers, seed, overlap)
    # The scheduler's thread passes transfers to the calling thread through this queue, and None at the end.
    transfers: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="worker", initializer=thread_initializer())

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Hand the task that dask has just started to a worker, or to the calling thread."""
        group = groups[priorities.started.popleft()]
        if not group.communicates:
            # NumPy keeps its error state in a context variable.
            return pool.submit(context.copy().run, function, *arguments)
        future: Future[Any] = Future()
        transfers.put((future, partial(function, *arguments)))
        return future

    def schedule() -> None:
        """Run dask's loop, and then release the calling thread."""
        threads = workers + 1
        try:
            get_async(submit, threads, graph, list(graph), callbacks=priorities.callbacks, **_own_settings())
        finally:
            overlap.cancel()
            transfers.put(None)

    def serve_transfers() -> None:
        """Run the transfers as they are handed over, until dask's loop has ended."""
        for future, transfer in iter(transfers.get, None):
            try:
                future.set_result(transfer())
            except BaseException as error:
                future.set_exception(error)

    with pool, ThreadPoolExecutor(1, thread_name_prefix="scheduler") as scheduler, overlapping(overlap):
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
        self._tasks = tasks
        self._repeats = repeats
        self._seed = schedule.seed
        # Each run has a number of its own in the trace.
        self._graph_number = 0
        self._workers = _worker_count(tasks, schedule)
        if self._seed is not None or self._workers > 1:
            self._groups = ungrouped(tasks)
        elif self._workers:
            self._groups = grouped(tasks)
        else:
            all_places = list(range(len(tasks)))
            self._groups = [Group(all_places, after=set(), communicates=True, urgent=True)]

    def _execute(self, task: Task) -> None:
        work = task.work
        assert work is not None
        if not self._repeats:
            # Dropping the function lets go of the matrices that only it refers to.
            task.work = None
        if _recorders:
            self._execute_and_record(task, work)
        else:
            work()

    def _execute_and_record(self, task: Task, work: Callable[[], object]) -> None:
        start = time.time()
        blocked_before = traffic.blocked_seconds
        work()
        record = TaskRecord(
            graph=self._graph_number,
            operation=task.operation,
            key=task.key,
            after=tuple(self._tasks[earlier].key for earlier in task.after),
            thread=threading.current_thread().name,
            start=start,
            stop=time.time(),
            waited=traffic.blocked_seconds - blocked_before if task.communicates else 0.0,
        )
        for records in _recorders:
            records.append(record)

    def _execute_group(self, timeline: Timeline | None, number: int, *_: None) -> None:
        """Run the tasks of one group. dask also passes the results of earlier groups, which are None."""
        with timeline.task(number) if timeline else nullcontext():
            for place in self._groups[number].places:
                self._execute(self._tasks[place])

    def _dask_graph(self, timeline: Timeline | None) -> dict[int, Any]:
        """A dask task for each group, keyed by the group's number."""
        graph = {}
        for number, group in enumerate(self._groups):
            execute = partial(self._execute_group, timeline, number)
            dependencies = map(task_spec.TaskRef, group.after)
            graph[number] = task_spec.Task(number, execute, *dependencies)
        return graph

    def run(self) -> None:
        """Run all tasks. The first failure of any task is raised here."""
        if not self._tasks:
            return
        self._graph_number = next(_graph_numbers)
        try:
            with collection_deferred():
                if self._workers:
                    self._run_with_workers()
                else:
                    self._run_on_calling_thread()
        except DistpolarError as error:
            # The caller may go on after this. dask's frames refer to the error, and its traceback to them.
            # That cycle would keep the graph's matrices alive until the next garbage collection.
            error.__traceback__ = None
            raise

    def _run_on_calling_thread(self) -> None:
        graph = self._dask_graph(timeline=None)
        priorities = _Priorities(self._groups, workers=0, seed=self._seed, overlap=None)
        get_sync(graph, list(graph), callbacks=priorities.callbacks, **_own_settings())

    def _run_with_workers(self) -> None:
        groups = self._groups
        timeline = current_timeline()
        graph = self._dask_graph(timeline)
        with ExitStack() as stack:
            if timeline:
                nodes = [Node(list(group.after), group.communicates, group.urgent, []) for group in groups]
                stack.enter_context(timeline.graph(nodes))
            # Threaded BLAS serves one caller at a time, so several workers each get one thread.
            if self._workers > 1:
                stack.enter_context(exact_threads(1))
            _run_on_threads(graph, groups, self._workers, self._seed)
