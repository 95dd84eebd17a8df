"""Choosing pivot rows of a tall panel with one message per level of a reduction tree."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array
from distpolar.kernels.flops import count_flops
from distpolar.runtime.team import Team


def pivot_order(swaps: Array, length: int) -> Array:
    """The permutation made by LAPACK's successive interchanges i ↔ swaps[i], counted from 0."""
    order = list(range(length))
    for i, j in enumerate(swaps.tolist()):
        order[i], order[j] = order[j], order[i]
    return np.array(order, np.intp)


def _match(rows: Array, labels: Array) -> tuple[Array, Array]:
    """The rows that partial pivoting would choose, unchanged and in its order."""
    (height, width), winners = rows.shape, min(rows.shape)
    if not winners:
        return rows[:0], labels[:0]
    _, swaps, _ = get_lapack_funcs("getrf", dtype=rows.dtype)(rows)
    count_flops(max(height, width) * winners**2 - winners**3 / 3, rows.dtype)
    chosen = pivot_order(swaps, height)[:winners]
    return rows[chosen], labels[chosen]


def tournament(team: Team, rows: Array, labels: Array) -> tuple[Array, Array]:
    """The winning rows and their labels, on every rank, in the order in which to eliminate with them.

    Each rank enters its own `rows`, possibly none. There are as many winners as columns, or as rows if
    those are fewer.
    """
    width = rows.shape[1]
    record = np.dtype([("label", np.int64), ("row", rows.dtype, (width,))])

    def packed(winners: tuple[Array, Array]) -> Array:
        # A fixed size saves a message that would announce it; unused places are labelled −1.
        message = np.zeros(width, record)
        message["label"] = -1
        message["row"][: len(winners[1])], message["label"][: len(winners[1])] = winners
        return message

    def unpacked(message: Array) -> tuple[Array, Array]:
        used = message["label"] >= 0
        return message["row"][used], message["label"][used]

    mine = packed(_match(rows, labels))
    distance = 1
    while distance < team.size and team.rank % (2 * distance) == 0:
        if team.rank + distance < team.size:
            theirs = np.empty_like(mine)
            team.exchange({}, {team.rank + distance: theirs})
            mine = packed(_match(*unpacked(np.concatenate([mine, theirs]))))
        distance *= 2
    if team.rank:
        team.exchange({team.rank - distance: mine}, {})
    return unpacked(team.broadcast(mine))
