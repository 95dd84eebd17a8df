"""A simulation: the recorded timelines of a real run, replayed as if each rank had a core of its own.

A rank's transfers follow each other on its calling thread, whose work interrupts that of the worker. The
worker takes the most urgent task that is ready. `network.py` carries the transfers.
"""

import heapq
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from distpolar.errors import InputError
from distpolar.runtime.timeline import Message, Node, Work
from distpolar.studies.network import Clock, Links, Network, Posted

_BLAS = "BLAS"
_PYTHON = "Python"
_WAITING = "waiting for other ranks"
_NETWORK = "network"
CAUSES = (_BLAS, _PYTHON, _WAITING, _NETWORK)

# The one stage of a timeline that names none, as those of earlier releases.
_ONLY_STAGE = "solve"

# The calling thread has the core to itself for this many seconds when it interrupts the worker.
_TIME_SLICE = 1e-3


class Split(NamedTuple):
    """Simulated seconds. `causes` has a rank's mean seconds for each of `CAUSES`, which add up to them.

    `python_parts` divides the cause "Python" among `code_map.PARTS`. It is empty if a rank has no samples.
    """

    seconds: float
    causes: dict[str, float]
    python_parts: dict[str, float]


class Replayed(NamedTuple):
    """The time of a replay as in a `Split`, and that of each of its `stages`, which add up to it.

    `first_touch_seconds` is a rank's mean time that the recording left out, or None if it could not.
    """

    seconds: float
    causes: dict[str, float]
    python_parts: dict[str, float]
    stages: dict[str, Split]
    first_touch_seconds: float | None


def in_detail(causes: Mapping[str, float], python_parts: Mapping[str, float]) -> dict[str, float]:
    """The seconds of each cause, with the parts of "Python" in its place if there are any."""
    seconds: dict[str, float] = {}
    for cause in CAUSES:
        if cause == _PYTHON and python_parts:
            seconds.update(python_parts)
        else:
            seconds[cause] = causes[cause]
    return seconds


class _Rank:
    """One rank: a calling thread and a worker that share a core.

    The calling thread is a generator, which pauses at each `yield` until an event continues it. A task is
    known by its place in the current graph. `ended` is NaN until the rank has finished.
    """

    def __init__(self, clock: Clock, links: Links, rank: int, timeline: dict[str, Any]) -> None:
        self._clock = clock
        self._links = links
        self._rank = rank
        self.ended = math.nan
        # The seconds of each stage, and those of its causes. `_causes` are those of the current stage.
        self.seconds_by_stage: dict[str, float] = defaultdict(float)
        self.causes_by_stage: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(CAUSES, 0.0))
        self._causes: dict[str, float] = {}

        # The core is busy until this time, at which the worker's task ends.
        self._core_free = 0.0

        # The current graph. For each task: those that follow it, and how many before it have not finished.
        self._nodes: list[Node] = []
        self._successors: list[list[int]] = []
        self._blockers: list[int] = []
        # The worker's task, and a heap of (may wait, place) for the tasks that it could take next.
        self._working: int | None = None
        self._ready: list[tuple[bool, int]] = []
        self._awaits_worker = False

        # The transfers that were posted and not yet awaited, by their numbers.
        self._messages = [Message(*message) for message in timeline["messages"]]
        self._posted: dict[int, Posted] = {}

        self.stages: list[str] = timeline.get("stages", [_ONLY_STAGE] * len(timeline["graphs"]))
        self._calling_thread = self._program(timeline["graphs"])
        clock.at(0.0, self._continue)

    def _continue(self) -> None:
        """Run the calling thread until it pauses again."""
        next(self._calling_thread, None)

    def _occupy_core(self, work: Work) -> None:
        """Add this work to what the core has to do."""
        self._causes[_BLAS] += work.blas
        self._causes[_PYTHON] += work.python
        self._core_free = max(self._core_free, self._clock.now) + work.blas + work.python

    def _interrupt_worker(self, work: Work) -> float:
        """Give the calling thread this work, and return the seconds until it is done.

        After one time slice, both threads share the core, for as long as the worker has work left.
        """
        left_for_worker = max(0.0, self._core_free - self._clock.now)
        self._occupy_core(work)
        seconds = work.blas + work.python
        beyond_slice = max(0.0, seconds - _TIME_SLICE)
        return seconds + min(left_for_worker, beyond_slice)

    def _offer_to_worker(self, place: int) -> None:
        """Queue a task if it is ready and the worker's. Urgent tasks come first, and then the earliest."""
        node = self._nodes[place]
        if self._blockers[place] == 0 and not node.communicates:
            may_wait = not node.urgent
            heapq.heappush(self._ready, (may_wait, place))

    def _start_worker(self) -> None:
        """Start the next task, if the worker is idle and one is ready."""
        if self._working is not None or not self._ready:
            return
        _, place = heapq.heappop(self._ready)
        self._working = place
        for work in self._nodes[place].works:
            self._occupy_core(Work(*work))
        self._clock.at(self._core_free, self._end_worker)

    def _end_worker(self) -> None:
        """End the worker's task, or put that off if the calling thread has taken the core meanwhile."""
        if self._core_free > self._clock.now:
            self._clock.at(self._core_free, self._end_worker)
            return
        finished = self._working
        assert finished is not None
        self._working = None
        self._release_successors(finished)
        if self._awaits_worker:
            self._awaits_worker = False
            self._continue()

    def _release_successors(self, finished: int) -> None:
        for later in self._successors[finished]:
            self._blockers[later] -= 1
            self._offer_to_worker(later)
        self._start_worker()

    def _await(self, number: int) -> Iterator[None]:
        """Pause the calling thread until this transfer has finished."""
        transfer = self._posted.pop(number)
        if transfer.finished:
            return
        transfer.when_finished = self._continue
        yield

        # The network is the cause only of the time in which no post was missing and the core was idle.
        idle_since = max(transfer.last_post, self._core_free)
        self._causes[_NETWORK] += max(0.0, self._clock.now - idle_since)

    def _start_graph(self, graph: list[list[Any]]) -> None:
        """Make this graph the current one, and start the worker on it."""
        self._nodes = [Node(*node) for node in graph]
        self._blockers = [len(node.after) for node in self._nodes]
        self._successors = [[] for _ in self._nodes]
        for place, node in enumerate(self._nodes):
            for earlier in node.after:
                self._successors[earlier].append(place)
            self._offer_to_worker(place)
        self._start_worker()

    def _transfer(self, place: int) -> Iterator[None]:
        """Run a task that communicates, once the worker has finished those before it."""
        while self._blockers[place]:
            self._awaits_worker = True
            yield
        for fields in self._nodes[place].works:
            work = Work(*fields)
            seconds = self._interrupt_worker(work)
            self._clock.at(self._clock.now + seconds, self._continue)
            yield
            if work.posts is not None:
                self._posted[work.posts] = self._links.post(self._messages[work.posts], self._rank)
            if work.awaits is not None:
                yield from self._await(work.awaits)
        self._release_successors(place)

    def _program(self, graphs: list[list[list[Any]]]) -> Iterator[None]:
        """The calling thread. For each graph, it runs the transfers in order, and waits for the worker."""
        for stage, graph in zip(self.stages, graphs, strict=True):
            started = self._clock.now
            self._causes = self.causes_by_stage[stage]
            self._start_graph(graph)
            for place, node in enumerate(self._nodes):
                if node.communicates:
                    yield from self._transfer(place)
            while self._working is not None:
                self._awaits_worker = True
                yield
            self.seconds_by_stage[stage] += self._clock.now - started
        self.ended = self._clock.now


