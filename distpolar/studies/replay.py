"""A simulation: the recorded timelines of a real run, replayed as if each rank had a core of its own.

A rank's transfers follow each other on its calling thread, whose work interrupts that of the worker. The
worker takes the most urgent task that is ready. A message leaves once its senders have posted it. A long one
also waits for its receivers, as in MPI's rendezvous protocol. A rank's link carries one message at a time.
"""

import heapq
import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from distpolar.errors import InputError
from distpolar.runtime.timeline import Message, Node, Work

_BLAS = "BLAS"
_PYTHON = "Python"
_WAITING = "waiting for other ranks"
_NETWORK = "network"
CAUSES = (_BLAS, _PYTHON, _WAITING, _NETWORK)

# The one stage of a timeline that names none, as those of earlier releases.
_ONLY_STAGE = "solve"

# A message of up to this many bytes leaves without waiting for its receivers.
_LONGEST_EAGER_MESSAGE = 1 << 14
# The calling thread has the core to itself for this many seconds when it interrupts the worker.
_TIME_SLICE = 1e-3


class Network(NamedTuple):
    """A network, with its seconds for each message, and the bytes per second of each rank's link."""

    latency: float
    bandwidth: float


class Split(NamedTuple):
    """Simulated seconds. `causes` has a rank's mean seconds for each of `CAUSES`, which add up to them.

    `python_parts` divides the cause "Python" among `sampling.PARTS`. It is empty if a rank has no samples.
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


class _Meeting:
    """The ranks that have to post a message before it can leave.

    `missing` of them have not posted it yet, and the last that has did so at `time`. `waiting` are the
    actions to take once none is missing.
    """

    def __init__(self, missing: int) -> None:
        self.missing = missing
        self.time = 0.0
        self.waiting: list[Callable[[], None]] = []


class _Simulation:
    """A clock with a queue of events, and the meetings of all ranks."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.now = 0.0
        self._meetings: dict[Hashable, _Meeting] = {}
        # A heap of (time, serial number, action). Events of the same time keep their order.
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._serial_numbers = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        """Schedule an action."""
        heapq.heappush(self._events, (time, next(self._serial_numbers), action))

    def meet(self, key: Hashable, parties: int, *, arrives: bool) -> _Meeting:
        """Return the meeting with this key. A rank that `arrives` is one of the `parties` that it needs."""
        meeting = self._meetings.setdefault(key, _Meeting(parties))
        if arrives:
            meeting.missing -= 1
            meeting.time = self.now
            if meeting.missing == 0:
                while meeting.waiting:
                    self.at(self.now, meeting.waiting.pop())
        return meeting

    def run(self) -> None:
        """Take the actions in the order of their times, until none is left."""
        while self._events:
            self.now, _, action = heapq.heappop(self._events)
            action()


def _link_bytes(message: Message) -> float:
    """The bytes that occupy a rank's link, which sends and receives at the same time."""
    sent = sum(size for size in message.sizes if size > 0)
    received = -sum(size for size in message.sizes if size < 0)
    return max(sent, received)


def _latencies(message: Message) -> int:
    """The number of latencies: one for an exchange, and one for each level of a collective's tree."""
    if message.kind == "exchange":
        return 1
    return math.ceil(math.log2(len(message.ranks)))


