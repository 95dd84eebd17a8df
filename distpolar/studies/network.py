"""A simulated network, on which transfers go on from the time at which they are posted.

Each rank has a link that sends and receives at the same time. In each direction it carries one message at a
time, in the order in which they could leave. A message can leave once its sender has posted it. A long one
also waits for its receiver, as in MPI's rendezvous protocol.
"""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

from distpolar.runtime.timeline import Message
from distpolar.studies.collectives import rounds_of

# A message of up to this many bytes leaves without waiting for its receiver.
_LONGEST_EAGER_MESSAGE = 1 << 14


class Network(NamedTuple):
    """A network, with its seconds for each message, and the bytes per second of each rank's link."""

    latency: float
    bandwidth: float


class Clock:
    """The simulated time, with a queue of events."""

    def __init__(self) -> None:
        self.now = 0.0
        # A heap of (time, serial number, action). Events of the same time keep their order.
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._serial_numbers = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        """Schedule an action."""
        heapq.heappush(self._events, (time, next(self._serial_numbers), action))

    def run(self) -> None:
        """Take the actions in the order of their times, until none is left."""
        while self._events:
            self.now, _, action = heapq.heappop(self._events)
            action()


class Posted:
    """One rank's part in a transfer that it has posted. `when_finished` is called at its end.

    `last_post` is the time of the latest post on which it has depended so far. Until then it waited for a
    rank, and from then on for the network.
    """

    def __init__(self, message: Message, rank: int, tag: Hashable, time: float) -> None:
        self.rank = rank
        self.tag = tag
        self.last_post = time
        self.finished = False
        self.when_finished: Callable[[], None] | None = None
        # The rounds to come, and the number of messages of the current one that have not arrived.
        self.rounds = filter(None, rounds_of(message, rank))
        self.open_messages = 0


class _Flow:
    """A message from one rank to another. Its `sender` and `receiver` are None until they have posted it."""

    def __init__(self) -> None:
        self.sender: Posted | None = None
        self.receiver: Posted | None = None
        self.size = 0.0
        self.last_post = 0.0
        self.has_left = False
        self.has_arrived = False


class Links:
    """The links of all ranks, and the transfers on them."""

    def __init__(self, network: Network, clock: Clock) -> None:
        self._network = network
        self._clock = clock
        # Each rank's link is busy sending, or receiving, until these times.
        self._sending_until: dict[int, float] = defaultdict(float)
        self._receiving_until: dict[int, float] = defaultdict(float)
        # For each (tag, source, destination), the flows that only one end has posted, in their order.
        self._unmatched: dict[Hashable, list[_Flow]] = {}
        self._collectives_so_far: Counter[Hashable] = Counter()

    def post(self, message: Message, rank: int) -> Posted:
        """Start a rank's part in a transfer.

        Transfers are in the same order on all ranks, so a team's collectives are matched by counting them.
        """
        tag = None
        if message.kind != "exchange":
            team = frozenset(message.ranks)
            self._collectives_so_far[rank, team] += 1
            tag = (team, self._collectives_so_far[rank, team])
        transfer = Posted(message, rank, tag, self._clock.now)
        self._begin_round(transfer)
        return transfer

    def _begin_round(self, transfer: Posted) -> None:
        """Post the messages of the next round, or end the transfer if there is none."""
        messages = next(transfer.rounds, None)
        if messages is None:
            transfer.finished = True
            if transfer.when_finished:
                self._clock.at(self._clock.now, transfer.when_finished)
            return
        transfer.open_messages = len(messages)
        for peer, size in messages:
            if size > 0:
                self._send(transfer, peer, size)
            else:
                self._receive(transfer, peer)

    def _matching_flow(self, channel: Hashable, *, sends: bool) -> _Flow:
        """The first flow of a channel that only the other end has posted, or else a new one."""
        flows = self._unmatched.setdefault(channel, [])
        if not flows or (flows[0].sender is not None) == sends:
            flows.append(_Flow())
            return flows[-1]
        if len(flows) == 1:
            del self._unmatched[channel]
        return flows.pop(0)

    def _send(self, transfer: Posted, destination: int, size: float) -> None:
        flow = self._matching_flow((transfer.tag, transfer.rank, destination), sends=True)
        flow.sender = transfer
        flow.size = size
        flow.last_post = transfer.last_post
        if size <= _LONGEST_EAGER_MESSAGE:
            self._leave(flow, transfer.rank, destination)
        else:
            self._leave_if_matched(flow)

    def _receive(self, transfer: Posted, source: int) -> None:
        flow = self._matching_flow((transfer.tag, source, transfer.rank), sends=False)
        flow.receiver = transfer
        if flow.has_arrived:
            self._close_message(transfer, flow)
        elif not flow.has_left:
            self._leave_if_matched(flow)

    def _leave_if_matched(self, flow: _Flow) -> None:
        if flow.sender and flow.receiver:
            flow.last_post = max(flow.last_post, flow.receiver.last_post)
            self._leave(flow, flow.sender.rank, flow.receiver.rank)

    def _leave(self, flow: _Flow, source: int, destination: int) -> None:
        """Queue a flow on the links of both ranks. It arrives one latency after both have carried it."""
        flow.has_left = True
        now = self._clock.now
        seconds = flow.size / self._network.bandwidth
        sent = max(now, self._sending_until[source]) + seconds
        received = max(now, self._receiving_until[destination]) + seconds
        self._sending_until[source] = sent
        self._receiving_until[destination] = received
        self._clock.at(max(sent, received) + self._network.latency, partial(self._arrive, flow))

    def _arrive(self, flow: _Flow) -> None:
        flow.has_arrived = True
        for transfer in (flow.sender, flow.receiver):
            if transfer:
                self._close_message(transfer, flow)

    def _close_message(self, transfer: Posted, flow: _Flow) -> None:
        """Note that one message of a transfer's current round has arrived."""
        transfer.last_post = max(transfer.last_post, flow.last_post)
        transfer.open_messages -= 1
        if not transfer.open_messages:
            self._begin_round(transfer)
