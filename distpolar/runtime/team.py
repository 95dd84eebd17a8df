"""A wrapper of an MPI communicator that counts its traffic and splits long messages."""

import pickle
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import DistpolarError
from distpolar.kernels.arrays import Array
from distpolar.runtime.counters import Communicating, traffic
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.timeline import Message
from distpolar.runtime.transfers import Transfer, byte_pieces, pieces

T = TypeVar("T")


class Team:
    """Wraps a private communicator. A team of one needs none, and moves nothing.

    Every method but `exchange` is collective. Arrays are sent in their memory order, so all ranks must use
    the same memory order.
    """

    def __init__(self, comm: Any = None, oversubscribed: bool = False) -> None:
        self.comm = comm
        self.oversubscribed = oversubscribed
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    @property
    def broadcast_overwrites_root(self) -> bool:
        """MPICH's scatter–allgather broadcast also writes into the root's buffer. A pair sends directly."""
        return self.size > 2

    @cached_property
    def _world_ranks(self) -> list[int]:
        return self.comm.Get_group().Translate_ranks(None, load_mpi().COMM_WORLD.Get_group())

    def _collective(self, size: int, root: int | None = None) -> Message:
        ranks = self._world_ranks
        if root is None:
            return Message("all", ranks, [size])
        return Message("broadcast", ranks[root:] + ranks[:root], [size])

    def _exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> Message:
        parts = [(peer, x.nbytes) for peer, x in outgoing.items() if x.size]
        parts += [(peer, -x.nbytes) for peer, x in incoming.items() if x.size]
        return Message(
            "exchange", [self._world_ranks[peer] for peer, _ in parts], [size for _, size in parts]
        )

    def post_broadcast(self, array: Array, root: int) -> Transfer:
        """Start a broadcast into `array`. No rank may use the array until the transfer has finished."""
        requests = []
        if self.size > 1:
            with Communicating():
                requests = [self.comm.Ibcast(piece, root) for piece in byte_pieces(array)]
            if self.rank == root:
                traffic.bytes_sent += array.nbytes
            else:
                traffic.bytes_received += array.nbytes
        return Transfer(requests, array, self.oversubscribed, partial(self._collective, array.nbytes, root))

    def broadcast(self, array: Array, root: int = 0) -> Array:
        self.post_broadcast(array, root).wait()
        return array

    def _reduce(self, result: Array, operation: str) -> Array:
        if self.size > 1:
            mpi = load_mpi()
            with Communicating():
                op = getattr(mpi, operation)
                requests = [self.comm.Iallreduce(mpi.IN_PLACE, piece, op) for piece in pieces(result)]
            traffic.bytes_sent += result.nbytes
            traffic.bytes_received += result.nbytes
            volume = 2 * result.nbytes * (self.size - 1) // self.size
            Transfer(requests, result, self.oversubscribed, partial(self._collective, volume)).wait()
        return result

    def sum(self, values: ArrayLike) -> Array:
        return self.sum_in_place(np.array(values, order="C"))

    def sum_in_place(self, array: Array) -> Array:
        return self._reduce(array, "SUM")

    def agreed_sum(self, values: ArrayLike) -> Array:
        """The same on all ranks to the bit, which MPI does not promise. Branches may depend on it."""
        return self.broadcast(self.sum(values))

    def product(self, values: ArrayLike) -> Array:
        return self._reduce(np.array(values, order="C"), "PROD")

    def max(self, values: ArrayLike) -> Array:
        """The elementwise maximum. NaN counts as infinity, since MPI may drop it on some ranks only."""
        array = np.array(values, order="C")
        return self._reduce(
            np.where(np.isnan(array), np.inf, array) if array.dtype.kind == "f" else array, "MAX"
        )

    def any(self, condition: bool | np.bool_) -> bool:
        return bool(self.max(int(condition)))

    def barrier(self) -> None:
        self.max(0)

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send and receive contiguous arrays, keyed by the other rank."""
        with Communicating():
            requests = [
                self.comm.Irecv(p, peer) for peer, array in incoming.items() for p in byte_pieces(array)
            ]
            requests += [
                self.comm.Isend(p, peer) for peer, array in outgoing.items() for p in byte_pieces(array)
            ]
        traffic.bytes_sent += sum(array.nbytes for array in outgoing.values())
        traffic.bytes_received += sum(array.nbytes for array in incoming.values())
        describe = partial(self._exchange, outgoing, incoming)
        Transfer(requests, (outgoing, incoming), self.oversubscribed, describe).wait()

    def broadcast_object(self, value: T, root: int = 0) -> T:
        """The root's picklable value, on every rank."""
        if self.size == 1:
            return value
        payload = np.frombuffer(bytearray(pickle.dumps(value)) if self.rank == root else b"", np.uint8)
        length = self.broadcast(np.array([payload.size]), root)[0]
        if self.rank == root:
            self.broadcast(payload, root)
            return value
        return pickle.loads(self.broadcast(np.empty(length, np.uint8), root).data)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small picklable value, on every rank."""
        if self.size == 1:
            return [value]
        payload = np.frombuffer(pickle.dumps(value), np.uint8)
        lengths = self.sum(np.where(np.arange(self.size) == self.rank, payload.size, 0))
        joined = np.empty(lengths.sum(), np.uint8)
        traffic.bytes_sent += payload.size
        traffic.bytes_received += joined.size - payload.size
        request = self.comm.Iallgatherv(payload, [joined, lengths.tolist()])
        Transfer(
            [request], (payload, joined), self.oversubscribed, partial(self._collective, joined.size)
        ).wait()
        return [pickle.loads(part.data) for part in np.split(joined, np.cumsum(lengths)[:-1])]

    def hosts(self) -> list[str]:
        """The name of each rank's node."""
        return self.allgather(socket.gethostname())

    @contextmanager
    def agreement(self, kind: type[Exception] = Exception) -> Iterator[None]:
        """Run rank-local code; if it raises anywhere, the lowest such rank's exception is raised everywhere.

        The block itself must not communicate over this team. Exceptions that are not of this `kind` leave the
        block at once, on their own rank only.
        """
        failure: Exception | None = None
        try:
            yield
        except kind as error:
            failure = error
        first = self.size - int(self.max(self.size - self.rank if failure else 0))
        if first < self.size:
            shared = self.broadcast_object(_portable(failure), first)
            raise failure if failure is not None and self.rank == first else shared

    def on_root(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 alone, and give every rank its result or its exception."""
        result: Any = None
        with self.agreement():
            if self.rank == 0:
                result = work()
        return self.broadcast_object(result)


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return DistpolarError(f"{type(error).__name__}: {error}")
