"""A simulation: the recorded timelines of a real run, replayed as if each rank had a core of its own.

A rank's transfers follow each other on its calling thread, whose work interrupts that of the worker. The
worker takes the most urgent task that is ready. A message leaves once its senders have posted it. A long one
also waits for its receivers, as in MPI's rendezvous protocol. A rank's link carries one message at a time.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from distpolar.errors import InputError
from distpolar.runtime.timeline import Message, Node, Work

CAUSES = ("BLAS", "Python", "waiting for other ranks", "network")
_LONGEST_EAGER_MESSAGE, _TIME_SLICE = 1 << 14, 1e-3


class Network(NamedTuple):
    """Seconds for each message, and bytes per second of each rank's link."""

    latency: float
    bandwidth: float


class Replayed(NamedTuple):
    """`causes` are the mean seconds of a rank for each of `CAUSES`, and add up to `seconds`."""

    seconds: float
    causes: dict[str, float]


class _Meeting:
    """The latest time at which one of the ranks that a message needs has posted it."""

    def __init__(self, missing: int) -> None:
        self.missing, self.time = missing, 0.0
        self.waiting: list[Callable[[], None]] = []


class _Simulation:
    def __init__(self, network: Network) -> None:
        self.network, self.now = network, 0.0
        self.meetings: dict[Hashable, _Meeting] = {}
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time, next(self._order), action))

    def meet(self, key: Hashable, parties: int, *, arrives: bool) -> _Meeting:
        meeting = self.meetings.setdefault(key, _Meeting(parties))
        if arrives:
            meeting.missing, meeting.time = meeting.missing - 1, self.now
            while not meeting.missing and meeting.waiting:
                self.at(self.now, meeting.waiting.pop())
        return meeting

    def run(self) -> None:
        while self._events:
            self.now, _, action = heapq.heappop(self._events)
            action()


