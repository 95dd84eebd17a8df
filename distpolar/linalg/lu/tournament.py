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

# The label of the unused rows of a message.
_NO_ROW = -1


def moved_rows(swaps: Array) -> tuple[Array, Array]:
    """Targets and sources of the rows that LAPACK's interchanges i ↔ swaps[i], for i = 0, 1, …, move.

    Rows that no interchange names are left out. The first targets are 0, 1, …
    """
    row_at_place = {i: i for i in range(len(swaps))}
    for i, j in enumerate(swaps.tolist()):
        row_at_place.setdefault(j, j)
        row_at_place[i], row_at_place[j] = row_at_place[j], row_at_place[i]
    targets = np.array(list(row_at_place.keys()), np.intp)
    sources = np.array(list(row_at_place.values()), np.intp)
    return targets, sources


def pivot_order(swaps: Array) -> Array:
    """The rows that the interchanges bring to the front, in their order."""
    _, sources = moved_rows(swaps)
    return sources[: len(swaps)]


def local_lu(rows: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """LAPACK's partially pivoted factors of a local array, and its interchanges."""
    getrf = get_lapack_funcs("getrf", dtype=rows.dtype)
    factors, swaps, _ = getrf(rows, overwrite_a=overwrite)
    short_side, long_side = sorted(rows.shape)
    count_flops(long_side * short_side**2 - short_side**3 / 3, rows.dtype)
    return factors, swaps


class _Winners(NamedTuple):
    """Pivot rows in pivot order, with their global indices as `labels`, and their LU factors."""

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
    """A message of labelled rows. It has a fixed size, so the receiver needs no message about the length."""
    count, width = rows.shape
    message = np.zeros(width, [("label", np.int64), ("row", rows.dtype, (width,))])
    message["row"][:count] = rows
    message["label"][:count] = labels
    message["label"][count:] = _NO_ROW
    return message


def _unpacked(message: Array) -> tuple[Array, Array]:
    """The rows and the labels of one or more messages."""
    used = message["label"] != _NO_ROW
    return message["row"][used], message["label"][used]


def _reduce_winners(team: Team, rows: Array, labels: Array) -> _Winners:
    """The winners of this rank's subtree. On rank 0, the root, they are the final winners."""
    winners = _local_winners(rows, labels)
    distance = 1
    while distance < team.size and team.rank % (2 * distance) == 0:
        child = team.rank + distance
        if child < team.size:
            own_message = _packed(winners.rows, winners.labels)
            child_message = np.empty_like(own_message)
            team.exchange({}, {child: child_message})
            contenders, contender_labels = _unpacked(np.concatenate([own_message, child_message]))
            winners = _local_winners(contenders, contender_labels)
        distance *= 2
    if team.rank != 0:
        parent = team.rank - distance
        team.exchange({parent: _packed(winners.rows, winners.labels)}, {})
    return winners


def tournament(team: Team, rows: Array, labels: Array) -> tuple[Array, Array]:
    """The winning rows and their labels (global row indices), on every rank, in pivot order.

    Each rank contributes its own `rows`, possibly none. An m × n panel has min(m, n) winners.
    """
    winners = _reduce_winners(team, rows, labels)
    message = _packed(winners.rows, winners.labels)
    return _unpacked(team.broadcast(message))


def factored_tournament(team: Team, rows: Array, labels: Array) -> tuple[Array, Array]:
    """As `tournament`, but returns the LU factors of the winning rows, which the root has computed."""
    winners = _reduce_winners(team, rows, labels)
    message = _packed(winners.factors, winners.labels)
    return _unpacked(team.broadcast(message))
