"""Gathering and moving the rows of an array among the ranks of one process row or column."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from distpolar.kernels.arrays import Array, Order, copy_rows, take_rows
from distpolar.matrix.axis import Axis, group_by
from distpolar.runtime.counters import Communicating
from distpolar.runtime.transfers import Transfer, wait_for_all

# Rows are exchanged in strips of about this many entries per rank.
_STRIP_ENTRIES = 1 << 20
# No rank sends more than this many times the size of what is gathered.
_MOST_SENT = 2


def post_gather(local: Array, axis: Axis, wanted: Array, order: Order, out: Array) -> list[Transfer]:
    """Start to fill `out`, on every rank of `axis.team`, with the rows `wanted` of an array along `axis`."""
    team = axis.team
    places_of_owner = group_by(axis.owners(wanted))
    parts = {}
    # The owners whose parts have buffers of their own, from which they are copied into the result.
    buffered = set()
    with Communicating():
        for owner, places in places_of_owner.items():
            part = out[places[0] : places[-1] + 1]
            if len(part) > len(places) or not part.flags[order]:
                part = np.empty((len(places), local.shape[1]), local.dtype, order=order)
                buffered.add(owner)
            if owner == team.rank:
                copy_rows(part, np.arange(len(places)), local, axis.positions(wanted[places]))
            parts[owner] = part

    def unpack(owners: Iterable[int]) -> None:
        with Communicating():
            for owner in buffered.intersection(owners):
                places = places_of_owner[owner]
                copy_rows(out, places, parts[owner], np.arange(len(places)))

    # An owner can send its part to every other rank itself, unless it then sends too much.
    largest_part = max(map(len, places_of_owner.values()), default=0)
    is_spread = largest_part * (team.size - 1) <= _MOST_SENT * len(wanted)
    if len(parts) > 1 and is_spread:
        others = [rank for rank in range(team.size) if rank != team.rank]
        outgoing = dict.fromkeys(others, parts[team.rank]) if team.rank in parts else {}
        incoming = {owner: part for owner, part in parts.items() if owner != team.rank}
        return [team.post_exchange(outgoing, incoming).then(partial(unpack, parts))]
    return [team.post_broadcast(part, owner).then(partial(unpack, [owner])) for owner, part in parts.items()]


def gather_rows(
    local: Array, axis: Axis, wanted: Array | None, order: Order, out: Array | None = None
) -> Array:
    """Give every rank of `axis.team` the rows `wanted` (None: all) of an array distributed along `axis`.

    Without `out`, the result must not be changed, since it may be `local`.
    """
    if axis.team.size == 1 and wanted is None and out is None:
        return _read_only(local)
    if wanted is None:
        wanted = np.arange(axis.size)
    if out is None:
        out = np.empty((len(wanted), local.shape[1]), local.dtype, order=order)
    wait_for_all(post_gather(local, axis, wanted, order, out))
    return out


def gather_along(local: Array, source: Axis, target: Axis, out: Array | None = None) -> Array:
    """Gather, from a column-major panel along `source`, the rows that this rank owns along `target`.

    The two axes belong to different directions of the grid.
    """
    wanted = None if target.team.size == 1 else target.indices
    return gather_rows(local, source, wanted, "F", out)


def _positions_by_peer(axis: Axis, rows: Array, owners: Array, peers: Array) -> dict[int, Array]:
    """The local positions of this rank's part of `rows`, grouped by the rank at the other end of their move.

    For each of the `rows`, `owners` has its rank along `axis`, and `peers` that other rank.
    """
    own = np.flatnonzero(owners == axis.team.rank)
    return {peer: axis.positions(rows[own[places]]) for peer, places in group_by(peers[own]).items()}


def move_rows(
    source: Array,
    source_axis: Axis,
    source_rows: Array,
    target: Array,
    target_axis: Axis,
    target_rows: Array,
    order: Order,
) -> None:
    """Set `target[target_rows] = source[source_rows]` for arrays distributed over one team, even in place."""
    team = source_axis.team
    senders = source_axis.owners(source_rows)
    receivers = target_axis.owners(target_rows)
    rows_to_send = _positions_by_peer(source_axis, source_rows, owners=senders, peers=receivers)
    rows_to_receive = _positions_by_peer(target_axis, target_rows, owners=receivers, peers=senders)
    # Strips of columns bound the buffers. Their width is the same on the whole team.
    width = max(1, _STRIP_ENTRIES * team.size // max(1, len(source_rows)))

    with Communicating():
        # Rows that stay on this rank need no buffer, unless the move is in place.
        if team.rank in rows_to_send and not np.may_share_memory(source, target):
            copy_rows(target, rows_to_receive.pop(team.rank), source, rows_to_send.pop(team.rank))

        for start in range(0, source.shape[1], width):
            source_strip = source[:, start : start + width]
            target_strip = target[:, start : start + width]
            outgoing = {peer: take_rows(source_strip, rows, order) for peer, rows in rows_to_send.items()}
            staying = {}
            if team.rank in outgoing:
                staying[team.rank] = outgoing.pop(team.rank)
            incoming = {
                peer: np.empty((len(rows), source_strip.shape[1]), source.dtype, order=order)
                for peer, rows in rows_to_receive.items()
                if peer != team.rank
            }
            team.exchange(outgoing, incoming)
            for peer, part in (staying | incoming).items():
                copy_rows(target_strip, rows_to_receive[peer], part, np.arange(len(part)))


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
