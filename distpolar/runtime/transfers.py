"""Nonblocking transfers in flight, and how a rank waits for them."""

import os
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.runtime.counters import traffic

# MPI-3 counts are 32-bit, so longer messages and file accesses go in pieces.
MAX_MESSAGE_BYTES = 1 << 30

_SPINS_BEFORE_SLEEP = 200
_SLEEP_SECONDS = 1e-4


class _InFlight(threading.local):
    def __init__(self) -> None:
        self.transfers: list[Transfer] = []


_in_flight = _InFlight()


def pieces(array: Array) -> Iterator[Array]:
    """Flat views of a contiguous array, none longer than a message may be."""
    if not (array.flags.c_contiguous or array.flags.f_contiguous):
        raise ValueError("only contiguous arrays can be transferred")
    flat = array.reshape(-1, order="A")
    step = max(1, MAX_MESSAGE_BYTES // array.itemsize)
    return (flat[start : start + step] for start in range(0, flat.size, step))


def byte_pieces(array: Array) -> Iterator[Array]:
    return (piece.view(np.uint8) for piece in pieces(array))


class Transfer:
    """Posted requests, with the buffers that have to outlive them."""

    def __init__(self, requests: list[Any], buffers: object, oversubscribed: bool) -> None:
        self._requests = requests
        self._buffers = buffers
        self._oversubscribed = oversubscribed
        traffic.messages += len(requests)
        _in_flight.transfers.append(self)

    def finished(self) -> bool:
        while self._requests and self._requests[-1].Test():
            self._requests.pop()
        if not self._requests:
            self._buffers = None
        return not self._requests

    def wait(self) -> None:
        started, spins = time.perf_counter(), 0
        while not self.finished():
            # MPI's own waits spin, which starves the awaited rank when ranks share cores.
            spins += 1
            if self._oversubscribed and spins > _SPINS_BEFORE_SLEEP:
                time.sleep(_SLEEP_SECONDS)
            else:
                os.sched_yield()
        traffic.waiting_seconds += time.perf_counter() - started
        poll()


def poll() -> None:
    """Let MPI progress, and release the buffers of finished transfers."""
    _in_flight.transfers = [transfer for transfer in _in_flight.transfers if not transfer.finished()]


def drain() -> None:
    """Wait for every transfer that this thread has posted."""
    while _in_flight.transfers:
        _in_flight.transfers[0].wait()
