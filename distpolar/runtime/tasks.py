"""Rank-local dask task graphs."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dask.local import get_sync

from distpolar.errors import DistpolarError
from distpolar.kernels.updates import Update, split_evenly
from distpolar.runtime.transfers import drain, poll

T = TypeVar("T")
Step = TypeVar("Step")
Key = tuple[Any, ...]

# A generator that yields wherever it has posted transfers and would next wait for them. Each such round of
# transfers is a "stage"; the caller may compute between stages.
Staged = Generator[None, None, T]


class TaskRecord(NamedTuple):
    """One executed task. Times are seconds of `time.time`; `key` starts with the kind of task."""

    operation: str
    key: Key
    after: tuple[Key, ...]
    start: float
    stop: float


_recorders: list[list[TaskRecord]] = []


@contextmanager
def recording() -> Iterator[list[TaskRecord]]:
    """Collect every task that this rank runs."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()


class TaskGraph:
    """Tasks of one operation on this rank, run by dask's synchronous scheduler."""

    def __init__(self, operation: str) -> None:
        self._operation = operation
        self._tasks: dict[Key, Any] = {}
        self._last_transfer: list[Key] = []

    def add(self, key: Key, work: Callable[..., Any], *inputs: Key, after: Sequence[Key] = ()) -> Key:
        """Add a task that is called with the results of `inputs`, once `after` have finished too."""
        dependencies = (*inputs, *after)

        def task(*results: Any) -> Any:
            start = time.time()
            result = work(*results[: len(inputs)])
            poll()
            for records in _recorders:
                records.append(TaskRecord(self._operation, key, dependencies, start, time.time()))
            return result

        self._tasks[key] = (task, *dependencies)
        return key

    def add_transfer(
        self, key: Key, work: Callable[..., Any], *inputs: Key, after: Sequence[Key] = ()
    ) -> Key:
        """Add a task that communicates. These run in the order added, so collectives match across ranks."""
        self._last_transfer = [self.add(key, work, *inputs, after=(*after, *self._last_transfer))]
        return key

    def run(self, result: Key) -> Any:
        """Run everything that `result` depends on, and return its value."""
        try:
            value = get_sync(self._tasks, result, callbacks=())
        except DistpolarError:
            # Our errors are raised at the same point on every rank, so every posted transfer can complete.
            drain()
            raise
        finally:
            # The tasks refer back to the graph; a cycle would keep their matrices alive.
            self._tasks.clear()
        drain()
        return value


def received(staged: Staged[T]) -> T:
    """Run staged transfers inside a task graph until the result has arrived. Sends may still be pending."""
    while True:
        try:
            next(staged)
        except StopIteration as done:
            return done.value


def finish(staged: Staged[T]) -> T:
    """Complete staged transfers, sends included, since MPI makes no progress outside MPI calls."""
    result = received(staged)
    drain()
    return result


def together(*staged: Staged[Any]) -> Staged[list[Any]]:
    """Advance several staged transfers side by side, and return their results."""
    results: dict[int, Any] = {}
    while True:
        for index, one in enumerate(staged):
            if index not in results:
                try:
                    next(one)
                except StopIteration as done:
                    results[index] = done.value
        if len(results) == len(staged):
            return [results[index] for index in range(len(staged))]
        yield


class _Panel:
    """The staged transfers of a panel in progress. Their value is appended to `results` when they finish."""

    def __init__(self, staged: Staged[Any]) -> None:
        self._staged, self.yields = staged, 0
        self.results: list[Any] = []

    def advance(self) -> "_Panel":
        if not self.results:
            try:
                next(self._staged)
                self.yields += 1
            except StopIteration as done:
                self.results.append(done.value)
        return self


def _apply(updates: Iterable[Update]) -> None:
    for update in updates:
        update.apply()


def run_pipeline(
    operation: str,
    steps: Sequence[Step],
    panel: Callable[[Step], Staged[T]],
    update: Callable[[Step, T], tuple[Iterable[Update], Iterable[Update]]],
    stages: int,
) -> None:
    """Run a blocked algorithm with a look-ahead of one panel.

    `panel(step)` prepares and moves a panel, yielding about `stages` times. `update(step, panel)` returns
    the updates that the next panel needs, and the rest. The rest is split into batches that run
    between the stages of the next panel and overlap its transfers. At most two panels are in memory.
    """
    usual_yields = stages

    def advance(state: _Panel) -> _Panel:
        # The stage after the last yield only waits, so it is put off until the updates are done.
        if state.yields < usual_yields:
            state.advance()
        return state

    def start(step: Step) -> _Panel:
        return _Panel(panel(step)).advance()

    def look_ahead(step: Step, state: _Panel) -> list[list[Update]]:
        nonlocal usual_yields
        while not state.results:
            state.advance()
        usual_yields = state.yields
        urgent, rest = update(step, state.results.pop())
        _apply(urgent)
        return split_evenly(rest, stages)

    def trailing(batches: list[list[Update]]) -> None:
        _apply(batches.pop(0))

    if not steps:
        return
    graph = TaskGraph(operation)
    batches: Key = ()
    last: list[Key] = []
    for k, step in enumerate([*steps, None]):
        state: Key = ()
        for stage in range(stages):
            if step is not None:
                work, inputs = (advance, [state]) if stage else (partial(start, step), [])
                state = graph.add_transfer(("panel", k, stage), work, *inputs, after=last)
                last = [state]
            if batches:
                last = [graph.add(("update", k - 1, stage), trailing, batches, after=last)]
        if step is not None:
            batches = graph.add_transfer(("look-ahead", k), partial(look_ahead, step), state, after=last)
            last = [batches]
    graph.run(last[0])