class _Rank:
    """One rank: a calling thread and a worker that share a core, and a link to the network.

    The calling thread is a generator, which pauses at each `yield` until an event continues it. A task is
    known by its place in the current graph. `ended` is NaN until the rank has finished.
    """

    def __init__(self, simulation: _Simulation, rank: int, timeline: dict[str, Any]) -> None:
        self._simulation = simulation
        self._rank = rank
        self.ended = math.nan
        # The seconds of each stage, and those of its causes. `_causes` are those of the current stage.
        self.seconds_by_stage: dict[str, float] = defaultdict(float)
        self.causes_by_stage: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(CAUSES, 0.0))
        self._causes: dict[str, float] = {}

        # The core and the link are busy until these times. The worker's task ends when the core is free.
        self._core_free = 0.0
        self._link_free = 0.0

        # The current graph. For each task: those that follow it, and how many before it have not finished.
        self._nodes: list[Node] = []
        self._successors: list[list[int]] = []
        self._blockers: list[int] = []
        # The worker's task, and a heap of (may wait, place) for the tasks that it could take next.
        self._working: int | None = None
        self._ready: list[tuple[bool, int]] = []
        self._awaits_worker = False

        # For each message under way: when it was posted, and the meetings that it waits for.
        self._messages = [Message(*message) for message in timeline["messages"]]
        self._posted: dict[int, tuple[float, list[_Meeting]]] = {}
        self._messages_on_channel: Counter[Hashable] = Counter()

        self.stages: list[str] = timeline.get("stages", [_ONLY_STAGE] * len(timeline["graphs"]))
        self._calling_thread = self._program(timeline["graphs"])
        simulation.at(0.0, self._continue)

    def _continue(self) -> None:
        """Run the calling thread until it pauses again."""
        next(self._calling_thread, None)

    def _occupy_core(self, work: Work) -> None:
        """Add this work to what the core has to do."""
        self._causes[_BLAS] += work.blas
        self._causes[_PYTHON] += work.python
        self._core_free = max(self._core_free, self._simulation.now) + work.blas + work.python

    def _interrupt_worker(self, work: Work) -> float:
        """Give the calling thread this work, and return the seconds until it is done.

        After one time slice, both threads share the core, for as long as the worker has work left.
        """
        left_for_worker = max(0.0, self._core_free - self._simulation.now)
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
        self._simulation.at(self._core_free, self._end_worker)

    def _end_worker(self) -> None:
        """End the worker's task, or put that off if the calling thread has taken the core meanwhile."""
        if self._core_free > self._simulation.now:
            self._simulation.at(self._core_free, self._end_worker)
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

    def _next_meeting(self, channel: Hashable, *, parties: int, arrives: bool) -> _Meeting:
        """The meeting for the next message on a channel, which is a pair or a team of ranks.

        Transfers are in the same order on all ranks, so counting them matches them.
        """
        self._messages_on_channel[channel] += 1
        key = (channel, self._messages_on_channel[channel])
        return self._simulation.meet(key, parties, arrives=arrives)

    def _meeting_with(self, peer: int, size: int) -> _Meeting:
        """The meeting for one part of an exchange. `size` is positive if this rank sends it."""
        sends = size > 0
        channel = (self._rank, peer) if sends else (peer, self._rank)
        if abs(size) > _LONGEST_EAGER_MESSAGE:
            return self._next_meeting(channel, parties=2, arrives=True)
        return self._next_meeting(channel, parties=1, arrives=sends)

    def _meetings_of(self, message: Message) -> list[_Meeting]:
        """Join the meetings of a message. A short one needs only its sender, and any other all its ranks."""
        if message.kind == "exchange":
            parts = zip(message.ranks, message.sizes, strict=True)
            return [self._meeting_with(peer, size) for peer, size in parts]
        team = frozenset(message.ranks)
        if message.kind == "broadcast" and message.sizes[0] <= _LONGEST_EAGER_MESSAGE:
            is_root = self._rank == message.ranks[0]
            return [self._next_meeting(team, parties=1, arrives=is_root)]
        return [self._next_meeting(team, parties=len(message.ranks), arrives=True)]

    def _post(self, number: int) -> None:
        meetings = self._meetings_of(self._messages[number])
        self._posted[number] = (self._simulation.now, meetings)

    def _await(self, number: int) -> Iterator[None]:
        """Pause the calling thread until this message has crossed the network."""
        simulation = self._simulation
        message = self._messages[number]

        # It starts when the last rank that it needs has posted it.
        start, meetings = self._posted.pop(number)
        for meeting in meetings:
            if meeting.missing:
                meeting.waiting.append(self._continue)
                yield
            start = max(start, meeting.time)

        self._link_free = max(self._link_free, start) + _link_bytes(message) / simulation.network.bandwidth
        arrival = self._link_free + _latencies(message) * simulation.network.latency
        end = max(simulation.now, arrival)
        simulation.at(end, self._continue)
        yield

        # The network is the cause only of the time in which the message was under way and the core was idle.
        idle_since = max(start, self._core_free)
        self._causes[_NETWORK] += max(0.0, end - idle_since)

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
            self._simulation.at(self._simulation.now + seconds, self._continue)
            yield
            if work.posts is not None:
                self._post(work.posts)
            if work.awaits is not None:
                yield from self._await(work.awaits)
        self._release_successors(place)

    def _program(self, graphs: list[list[list[Any]]]) -> Iterator[None]:
        """The calling thread. For each graph, it runs the transfers in order, and waits for the worker."""
        for stage, graph in zip(self.stages, graphs, strict=True):
            started = self._simulation.now
            self._causes = self.causes_by_stage[stage]
            self._start_graph(graph)
            for place, node in enumerate(self._nodes):
                if node.communicates:
                    yield from self._transfer(place)
            while self._working is not None:
                self._awaits_worker = True
                yield
            self.seconds_by_stage[stage] += self._simulation.now - started
        self.ended = self._simulation.now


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
    simulation = _Simulation(network)
    ranks = [_Rank(simulation, rank, timeline) for rank, timeline in enumerate(timelines)]
    simulation.run()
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
