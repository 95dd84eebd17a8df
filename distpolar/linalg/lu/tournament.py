"""Tournament pivoting (CALU): a tall panel's pivot rows, at one message per level of a reduction tree.

L. Grigori, J. W. Demmel and H. Xiang, CALU: a communication optimal LU factorization algorithm, 2011,
doi:10.1137/100788926.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array
from distpolar.kernels.flops import count_flops
from distpolar.runtime.team import Team


def moved_rows(swaps: Array) -> tuple[Array, Array]:
    """Targets and sources of the rows that LAPACK's interchanges i ↔ swaps[i], for i = 0, 1, …, move.

    Rows that no interchange names are left out. The first targets are 0, 1, …
    """
    occupant = {i: i for i in range(len(swaps))}
    for i, j in enumerate(swaps.tolist()):
        occupant[i], occupant[j] = occupant.get(j, j), occupant[i]
    return np.array(list(occupant), np.intp), np.array(list(occupant.values()), np.intp)


def pivot_order(swaps: Array) -> Array:
    """The rows that the interchanges bring to the front, in their order."""
    return moved_rows(swaps)[1][: len(swaps)]


def local_lu(rows: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """LAPACK's partially pivoted factors of a local array, and its interchanges."""
    factors, swaps, _ = get_lapack_funcs("getrf", dtype=rows.dtype)(rows, overwrite_a=overwrite)
    count_flops(max(rows.shape) * min(rows.shape) ** 2 - min(rows.shape) ** 3 / 3, rows.dtype)
    return factors, swaps


class _Winners(NamedTuple):
    rows: Array
    labels: Array
    factors: Array


def _local_winners(rows: Array, labels: Array) -> _Winners:
    """The rows that partial pivoting would choose, unchanged and in its order."""
    count = min(rows.shape)
    if not count:
        return _Winners(rows[:0], labels[:0], rows[:0])
    factors, swaps = local_lu(rows)
    chosen = pivot_order(swaps)
    return _Winners(rows[chosen], labels[chosen], factors[:count])


def _packed(rows: Array, labels: Array) -> Array:
    # With a fixed size, the receiver needs no message about the length. Unused rows have the label −1.
    width = rows.shape[1]
    message = np.zeros(width, [("label", np.int64), ("row", rows.dtype, (width,))])
    message["label"] = -1
    message["row"][: len(labels)], message["label"][: len(labels)] = rows, labels
    return message


def _unpacked(message: Array) -> tuple[Array, Array]:
    used = message["label"] >= 0
    return message["row"][used], message["label"][used]


def _reduce_winners(team: Team, rows: Array, labels: Array) -> _Winners:
    """The winners of this rank's subtree. On rank 0, the root, they are the final winners."""
    mine, distance = _local_winners(rows, labels), 1
    while distance < team.size and team.rank % (2 * distance) == 0:
        if team.rank + distance < team.size:
            ours = _packed(mine.rows, mine.labels)
            theirs = np.empty_like(ours)
            team.exchange({}, {team.rank + distance: theirs})
            mine = _local_winners(*_unpacked(np.concatenate([ours, theirs])))
        distance *= 2
    if team.rank:
        team.exchange({team.rank - distance: _packed(mine.rows, mine.labels)}, {})
    return mine


def tournament(team: Team, rows: Array, labels: Array) -> tuple[Array, Array]:
    """The winning rows and their labels (global row indices), on every rank, in pivot order.

    Each rank contributes its own `rows`, possibly none. An m × n panel has min(m, n) winners.
    """
    winners = _reduce_winners(team, rows, labels)
    return _unpacked(team.broadcast(_packed(winners.rows, winners.labels)))


def factored_tournament(team: Team, rows: Array, labels: Array) -> tuple[Array, Array]:
    """As `tournament`, but returns the LU factors of the winning rows, which the root has computed."""
    winners = _reduce_winners(team, rows, labels)
    return _unpacked(team.broadcast(_packed(winners.factors, winners.labels)))
