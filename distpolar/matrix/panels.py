"""Tasks that deliver a panel, a few columns of a matrix, to the ranks that update with it.

A panel "along" an axis has one row for each index that this rank owns on that axis, and all the panel's
columns. For a panel of rows, pass the transposed view. On a rank that holds a panel already it is a region of
the matrix itself, so it must only be read. `role` names the graph's buffers that the other ranks receive it
in.
"""

from typing import Any, NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, Order, copy_rows, packed, take_rows
from distpolar.matrix.axis import Axis, group_by, panel_width
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows, move_rows
from distpolar.runtime.counters import Communicating
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph
from distpolar.runtime.team import Team


class Panel(NamedTuple):
    """`order` is the memory order in which the panel travels."""

    region: Region
    axis: Axis
    dtype: np.dtype[Any]
    order: Order


def broadcast_panel(graph: TaskGraph, team: Team, root: int, panel: Region, order: Order = "F") -> None:
    """Send the root's panel into the others', which are contiguous. The root may read its own meanwhile."""
    if team.size == 1 or not panel.size:
        return

    def send() -> None:
        with Communicating():
            array = panel.array
            array = (
                packed(array, order) if team.broadcast_overwrites_root or not array.flags[order] else array
            )
        team.broadcast(array, root)

    if team.rank == root:
        graph.transfer(team, "send", send, reads=[panel])
    else:
        graph.transfer(team, "receive", lambda: team.broadcast(panel.array, root), writes=[panel])


def _gather(graph: TaskGraph, role: str, source: Panel, wanted: Array | None) -> Region:
    """The rows `wanted` (None: all) of a panel, on every rank of its axis's team."""
    region, axis, dtype, order = source
    team = axis.team
    if team.size == 1 and wanted is None:
        return region
    rows = np.arange(axis.size) if wanted is None else wanted
    owners = axis.owners(rows)
    one_owner = len(rows) and owners.min() == owners.max()
    # Without look-ahead the owner uses the buffer too, so its next transfer waits for this panel's update.
    in_place = one_owner and owners[0] == team.rank and wanted is None and graph.look_ahead
    buffer = graph.buffer(role, (0 if in_place else len(rows), region.shape[1]), dtype, order)

    def pack() -> None:
        copy_rows(buffer.array, np.arange(len(rows)), region.array, axis.positions(rows))

    def gather() -> None:
        gather_rows(region.array, axis, wanted, order, buffer.array)

    if one_owner:
        if owners[0] == team.rank:
            graph.task("pack", pack, [region], [buffer], urgent=True)
        broadcast_panel(graph, team, int(owners[0]), region if in_place else buffer, order)
    elif buffer.size:
        graph.transfer(team, "gather", gather, [region], [buffer])
    return region if in_place else buffer


def column_panel(graph: TaskGraph, role: str, a: DistMatrix, entries: Region | None = None) -> Panel:
    """All columns of the narrow matrix a, along `a.rows`. `entries` stands in for its local array."""
    gathered = _gather(graph, role, Panel((entries or a.region).T, a.columns, a.dtype, a.T.order), None)
    return Panel(gathered.T, a.rows, a.dtype, a.order)


def _shift(graph: TaskGraph, panel: Panel, moved: Region, target: Axis) -> None:
    region, source, _, order = panel

    def move() -> None:
        everything = np.arange(source.size)
        move_rows(region.array, source, everything, moved.array, target, everything, order)

    if region.shape[1]:
        graph.transfer(source.team, "shift", move, [region], [moved])


def realigned(graph: TaskGraph, role: str, panel: Panel, target: Axis) -> Region:
    """The same panel along another axis of the same length."""
    region, source, dtype, order = panel
    if source.matches(target):
        return region
    if source.team is not target.team:
        return _gather(graph, role, panel, None if target.team.size == 1 else target.indices)
    moved = graph.buffer(role, (target.count, region.shape[1]), dtype, order)
    _shift(graph, panel, moved, target)
    return moved


