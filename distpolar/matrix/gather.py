"""Gathering and moving the rows of an array among the ranks of one process row or column."""

import numpy as np

from distpolar.kernels.arrays import Array, Order, copy_rows, take_rows
from distpolar.matrix.axis import Axis, group_by
from distpolar.runtime.counters import Communicating
from distpolar.runtime.tasks import Staged

# Rows are exchanged in strips of about this many entries per rank.
_STRIP_ENTRIES = 1 << 20


def gather_rows(local: Array, axis: Axis, wanted: Array | None, order: Order) -> Staged[Array]:
    """Give every rank of `axis.team` the rows `wanted` (None: all) of an array distributed along `axis`.

    Each owner broadcasts its part, and does not wait. The result must not be changed: it may be a send
    buffer or, when all rows are wanted and no other rank has any, `local` itself.
    """
    team = axis.team
    if team.size == 1 and wanted is None:
        return _read_only(local)
    if wanted is None:
        wanted = np.arange(axis.size)
    parts = []
    with Communicating():
        for owner, places in group_by(axis.owners(wanted)).items():
            if owner == team.rank:
                part = take_rows(local, axis.positions(wanted[places]), order)
            else:
                part = np.empty((len(places), local.shape[1]), local.dtype, order=order)
            parts.append((owner, places, part, team.post_broadcast(part, owner)))
    if team.size > 1:
        yield
    with Communicating():
        for owner, _, _, transfer in parts:
            if owner != team.rank:
                transfer.wait()
        if len(parts) == 1:
            return _read_only(parts[0][2])
        gathered = np.empty((len(wanted), local.shape[1]), local.dtype, order=order)
        for _, places, part, _ in parts:
            copy_rows(gathered, places, part, np.arange(len(places)))
    return _read_only(gathered)


def move_rows(
    source: Array,
    source_axis: Axis,
    source_rows: Array,
    target: Array,
    target_axis: Axis,
    target_rows: Array,
    order: Order,
) -> None:
    """`target[target_rows] = source[source_rows]` for arrays distributed over one team, even in place."""
    team = source_axis.team
    senders, receivers = source_axis.owners(source_rows), target_axis.owners(target_rows)
    sent, received = np.flatnonzero(senders == team.rank), np.flatnonzero(receivers == team.rank)
    to = {
        peer: source_axis.positions(source_rows[sent[at]]) for peer, at in group_by(receivers[sent]).items()
    }
    of = {
        peer: target_axis.positions(target_rows[received[at]])
        for peer, at in group_by(senders[received]).items()
    }
    # Strips of columns bound the buffers. Their width is the same on the whole team.
    width = max(1, _STRIP_ENTRIES * team.size // max(1, len(source_rows)))
    with Communicating():
        for start in range(0, source.shape[1], width):
            strip, into = source[:, start : start + width], target[:, start : start + width]
            outgoing = {peer: take_rows(strip, rows, order) for peer, rows in to.items()}
            arrived = {team.rank: outgoing.pop(team.rank)} if team.rank in outgoing else {}
            incoming = {
                peer: np.empty((len(rows), strip.shape[1]), source.dtype, order=order)
                for peer, rows in of.items()
                if peer != team.rank
            }
            team.exchange(outgoing, incoming)
            for peer, part in (arrived | incoming).items():
                copy_rows(into, of[peer], part, np.arange(len(part)))


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
