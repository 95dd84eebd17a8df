"""Tasks that deliver a panel, a few columns of a matrix, to the ranks that update with it.

A panel "along" an axis has one row for each index that this rank owns on that axis, and all the panel's
columns. For a panel of rows, pass the transposed view. On a rank that holds a panel already it is a region of
the matrix itself, so it must only be read. `role` names the graph's buffers that the other ranks receive it
in.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, Order, copy_rows, packed, take_rows
from distpolar.matrix.axis import Axis, group_by, panel_width
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import move_rows, post_gather
from distpolar.runtime.counters import Communicating
from distpolar.runtime.grid import Grid
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph
from distpolar.runtime.team import Team
from distpolar.runtime.transfers import Transfer


class Panel(NamedTuple):
    """This rank's `region` of a panel along `axis`. `order` is the memory order in which it travels.

    It has a `grid` if it has arrived everywhere, so that all ranks with one place on `axis` hold the same.
    """

    region: Region
    axis: Axis
    dtype: np.dtype[Any]
    order: Order
    grid: Grid | None = None


def _sendable(panel: Region, order: Order) -> Array:
    """The entries of a panel in a contiguous array, which is a copy only if it has to be."""
    array = panel.array
    if array.flags[order]:
        return array
    with Communicating():
        return packed(array, order)


def broadcast_panel(graph: TaskGraph, team: Team, root: int, panel: Region, order: Order = "F") -> None:
    """Send the root's panel into the others', which are contiguous. The root may read its own meanwhile."""
    if team.size == 1 or not panel.size:
        return

    def send() -> list[Transfer]:
        array = _sendable(panel, order)
        if team.broadcast_overwrites_root(array.nbytes):
            array = packed(array, order)
        return [team.post_broadcast(array, root)]

    def receive() -> list[Transfer]:
        return [team.post_broadcast(panel.array, root)]

    if team.rank == root:
        graph.post(team, "send", send, reads=[panel])
    else:
        graph.post(team, "receive", receive, writes=[panel])


def _gather(graph: TaskGraph, role: str, source: Panel, wanted: Array | None) -> Region:
    """The rows `wanted` (None: all) of a panel, on every rank of its axis's team."""
    region, axis, dtype, order, _ = source
    team = axis.team
    if team.size == 1 and wanted is None:
        return region
    rows = np.arange(axis.size) if wanted is None else wanted
    owners = axis.owners(rows)
    has_one_owner = len(rows) > 0 and owners.min() == owners.max()
    is_only_owner = has_one_owner and owners[0] == team.rank
    # An owner of the whole panel sends it from where it lies. Without look-ahead it uses the buffer too, so
    # that its next transfer waits for this panel's update.
    in_place = is_only_owner and wanted is None and graph.look_ahead > 0
    buffer_rows = 0 if in_place else len(rows)
    buffer = graph.buffer(role, (buffer_rows, region.shape[1]), dtype, order)
    gathered = region if in_place else buffer

    def pack() -> None:
        copy_rows(buffer.array, np.arange(len(rows)), region.array, axis.positions(rows))

    def gather() -> list[Transfer]:
        return post_gather(region.array, axis, rows, order, buffer.array)

    if has_one_owner:
        if is_only_owner:
            # This task is left out if the buffer is empty.
            graph.task("pack", pack, reads=[region], writes=[buffer], urgent=True)
        broadcast_panel(graph, team, int(owners[0]), gathered, order)
    elif buffer.size:
        graph.post(team, "gather", gather, reads=[region], writes=[buffer])
    return gathered


def _transposed_panel(a: DistMatrix, entries: Region) -> Panel:
    """The transpose of the narrow matrix a, as a panel along `a.columns`. `entries` is its local array."""
    return Panel(entries.T, a.columns, a.dtype, a.T.order)


def column_panel(graph: TaskGraph, role: str, a: DistMatrix, entries: Region | None = None) -> Panel:
    """All columns of the narrow matrix a, along `a.rows`. `entries` stands in for its local array."""
    if entries is None:
        entries = a.region
    gathered = _gather(graph, role, _transposed_panel(a, entries), wanted=None)
    return Panel(gathered.T, a.rows, a.dtype, a.order, a.grid)


def _shift(graph: TaskGraph, panel: Panel, moved: Region, target: Axis) -> None:
    """Copy a panel into `moved`, which lies along the axis `target` of the same team."""
    region = panel.region
    source = panel.axis

    def move() -> None:
        all_rows = np.arange(source.size)
        move_rows(region.array, source, all_rows, moved.array, target, all_rows, panel.order)

    if region.shape[1]:
        graph.transfer(source.team, "shift", move, reads=[region], writes=[moved])


def _swap_with_mirror(graph: TaskGraph, role: str, panel: Panel, grid: Grid, target: Axis) -> Region:
    """The panel that the mirror image of this rank holds, across the diagonal of a square grid."""
    row, column = grid.position
    if row == column:
        return panel.region
    mirror = int(grid.ranks[column, row])
    received = graph.buffer(role, (target.count, panel.region.shape[1]), panel.dtype, panel.order)

    def swap() -> list[Transfer]:
        outgoing = {mirror: _sendable(panel.region, panel.order)}
        return [grid.everyone.post_exchange(outgoing, incoming={mirror: received.array})]

    if panel.region.size or received.size:
        graph.post(grid.everyone, "swap", swap, reads=[panel.region], writes=[received])
    return received