def _totals(splits: Iterable[Mapping[str, float]], divisor: int = 1) -> dict[str, float]:
    """The sum of each key's seconds, over the divisor."""
    totals: dict[str, float] = defaultdict(float)
    for split in splits:
        for name, seconds in split.items():
            totals[name] += seconds / divisor
    return dict(totals)


def _stages(ranks: list[_Rank], python_parts: list[dict[str, dict[str, float]]]) -> dict[str, Split]:
    """A rank's mean time in each stage. `python_parts` has each rank's, by stage, or is empty."""
    stages = {}
    for stage, seconds in _totals((rank.seconds_by_stage for rank in ranks), len(ranks)).items():
        causes = _totals((rank.causes_by_stage[stage] for rank in ranks), len(ranks))
        # No rank has counted its waiting, which is all of the remaining time.
        causes[_WAITING] = seconds - sum(causes.values())
        parts = _totals((of_rank.get(stage, {}) for of_rank in python_parts), len(ranks))
        stages[stage] = Split(seconds, causes, parts)
    return stages


def replay(timelines: Sequence[dict[str, Any]], network: Network) -> Replayed:
    """Simulate a run from each rank's `Timeline.as_dict`, and return its time."""
    clock = Clock()
    links = Links(network, clock)
    ranks = [_Rank(clock, links, rank, timeline) for rank, timeline in enumerate(timelines)]
    clock.run()
    if any(math.isnan(rank.ended) for rank in ranks):
        raise InputError("the timelines do not belong to one run, since their transfers do not match")

    seconds = max(rank.ended for rank in ranks)
    for rank in ranks:
        # A rank stays in its last stage until all have ended.
        rank.seconds_by_stage[rank.stages[-1]] += seconds - rank.ended

    parts_of_each_rank = []
    first_touch = None
    if all("python_parts" in timeline for timeline in timelines):
        parts_of_each_rank = [timeline["python_parts"] for timeline in timelines]
        first_touch = statistics.mean(timeline["first_touch_seconds"] for timeline in timelines)

    stages = _stages(ranks, parts_of_each_rank)
    causes = _totals(stage.causes for stage in stages.values())
    python_parts = _totals(stage.python_parts for stage in stages.values())
    return Replayed(seconds, causes, python_parts, stages, first_touch)
