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
from distpolar.runtime.transfers import Transfer, byte_pieces, flattened, pieces

T = TypeVar("T")

# A broadcast is scattered if that gives each receiver a share of this many bytes. The time of shorter
# messages is mostly their latency.
_SHORTEST_SHARE = 1 << 14


class Team:
    """The ranks of a private communicator. A team of one needs no communicator, and moves nothing.

    Every method but the exchanges is collective. Arrays are sent in their memory order, so all ranks must use
    the same memory order.
    """

    def __init__(self, comm: Any = None, oversubscribed: bool = False) -> None:
        self.comm = comm
        self.oversubscribed = oversubscribed
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def _scatters(self, size: int) -> bool:
        """Whether a broadcast of `size` bytes is scattered, rather than left to MPI."""
        receivers = self.size - 1
        return receivers > 1 and size >= _SHORTEST_SHARE * receivers

    def broadcast_overwrites_root(self, size: int) -> bool:
        """Whether a broadcast of `size` bytes may write into the root's buffer too.

        MPICH's does that among more than two ranks.
        """
        return self.size > 2 and not self._scatters(size)

    @cached_property
    def _world_ranks(self) -> list[int]:
        """The number of each of the team's ranks in `MPI.COMM_WORLD`."""
        return self.comm.Get_group().Translate_ranks(None, load_mpi().COMM_WORLD.Get_group())

    def _describe_collective(self, kind: str, sizes: list[int], root: int = 0) -> Message:
        """A timeline's record of a collective."""
        ranks = self._world_ranks
        return Message(kind, ranks[root:] + ranks[:root], sizes)

    def _describe_exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> Message:
        """A timeline's record of an exchange."""
        ranks = []
        sizes = []
        for sign, arrays in ((1, outgoing), (-1, incoming)):
            for peer, array in arrays.items():
                if array.size:
                    ranks.append(self._world_ranks[peer])
                    sizes.append(sign * array.nbytes)
        return Message("exchange", ranks, sizes)

    def post_broadcast(self, array: Array, root: int) -> Transfer:
        """Start a broadcast into `array`. No rank may use the array until the transfer has finished."""
        if self._scatters(array.nbytes):
            return self._post_scattered_broadcast(array, root)
        requests = []
        if self.size > 1:
            with Communicating():
                requests = [self.comm.Ibcast(piece, root) for piece in byte_pieces(array)]
            if self.rank == root:
                traffic.bytes_sent += array.nbytes
            else:
                traffic.bytes_received += array.nbytes
        describe = partial(self._describe_collective, "broadcast", [array.nbytes], root)
        return Transfer(requests, array, self.oversubscribed, describe)

    def _post_scattered_broadcast(self, array: Array, root: int) -> Transfer:
        """Start a broadcast in which the root sends each rank a share, which that rank passes to the others.

        No rank sends more than the size of the array. Open MPI's nonblocking broadcast is a binomial tree of
        whole messages, whose root sends log₂ P times as much.
        """
        entries = flattened(array)
        receivers = [rank for rank in range(self.size) if rank != root]
        shares = {}
        for number, rank in enumerate(receivers):
            start = number * entries.size // len(receivers)
            stop = (number + 1) * entries.size // len(receivers)
            shares[rank] = entries[start:stop]
        if self.rank == root:
            return self.post_exchange(outgoing=shares, incoming={})
        own_share = shares.pop(self.rank)
        scatter = self.post_exchange(outgoing={}, incoming={root: own_share})
        allgather = partial(self.post_exchange, outgoing=dict.fromkeys(shares, own_share), incoming=shares)
        return scatter.then(allgather)

    def broadcast(self, array: Array, root: int = 0) -> Array:
        """Overwrite `array` with the root's, and return it."""
        self.post_broadcast(array, root).wait()
        return array

    def _reduce(self, array: Array, operation_name: str) -> Array:
        """Reduce `array` in place on all ranks, and return it.

        MPI's operation is passed by its name, since a team of one must not load MPI.
        """
        if self.size == 1:
            return array
        mpi = load_mpi()
        with Communicating():
            operation = getattr(mpi, operation_name)
            # In place, Open MPI would reduce in a binomial tree of whole messages.
            operands = [(piece.copy(), piece) for piece in pieces(array)]
            requests = [self.comm.Iallreduce(own, result, operation) for own, result in operands]
        traffic.bytes_sent += array.nbytes
        traffic.bytes_received += array.nbytes
        describe = partial(self._describe_collective, "reduction", [array.nbytes])
        Transfer(requests, operands, self.oversubscribed, describe).wait()
        return array

    def sum(self, values: ArrayLike) -> Array:
        """The elementwise sum over all ranks, as a new array."""
        return self.sum_in_place(np.array(values, order="C"))

    def sum_in_place(self, array: Array) -> Array:
        """Overwrite a contiguous array with its elementwise sum over all ranks, and return it."""
        return self._reduce(array, "SUM")

    def agreed_sum(self, values: ArrayLike) -> Array:
        """A sum that is the same on all ranks to the bit, so that branches may depend on it.

        MPI does not promise that of its own sums.
        """
        return self.broadcast(self.sum(values))

    def product(self, values: ArrayLike) -> Array:
        """The elementwise product over all ranks."""
        return self._reduce(np.array(values, order="C"), "PROD")

    def max(self, values: ArrayLike) -> Array:
        """The elementwise maximum. NaN counts as infinity, since MPI may drop it on some ranks only."""
        array = np.array(values, order="C")
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.inf, array)
        return self._reduce(array, "MAX")

    def any(self, condition: bool | np.bool_) -> bool:
        """Whether the condition holds on at least one rank."""
        return bool(self.max(int(condition)))

    def same_everywhere(self, integers: ArrayLike) -> bool:
        """Whether all ranks pass the same integers."""
        values = np.array(integers)
        largest, negated_smallest = self.max([values, -values])
        return bool((largest == -negated_smallest).all())

    def barrier(self) -> None:
        self.max(0)

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send and receive contiguous arrays, keyed by the other rank."""
        self.post_exchange(outgoing, incoming).wait()

    def post_exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> Transfer:
        """Start an `exchange`."""
        requests = []
        with Communicating():
            for peer, array in incoming.items():
                for piece in byte_pieces(array):
                    requests.append(self.comm.Irecv(piece, peer))
            for peer, array in outgoing.items():
                for piece in byte_pieces(array):
                    requests.append(self.comm.Isend(piece, peer))
        traffic.bytes_sent += sum(array.nbytes for array in outgoing.values())
        traffic.bytes_received += sum(array.nbytes for array in incoming.values())
        describe = partial(self._describe_exchange, outgoing, incoming)
        return Transfer(requests, (outgoing, incoming), self.oversubscribed, describe)

    def broadcast_object(self, value: T, root: int = 0) -> T:
        """The root's picklable value, on every rank."""
        if self.size == 1:
            return value
        # The length of the pickle is sent first, and then its bytes.
        if self.rank == root:
            payload = np.frombuffer(bytearray(pickle.dumps(value)), np.uint8)
            self.broadcast(np.array([payload.size]), root)
            self.broadcast(payload, root)
            return value
        length = self.broadcast(np.array([0]), root)[0]
        payload = self.broadcast(np.empty(length, np.uint8), root)
        return pickle.loads(payload.data)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small picklable value, on every rank."""
        if self.size == 1:
            return [value]
        payload = np.frombuffer(pickle.dumps(value), np.uint8)
        lengths = np.zeros(self.size, int)
        lengths[self.rank] = payload.size
        self.sum_in_place(lengths)

        joined = np.empty(lengths.sum(), np.uint8)
        traffic.bytes_sent += payload.size
        traffic.bytes_received += joined.size - payload.size
        request = self.comm.Iallgatherv(payload, [joined, lengths.tolist()])
        describe = partial(self._describe_collective, "allgather", lengths.tolist())
        Transfer([request], (payload, joined), self.oversubscribed, describe).wait()

        payloads = np.split(joined, np.cumsum(lengths)[:-1])
        return [pickle.loads(part.data) for part in payloads]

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
        # The lower a rank that has failed, the larger its bid.
        bid = 0 if failure is None else self.size - self.rank
        highest_bid = int(self.max(bid))
        if not highest_bid:
            return
        first_failed_rank = self.size - highest_bid
        portable = None if failure is None else _portable(failure)
        shared_failure: Any = self.broadcast_object(portable, first_failed_rank)
        if failure is not None and self.rank == first_failed_rank:
            # The original has its traceback.
            raise failure
        raise shared_failure

    def on_root(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 alone, and give every rank its result or its exception."""
        result: Any = None
        with self.agreement():
            if self.rank == 0:
                result = work()
        return self.broadcast_object(result)


def _portable(error: Exception) -> Exception:
    """A copy of `error` if it survives pickling, and otherwise a `DistpolarError` with its text."""
    try:
        # The copy leaves out the errors that led to this one. Where tblib is installed, dask has those
        # pickled too, and they may hold anything.
        recipe: Any = error.__reduce__()
        constructor, arguments, *attributes = recipe
        copy = constructor(*arguments)
        for state in attributes:
            copy.__setstate__(state)
        return pickle.loads(pickle.dumps(copy))
    except Exception:
        return DistpolarError(f"{type(error).__name__}: {error}")