def panel_width_of(a: DistMatrix) -> int:
    return panel_width(a.shape[1], a.grid.shape, a.block_size)


def collected(graph: TaskGraph, role: str, a: DistMatrix) -> DistMatrix:
    """The narrow matrix a on one process column: a itself if it lies on one, or else a copy in a buffer."""
    if (home := a.columns.on_one_rank(graph.panel)) is a.columns:
        return a
    copy = realigned(graph, role, Panel(a.region.T, a.columns, a.dtype, a.T.order), home)
    return DistMatrix(a.grid, a.rows, home, copy.T)


def put_back(graph: TaskGraph, a: DistMatrix, copy: DistMatrix) -> None:
    """Overwrite a with what has become of its `collected` copy."""
    if copy.columns is not a.columns:
        _shift(graph, Panel(copy.region.T, copy.columns, a.dtype, a.T.order), a.region.T, a.columns)


class FactoredColumn:
    """A factorization's panel, `collected`: the `diagonal` block on one rank, and the rest `below` it."""

    def __init__(self, graph: TaskGraph, a: DistMatrix) -> None:
        self._graph, self._a, self._whole = graph, a, collected(graph, "collected", a)
        self._top, self.below = self._whole[: a.shape[1], :], self._whole[a.shape[1] :, :]
        self.diagonal = collected(graph, "collected diagonal", self._top.T).T

    def put_back(self) -> None:
        put_back(self._graph, self._top.T, self.diagonal.T)
        put_back(self._graph, self._a, self._whole)


def _scatter(graph: TaskGraph, role: str, a: DistMatrix, target: Axis) -> Panel:
    """As `column_panel` for a single block column, but a rank gets only the rows that it has in `target`."""
    team, root = a.columns.team, a.columns.owner(0)
    rows = group_by(target.owners(a.row_indices))
    needed = team.rank != root and team.rank in rows
    buffer = graph.buffer(role, (a.rows.count if team.rank != root else 0, a.shape[1]), a.dtype, a.order)

    def send() -> None:
        with Communicating():
            parts = {
                peer: take_rows(a.local, places, a.order) for peer, places in rows.items() if peer != root
            }
        team.exchange(parts, {})

    def receive() -> None:
        part = np.empty((len(rows[team.rank]), a.shape[1]), a.dtype, order=a.order)
        team.exchange({}, {root: part})
        with Communicating():
            copy_rows(buffer.array, rows[team.rank], part, np.arange(len(part)))

    if team.rank == root and rows.keys() - {root}:
        graph.transfer(team, "send", send, reads=[a.region])
    elif needed:
        graph.transfer(team, "receive", receive, writes=[buffer])
    return Panel(a.region if team.rank == root else buffer, a.rows, a.dtype, a.order)


def panel_along(graph: TaskGraph, role: str, a: DistMatrix, target: Axis) -> Region:
    """All columns of the narrow matrix a, along `target`."""
    transposes = target.team is a.columns.team and target.team.size > 1 and len(a.columns.blocks()) == 1
    panel = _scatter(graph, role, a, target) if transposes else column_panel(graph, role, a)
    return realigned(graph, f"{role}, realigned", panel, target)


def transformed(
    graph: TaskGraph,
    role: str,
    panel: Region,
    like: DistMatrix,
    *,
    conjugated: bool = False,
    weights: Array | None = None,
) -> Region:
    """conj(panel) · diag(weights) in a buffer of the dtype and order of `like`, or the panel itself."""
    conjugated = conjugated and like.dtype.kind == "c"
    if not conjugated and weights is None:
        return panel
    result = graph.buffer(role, panel.shape, like.dtype, like.order)

    def transform() -> None:
        values = np.conjugate(panel.array, out=result.array) if conjugated else panel.array
        if weights is not None:
            np.multiply(values, weights.astype(like.dtype), out=result.array)

    graph.task("scale", transform, [panel], [result], urgent=True)
    return result