class _Rank:
    def __init__(self, simulation: _Simulation, rank: int, timeline: dict[str, Any]) -> None:
        self._simulation, self._rank = simulation, rank
        self._messages = [Message(*message) for message in timeline["messages"]]
        self._counts: Counter[Hashable] = Counter()
        self._posted: dict[int, tuple[float, list[_Meeting]]] = {}
        self.causes, self.ended = dict.fromkeys(CAUSES, 0.0), math.nan
        # The core is busy until `_core_free`, and the worker's task ends then if there is one.
        self._core_free = self._link_free = 0.0
        self._working: int | None = None
        self._ready: list[tuple[bool, int]] = []
        self._awaits_a_task = False
        self._calling_thread = self._program(timeline["graphs"])
        simulation.at(0.0, self._continue)

    def _continue(self) -> None:
        next(self._calling_thread, None)

    def _occupy_core(self, work: Work) -> float:
        self.causes["BLAS"] += work.blas
        self.causes["Python"] += work.python
        self._core_free = max(self._core_free, self._simulation.now) + work.blas + work.python
        return work.blas + work.python

    def _interrupt_worker(self, work: Work) -> float:
        """The seconds until the calling thread has done this. After one time slice, both share the core."""
        remaining = max(0.0, self._core_free - self._simulation.now)
        seconds = self._occupy_core(work)
        return seconds + min(remaining, max(0.0, seconds - _TIME_SLICE))

    def _start_worker(self) -> None:
        if self._working is None and self._ready:
            self._working = heapq.heappop(self._ready)[1]
            for work in self._nodes[self._working].works:
                self._occupy_core(Work(*work))
            self._simulation.at(self._core_free, self._end_worker)

    def _end_worker(self) -> None:
        if self._core_free > self._simulation.now:
            self._simulation.at(self._core_free, self._end_worker)
            return
        assert self._working is not None
        finished, self._working = self._working, None
        self._release(finished)
        if self._awaits_a_task:
            self._awaits_a_task = False
            self._continue()

    def _release(self, place: int) -> None:
        for later in self._successors[place]:
            self._blockers[later] -= 1
            if not self._blockers[later] and not self._nodes[later].communicates:
                heapq.heappush(self._ready, (not self._nodes[later].urgent, later))
        self._start_worker()

    def _meeting(self, channel: Hashable, parties: int, arrives: bool) -> _Meeting:
        """Transfers are in the same order on all ranks, so counting them matches them."""
        self._counts[channel] += 1
        return self._simulation.meet((channel, self._counts[channel]), parties, arrives=arrives)

    def _post(self, number: int) -> None:
        (kind, ranks, sizes), rank, meetings = self._messages[number], self._rank, []
        if kind == "exchange":
            for peer, size in zip(ranks, sizes, strict=True):
                is_long = abs(size) > _LONGEST_EAGER_MESSAGE
                channel = (rank, peer) if size > 0 else (peer, rank)
                meetings.append(self._meeting(channel, 1 + is_long, is_long or size > 0))
        elif kind == "broadcast" and sizes[0] <= _LONGEST_EAGER_MESSAGE:
            meetings.append(self._meeting(frozenset(ranks), 1, rank == ranks[0]))
        else:
            meetings.append(self._meeting(frozenset(ranks), len(ranks), True))
        self._posted[number] = self._simulation.now, meetings

    def _await(self, number: int) -> Iterator[None]:
        simulation, (kind, ranks, sizes) = self._simulation, self._messages[number]
        posted, meetings = self._posted.pop(number)
        for meeting in meetings:
            if meeting.missing:
                meeting.waiting.append(self._continue)
                yield
        start = max(posted, *(meeting.time for meeting in meetings))
        volume = max(sum(size for size in sizes if size > 0), -sum(size for size in sizes if size < 0))
        self._link_free = max(self._link_free, start) + volume / simulation.network.bandwidth
        levels = 1 if kind == "exchange" else math.ceil(math.log2(len(ranks)))
        end = max(simulation.now, self._link_free + levels * simulation.network.latency)
        simulation.at(end, self._continue)
        yield
        self.causes["network"] += max(0.0, end - max(start, self._core_free))

    def _program(self, graphs: list[list[list[Any]]]) -> Iterator[None]:
        """The calling thread. It pauses until an event continues it."""
        simulation = self._simulation
        for graph in graphs:
            self._nodes = nodes = [Node(*node) for node in graph]
            self._blockers, self._successors = [len(node.after) for node in nodes], defaultdict(list)
            for place, node in enumerate(nodes):
                for earlier in node.after:
                    self._successors[earlier].append(place)
                if not node.after and not node.communicates:
                    heapq.heappush(self._ready, (not node.urgent, place))
            self._start_worker()
            for place in (place for place, node in enumerate(nodes) if node.communicates):
                while self._blockers[place]:
                    self._awaits_a_task = True
                    yield
                for work in itertools.starmap(Work, nodes[place].works):
                    simulation.at(simulation.now + self._interrupt_worker(work), self._continue)
                    yield
                    if work.posts is not None:
                        self._post(work.posts)
                    if work.awaits is not None:
                        yield from self._await(work.awaits)
                self._release(place)
            while self._working is not None:
                self._awaits_a_task = True
                yield
        self.ended = simulation.now


def replay(timelines: Sequence[dict[str, Any]], network: Network) -> Replayed:
    """The time of a run from each rank's `Timeline.as_dict`."""
    simulation = _Simulation(network)
    ranks = list(itertools.starmap(partial(_Rank, simulation), enumerate(timelines)))
    simulation.run()
    if any(math.isnan(rank.ended) for rank in ranks):
        raise InputError("the timelines do not belong to one run, since their transfers do not match")
    seconds = max(rank.ended for rank in ranks)
    causes = {cause: sum(rank.causes[cause] for rank in ranks) / len(ranks) for cause in CAUSES}
    return Replayed(seconds, causes | {CAUSES[2]: seconds - sum(causes.values())})
