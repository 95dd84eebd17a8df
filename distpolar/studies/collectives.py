"""The messages between pairs of ranks by which Open MPI carries out a nonblocking collective.

These are the default algorithms of its component coll/libnbc. A rank goes through rounds. It posts all
messages of a round together, and begins the next one when they have finished.
"""

import math
from collections.abc import Callable

from distpolar.runtime.timeline import Message

# Pairs of a peer and a number of bytes, which is positive if this rank sends them.
Round = list[tuple[int, float]]

# Among at most this many ranks, the root of a broadcast sends to each of the others itself.
_MOST_RANKS_FOR_LINEAR_BROADCAST = 4
# A reduction is scattered from this many bytes and ranks on, unless it is in place.
_SHORTEST_SCATTERED_REDUCTION = 1 << 16
_FEWEST_RANKS_FOR_SCATTERED_REDUCTION = 4


def _distances(count: int) -> list[int]:
    """The powers of two below `count`."""
    return [1 << level for level in range(math.ceil(math.log2(count)))]


def _swap(peer: int, size: float) -> Round:
    return [(peer, size), (peer, -size)]


def _down_the_tree(place: int, count: int, size: int) -> list[Round]:
    """A broadcast from place 0 through a binomial tree of whole messages."""
    to_children: Round = [(place + step, size) for step in _distances(count) if place < step < count - place]
    if place == 0:
        return [to_children]
    parent = place - _distances(place + 1)[-1]
    return [[(parent, -size)], to_children]


def _up_the_tree(place: int, count: int, size: int) -> list[Round]:
    """A reduction to place 0 through a binomial tree of whole messages."""
    rounds: list[Round] = []
    for distance in _distances(count):
        if place & distance:
            rounds.append([(place - distance, size)])
            break
        if place + distance < count:
            rounds.append([(place + distance, -size)])
    return rounds


def _broadcast(place: int, count: int, sizes: list[int]) -> list[Round]:
    (size,) = sizes
    if count > _MOST_RANKS_FOR_LINEAR_BROADCAST:
        return _down_the_tree(place, count, size)
    if place == 0:
        return [[(peer, size) for peer in range(1, count)]]
    return [[(0, -size)]]


def _reduction_in_place(place: int, count: int, sizes: list[int]) -> list[Round]:
    (size,) = sizes
    return _up_the_tree(place, count, size) + _down_the_tree(place, count, size)


def _scattered_reduction(place: int, count: int, size: int) -> list[Round]:
    """Rabenseifner's reduce–scatter by recursive halving, and an allgather by recursive doubling.

    That takes a power of two. Each rank too many, at an odd place, hands its data to the one before it.
    """
    surplus = count - _distances(count + 1)[-1]
    resting = range(1, 2 * surplus, 2)
    half = size / 2
    if place in resting:
        return [_swap(place - 1, half), [(place - 1, half)], [(place - 1, -size)]]

    active = [other for other in range(count) if other not in resting]
    position = active.index(place)
    halving = [_swap(active[position ^ step], half / step) for step in _distances(len(active))]
    rounds = halving + halving[::-1]
    if place + 1 in resting:
        return [_swap(place + 1, half), [(place + 1, -half)], *rounds, [(place + 1, size)]]
    return rounds


def _reduction(place: int, count: int, sizes: list[int]) -> list[Round]:
    (size,) = sizes
    if size >= _SHORTEST_SCATTERED_REDUCTION and count >= _FEWEST_RANKS_FOR_SCATTERED_REDUCTION:
        return _scattered_reduction(place, count, size)
    return _reduction_in_place(place, count, sizes)


def _allgather(place: int, count: int, sizes: list[int]) -> list[Round]:
    """Each rank sends its part to each of the others."""
    messages: Round = []
    for distance in range(1, count):
        source = (place - distance) % count
        messages.append((source, -sizes[source]))
        messages.append(((place + distance) % count, sizes[place]))
    return [messages]


def _unknown_collective(place: int, count: int, sizes: list[int]) -> list[Round]:
    """Every rank hears from all others in log₂ P rounds, which share the bytes on its link."""
    distances = _distances(count)
    size = sizes[0] / len(distances)
    return [[((place + step) % count, size), ((place - step) % count, -size)] for step in distances]


# Each function takes a rank's place among `count` ranks, and gives the peers by their places.
_ALGORITHMS: dict[str, Callable[[int, int, list[int]], list[Round]]] = {
    "broadcast": _broadcast,
    "reduction": _reduction,
    "reduction in place": _reduction_in_place,
    "allgather": _allgather,
    "all": _unknown_collective,
}


def rounds_of(message: Message, rank: int) -> list[Round]:
    """What this rank sends and receives for a transfer, round by round. An exchange is a single round."""
    ranks = message.ranks
    if message.kind == "exchange":
        return [list(zip(ranks, message.sizes, strict=True))]
    rounds = _ALGORITHMS[message.kind](ranks.index(rank), len(ranks), message.sizes)
    return [[(ranks[place], size) for place, size in messages] for messages in rounds]
