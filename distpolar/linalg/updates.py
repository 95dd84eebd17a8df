"""Tasks for the level-3 BLAS calls on a rank's local array, one for each tile."""

from collections.abc import Callable
from functools import partial

from distpolar.kernels.arrays import conjugate
from distpolar.kernels.blas import gemm, trsm
from distpolar.kernels.staircase import staircase
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph

_ALL = slice(None)


def _multiply(
    alpha: complex,
    left: Region,
    right: Region,
    beta: complex,
    tile: Region,
    stairs: list[tuple[slice, slice]],
    width: Callable[[], int] | None,
) -> None:
    used = slice(None if width is None else width())
    x, y, c = left.array[:, used], right.array[:, used], tile.array
    for i, j in stairs:
        gemm(alpha, x[i], y[j].T, beta, c[i, j])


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
    i, j = c.rows.local(rows), c.columns.local(columns)
    target, left, right = c.region[i, j], left[i], right[j]
    if not target.size:
        return
    row_indices, column_indices = c.row_indices[i], c.column_indices[j]
    flops_per_entry = left.shape[1] * (8 if c.dtype.kind == "c" else 2)
    for j in target.tile_spans(1, in_pairs=True):
        for i in target.tile_spans(0, in_pairs=True):
            stairs = list(staircase(row_indices[i], column_indices[j])) if lower else [(_ALL, _ALL)]
            if stairs:
                x, y, tile = left[i], right[j], target[i, j]
                work = partial(_multiply, alpha, x, y, beta, tile, stairs, width)
                kind = "look-ahead" if urgent else "update"
                graph.task(kind, work, [x, y], [tile], urgent=urgent, flops=flops_per_entry * tile.size)


def look_ahead_spans(graph: TaskGraph, blocks: list[slice]) -> list[tuple[slice, bool]]:
    """The next panels' blocks, each alone and urgent, and then all the others together.

    `blocks` are the adjacent blocks that remain, in the order in which they become panels.
    """
    ahead, rest = blocks[: graph.look_ahead], blocks[graph.look_ahead :]
    spans = [(block, True) for block in ahead]
    if rest:
        spans.append((slice(min(rest[0].start, rest[-1].start), max(rest[0].stop, rest[-1].stop)), False))
    return spans


def column_groups(graph: TaskGraph, a: DistMatrix, look_ahead: bool = True) -> list[tuple[slice, bool]]:
    """`look_ahead_spans` of a's columns, as far as this process column owns them, cut at its tiles.

    An operation that must communicate within a process column does so for each group, and meanwhile updates
    the others.
    """
    groups = []
    for span, urgent in look_ahead_spans(graph, a.columns.blocks()) if look_ahead else [(_ALL, False)]:
        local = a.columns.local(span)
        for part in a.region[:, local].tile_spans(1):
            indices = a.column_indices[local][part]
            groups.append((slice(int(indices[0]), int(indices[-1]) + 1), urgent))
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
        trsm(tile.array, conjugate(triangle.array) if conjugated else triangle.array, lower=lower, unit=unit)

    for rows in x.tile_spans(0, in_pairs=True):
        tile = x[rows]
        graph.task(
            "solve", partial(solve, tile), [triangle], [tile], urgent=urgent, flops=tile.size * x.shape[1]
        )
