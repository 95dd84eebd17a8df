"""Gathering and moving the rows of an array among the ranks of one process row or column."""

import numpy as np

from distpolar.kernels.arrays import Array, Order, copy_rows, take_rows
from distpolar.matrix.axis import Axis, group_by
from distpolar.runtime.counters import Communicating

# Rows are exchanged in strips of about this many entries per rank.
_STRIP_ENTRIES = 1 << 20


def gather_rows(
    local: Array, axis: Axis, wanted: Array | None, order: Order, out: Array | None = None
) -> Array:
    """Give every rank of `axis.team` the rows `wanted` (None: all) of an array distributed along `axis`.

    Each owner broadcasts its part. Without `out`, the result must not be changed, since it may be `local`.
    """
    team = axis.team
    if team.size == 1 and wanted is None and out is None:
        return _read_only(local)
    wanted = np.arange(axis.size) if wanted is None else wanted
    gathered = np.empty((len(wanted), local.shape[1]), local.dtype, order=order) if out is None else out
    groups, parts = group_by(axis.owners(wanted)), []
    with Communicating():
        for owner, places in groups.items():
            whole = len(groups) == 1 and gathered.flags[order]
            part = gathered if whole else np.empty((len(places), local.shape[1]), local.dtype, order=order)
            if owner == team.rank:
                copy_rows(part, np.arange(len(places)), local, axis.positions(wanted[places]))
            parts.append((places, part, team.post_broadcast(part, owner)))
        for places, part, transfer in parts:
            transfer.wait()
            if part is not gathered:
                copy_rows(gathered, places, part, np.arange(len(places)))
    return gathered


def gather_along(local: Array, source: Axis, target: Axis, out: Array | None = None) -> Array:
    """The rows of a column-major panel along `source` that this rank owns on the grid's other axis."""
    return gather_rows(local, source, None if target.team.size == 1 else target.indices, "F", out)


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
        if team.rank in to and not np.may_share_memory(source, target):
            copy_rows(target, of.pop(team.rank), source, to.pop(team.rank))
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