def realigned(graph: TaskGraph, role: str, panel: Panel, target: Axis) -> Region:
    """The same panel along another axis of the same length."""
    source = panel.axis
    if source.matches(target):
        return panel.region
    if source.team is target.team:
        moved = graph.buffer(role, (target.count, panel.region.shape[1]), panel.dtype, panel.order)
        _shift(graph, panel, moved, target)
        return moved
    if panel.grid is not None and source.is_cut_like(target):
        return _swap_with_mirror(graph, role, panel, panel.grid, target)
    wanted = None if target.team.size == 1 else target.indices
    return _gather(graph, role, panel, wanted)


def panel_width_of(a: DistMatrix) -> int:
    """The number of columns of a that a factorization or a solve takes at a time."""
    return panel_width(a.shape[1], a.grid.shape, a.block_size)


def collected(graph: TaskGraph, role: str, a: DistMatrix) -> DistMatrix:
    """The narrow matrix a on one process column: a itself if it lies on one, or else a copy in a buffer."""
    new_columns = a.columns.on_one_rank(graph.panel)
    if new_columns is a.columns:
        return a
    transposed_copy = realigned(graph, role, _transposed_panel(a, a.region), new_columns)
    return DistMatrix(a.grid, a.rows, new_columns, transposed_copy.T)


def put_back(graph: TaskGraph, a: DistMatrix, copy: DistMatrix) -> None:
    """Overwrite a with what has become of its `collected` copy."""
    if copy.columns is not a.columns:
        _shift(graph, _transposed_panel(copy, copy.region), a.region.T, a.columns)


class FactoredColumn:
    """A factorization's panel, `collected`: the `diagonal` block on one rank, and the rest `below` it."""

    def __init__(self, graph: TaskGraph, a: DistMatrix) -> None:
        width = a.shape[1]
        self._graph = graph
        self._a = a
        self._whole = collected(graph, "collected", a)
        self._top = self._whole[:width, :]
        self.below = self._whole[width:, :]
        self.diagonal = collected(graph, "collected diagonal", self._top.T).T

    def put_back(self) -> None:
        """Overwrite the panel in the matrix with what has become of `diagonal` and `below`."""
        put_back(self._graph, self._top.T, self.diagonal.T)
        put_back(self._graph, self._a, self._whole)


def _scatter(graph: TaskGraph, role: str, a: DistMatrix, target: Axis) -> Panel:
    """The single block column a along `a.rows`, with only those rows filled that a rank owns in `target`."""
    team = a.columns.team
    root = a.columns.owner(0)
    width = a.shape[1]
    rows_of_peer = group_by(target.owners(a.row_indices))
    # The root reads its rows from the matrix itself.
    rows_of_peer.pop(root, None)
    buffer_rows = 0 if team.rank == root else a.rows.count
    buffer = graph.buffer(role, (buffer_rows, width), a.dtype, a.order)

    def send() -> list[Transfer]:
        with Communicating():
            parts = {peer: take_rows(a.local, rows, a.order) for peer, rows in rows_of_peer.items()}
        return [team.post_exchange(outgoing=parts, incoming={})]

    def receive() -> list[Transfer]:
        rows = rows_of_peer[team.rank]
        if len(rows) == buffer_rows:
            return [team.post_exchange(outgoing={}, incoming={root: buffer.array})]
        part = np.empty((len(rows), width), a.dtype, order=a.order)

        def unpack() -> None:
            with Communicating():
                copy_rows(buffer.array, rows, part, np.arange(len(rows)))

        return [team.post_exchange(outgoing={}, incoming={root: part}).then(unpack)]

    if team.rank == root and rows_of_peer:
        graph.post(team, "send", send, reads=[a.region])
    elif team.rank in rows_of_peer:
        graph.post(team, "receive", receive, writes=[buffer])
    region = a.region if team.rank == root else buffer
    return Panel(region, a.rows, a.dtype, a.order)


def _on_its_way(graph: TaskGraph, role: str, a: DistMatrix, target: Axis) -> Panel:
    """The narrow matrix a along `a.rows`, with at least the rows that `realigned` needs for `target`."""
    # If the panel is turned to the grid's other direction, each rank passes on only some of its rows.
    is_turned = target.team is a.columns.team and target.team.size > 1
    if is_turned and len(a.columns.blocks()) == 1:
        return _scatter(graph, role, a, target)
    return column_panel(graph, role, a)


def panels_along(graph: TaskGraph, wanted: Sequence[tuple[str, DistMatrix, Axis]]) -> list[Region]:
    """For each (role, a, target), all columns of the narrow matrix a along `target`. They travel at once."""
    with graph.together():
        panels = [_on_its_way(graph, role, a, target) for role, a, target in wanted]
    regions = []
    with graph.together():
        for panel, (role, _, target) in zip(panels, wanted, strict=True):
            regions.append(realigned(graph, f"{role}, realigned", panel, target))
    return regions


def panel_along(graph: TaskGraph, role: str, a: DistMatrix, target: Axis) -> Region:
    """All columns of the narrow matrix a, along `target`."""
    (region,) = panels_along(graph, [(role, a, target)])
    return region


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
        values = panel.array
        if conjugated:
            values = np.conjugate(values, out=result.array)
        if weights is not None:
            np.multiply(values, weights.astype(like.dtype), out=result.array)

    graph.task("scale", transform, reads=[panel], writes=[result], urgent=True)
    return result
