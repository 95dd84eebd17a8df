"""Tasks for the level-3 BLAS calls on a rank's local array, one for each tile."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from distpolar.kernels.arrays import conjugate
from distpolar.kernels.blas import WHOLE, Rectangle, gemm, trsm
from distpolar.kernels.staircase import staircase
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph

_ALL = slice(None)
_REAL_MULTIPLY_ADD_FLOPS = 2
_COMPLEX_MULTIPLY_ADD_FLOPS = 8


class ColumnGroup(NamedTuple):
    """Columns that are updated together. They are `urgent` if they become one of the next panels."""

    columns: slice
    urgent: bool


def _update_tile(
    alpha: complex,
    left: Region,
    right: Region,
    beta: complex,
    tile: Region,
    stairs: list[Rectangle],
    width: Callable[[], int] | None,
) -> None:
    """tile ← alpha left rightᵀ + beta tile, within the rectangles `stairs`."""
    x = left.array
    y = right.array
    if width is not None:
        x = x[:, : width()]
        y = y[:, : width()]
    gemm(alpha, x, y.T, beta, tile.array, within=stairs)


def add_update(
    graph: TaskGraph,
    c: DistMatrix,
    alpha: complex,
    left: Region,
    right: Region,
    rows: slice = _ALL,
    columns: slice = _ALL,
    *,
    beta: complex = 1,
    lower: bool = False,
    urgent: bool = False,
    width: Callable[[], int] | None = None,
) -> None:
    """c[rows, columns] ← alpha (left rightᵀ)[rows, columns] + beta c[rows, columns].

    `left` is a panel along `c.rows`, and `right` one along `c.columns`. With `lower`, only the lower triangle
    of c is wanted, and entries just above the diagonal become scratch. If pivoting decides how many of the
    panels' columns count, `width` returns that number once the panels are ready.
    """
    local_rows = c.rows.local(rows)
    local_columns = c.columns.local(columns)
    target = c.region[local_rows, local_columns]
    if not target.size:
        return
    left = left[local_rows]
    right = right[local_columns]
    row_indices = c.row_indices[local_rows]
    column_indices = c.column_indices[local_columns]
    kind = "look-ahead" if urgent else "update"
    multiply_add_flops = _COMPLEX_MULTIPLY_ADD_FLOPS if c.dtype.kind == "c" else _REAL_MULTIPLY_ADD_FLOPS
    flops_per_entry = left.shape[1] * multiply_add_flops
    for j in target.tile_spans(1, in_pairs=True):
        for i in target.tile_spans(0, in_pairs=True):
            stairs = list(staircase(row_indices[i], column_indices[j])) if lower else [WHOLE]
            if not stairs:
                continue
            x = left[i]
            y = right[j]
            tile = target[i, j]
            work = partial(_update_tile, alpha, x, y, beta, tile, stairs, width)
            graph.task(kind, work, [x, y], [tile], urgent=urgent, flops=flops_per_entry * tile.size)


def look_ahead_spans(graph: TaskGraph, blocks: list[slice]) -> list[ColumnGroup]:
    """The next panels' blocks, each alone and urgent, and then all the others together.

    `blocks` are the adjacent blocks that remain, in the order in which they become panels.
    """
    groups = [ColumnGroup(block, urgent=True) for block in blocks[: graph.look_ahead]]
    rest = blocks[graph.look_ahead :]
    if rest:
        # The blocks may ascend or descend.
        start = min(rest[0].start, rest[-1].start)
        stop = max(rest[0].stop, rest[-1].stop)
        groups.append(ColumnGroup(slice(start, stop), urgent=False))
    return groups


def column_groups(graph: TaskGraph, a: DistMatrix, look_ahead: bool = True) -> list[ColumnGroup]:
    """`look_ahead_spans` of a's columns, as far as this process column owns them, cut at its tiles.

    An operation that must communicate within a process column does so for each group, and meanwhile updates
    the others.
    """
    spans = look_ahead_spans(graph, a.columns.blocks()) if look_ahead else [ColumnGroup(_ALL, urgent=False)]
    groups = []
    for span, urgent in spans:
        local_columns = a.columns.local(span)
        for tile_columns in a.region[:, local_columns].tile_spans(1):
            indices = a.column_indices[local_columns][tile_columns]
            columns = slice(int(indices[0]), int(indices[-1]) + 1)
            groups.append(ColumnGroup(columns, urgent))
    return groups


def add_panel_solve(
    graph: TaskGraph,
    x: Region,
    triangle: Region,
    *,
    lower: bool,
    unit: bool = False,
    conjugated: bool = False,
    urgent: bool = True,
) -> None:
    """x ← x · triangle⁻¹, or x · conj(triangle)⁻¹. Each row tile is one task."""

    def solve(tile: Region) -> None:
        divisor = conjugate(triangle.array) if conjugated else triangle.array
        trsm(tile.array, divisor, lower=lower, unit=unit)

    for rows in x.tile_spans(0, in_pairs=True):
        tile = x[rows]
        flops = tile.size * x.shape[1]
        graph.task("solve", partial(solve, tile), [triangle], [tile], urgent=urgent, flops=flops)
