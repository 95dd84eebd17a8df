"""Nonblocking transfers, and how a rank waits for them."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.runtime.counters import traffic
from distpolar.runtime.timeline import Message, current_timeline

# MPI-3 counts are 32-bit, so longer messages and file accesses go in pieces.
MAX_MESSAGE_BYTES = 1 << 30

# Ranks that share cores sleep between polls after this many.
_SPINS_BEFORE_SLEEP = 200
# In a recorded run they do so at once, since spinning ranks would spoil the caches of those that compute, and
# so their CPU times.
_RECORDED_SPINS = 2
_SLEEP_SECONDS = 1e-4
# The pause between two polls of a rank that leaves its core to others for a long time.
_LONG_SLEEP_SECONDS = 5e-3
# While workers compute, the pause between two polls doubles within this range of seconds.
_SHORTEST_PAUSE = 1e-4
_LONGEST_PAUSE = 1e-3
# While workers compute, a poll tests the requests so many times. MPICH 4 moves only a few kilobytes for each
# test, and too fast for the time of a single test to show it.
_TESTS_PER_POLL = 32
# A poll has moved data if it takes this long, and this many times as long as the shortest one.
_BUSY_POLL_SECONDS = 3e-5
_BUSY_POLL_RATIO = 3

# MPI may still write into the buffers of a transfer that was given up.
_abandoned: list["Transfer"] = []

# What follows a stage of a transfer: local work such as unpacking, or the posting of the next stage.
Sequel = Callable[[], "Transfer | None"]


def flattened(array: Array) -> Array:
    """A flat view of a contiguous array, in its memory order."""
    if not (array.flags.c_contiguous or array.flags.f_contiguous):
        raise ValueError("only contiguous arrays can be transferred")
    return array.reshape(-1, order="A")


def pieces(array: Array) -> Iterator[Array]:
    """Flat views of a contiguous array, none longer than a message may be."""
    flat = flattened(array)
    step = max(1, MAX_MESSAGE_BYTES // array.itemsize)
    return (flat[start : start + step] for start in range(0, flat.size, step))


def byte_pieces(array: Array) -> Iterator[Array]:
    """The `pieces` of a contiguous array, viewed as bytes."""
    return (piece.view(np.uint8) for piece in pieces(array))


class Overlap:
    """What the thread that waits for transfers needs to know of the workers beside it."""

    def __init__(self) -> None:
        # This is set while no worker computes.
        self.idle = threading.Event()
        self._cancelled = False
        self._shortest_poll_seconds = math.inf

    def has_moved_data(self, poll_seconds: float) -> bool:
        """Judge by its time whether a poll beside the workers has moved data."""
        self._shortest_poll_seconds = min(self._shortest_poll_seconds, poll_seconds)
        return poll_seconds >= max(_BUSY_POLL_SECONDS, _BUSY_POLL_RATIO * self._shortest_poll_seconds)

    def set_computing(self, computing: bool) -> None:
        """Say whether any worker computes. The event, which takes a lock, is touched only if that changes."""
        was_idle = self.idle.is_set()
        if computing and was_idle:
            self.idle.clear()
        elif not computing and not was_idle:
            self.idle.set()

    def cancel(self) -> None:
        """Stop the waiting thread, since the graph has ended.

        If a task has failed, other ranks may never match the transfer under way.
        """
        self._cancelled = True
        self.idle.set()

    def raise_if_cancelled(self) -> None:
        if self._cancelled:
            raise InterruptedError("the task graph was cancelled")


_overlap: ContextVar[Overlap | None] = ContextVar("overlap", default=None)


@contextmanager
def overlapping(overlap: Overlap) -> Iterator[None]:
    """Tell the transfers that this thread waits for within the context about the workers beside it."""
    token = _overlap.set(overlap)
    try:
        yield
    finally:
        _overlap.reset(token)


class Transfer:
    """Posted requests, with the buffers that have to outlive them. `describe` is called for a timeline.

    A transfer may go in stages, of which each is posted when the one before it has finished.
    """

    def __init__(
        self, requests: list[Any], buffers: object, oversubscribed: bool, describe: Callable[[], Message]
    ) -> None:
        self._timeline = current_timeline() if requests else None
        self._number = self._timeline.note(posts=describe) if self._timeline else None
        self._requests = requests
        self._buffers = buffers
        self._oversubscribed = oversubscribed
        self._sequels: list[Sequel] = []
        traffic.messages += len(requests)

    def then(self, sequel: Sequel) -> "Transfer":
        """Have `sequel` called after all that this transfer does so far, and return this transfer."""
        self._sequels.append(sequel)
        return self

    def finished(self) -> bool:
        """Whether this stage's requests have completed. Testing them also lets MPI make progress."""
        while self._requests and self._requests[-1].Test():
            self._requests.pop()
        return not self._requests

    def wait(self, *, asleep: bool = False) -> None:
        """Go through all stages. A rank that waits `asleep` leaves its core to others for a long time."""
        wait_for_all([self], asleep=asleep)

    def advance(self, *, asleep: bool) -> "Transfer | None":
        """Poll until this stage has finished, and post the next one. Returns that, or None after the last.

        MPI's own waits spin, and would take a worker's core.
        """
        if self._timeline:
            self._timeline.note(awaits=self._number)
        self._poll(asleep=asleep)
        if self._timeline:
            self._timeline.restart_clock()
        while self._sequels:
            sequel = self._sequels.pop(0)
            next_stage = sequel()
            if next_stage is not None:
                next_stage._sequels += self._sequels
                return next_stage
        return None

    def _poll(self, *, asleep: bool) -> None:
        """Test the requests until they have completed, and leave the core to others between the tests."""
        overlap = _overlap.get()
        pause = _SHORTEST_PAUSE
        spins = 0
        most_spins = _RECORDED_SPINS if self._timeline else _SPINS_BEFORE_SLEEP
        further_tests = 0 if self._oversubscribed else _TESTS_PER_POLL - 1
        poll_started = time.perf_counter()
        while not self.finished():
            workers_compute = False
            if overlap is not None:
                workers_compute = not overlap.idle.is_set()
                overlap.raise_if_cancelled()

            if overlap is not None and workers_compute:
                has_finished = any(self.finished() for _ in range(further_tests))
                if has_finished or overlap.has_moved_data(time.perf_counter() - poll_started):
                    # The next poll follows at once.
                    pause = _SHORTEST_PAUSE
                else:
                    overlap.idle.wait(pause)
                    pause = min(2 * pause, _LONGEST_PAUSE)
            elif asleep:
                time.sleep(_LONG_SLEEP_SECONDS)
            elif self._oversubscribed and spins >= most_spins:
                time.sleep(_SLEEP_SECONDS)
            else:
                spins += 1
                os.sched_yield()

            now = time.perf_counter()
            traffic.add_wait(now - poll_started, hidden=workers_compute)
            poll_started = now


def wait_for_all(transfers: Sequence[Transfer], *, asleep: bool = False) -> None:
    """Finish transfers that travel at the same time.

    They take turns, a stage each. So two ranks post their messages to each other in the same order, if they
    list the transfers in the same order.
    """
    under_way = deque(transfers)
    try:
        while under_way:
            next_stage = under_way[0].advance(asleep=asleep)
            under_way.popleft()
            if next_stage is not None:
                under_way.append(next_stage)
    except BaseException:
        _abandoned.extend(under_way)
        raise
