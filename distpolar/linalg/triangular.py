"""Triangular solves with many right-hand sides."""

from distpolar.linalg.updates import add_panel_solve, add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import (
    Panel,
    collected,
    column_panel,
    panel_along,
    panel_width_of,
    put_back,
    realigned,
    transformed,
)
from distpolar.runtime.tasks import TaskGraph, operation


def _nonzero_rows(k: slice, n: int, bandwidth: int | None, *, lower: bool) -> slice:
    """The rows of block column k that lie in the triangle, or within `bandwidth` diagonals of it."""
    if bandwidth is None:
        return slice(None)
    if lower:
        return slice(max(0, k.start - bandwidth), n)
    return slice(0, k.stop + bandwidth)


def _within(span: slice, outer: slice) -> slice:
    """`span`, counted from the start of `outer`."""
    return slice(span.start - outer.start, span.stop - outer.start)


def solve_right(
    x: DistMatrix,
    t: DistMatrix,
    *,
    lower: bool,
    adjoint: bool = False,
    unit: bool = False,
    bandwidth: int | None = None,
    graph: TaskGraph | None = None,
) -> DistMatrix:
    """x ← x t⁻¹, or x t⁻ᴴ with `adjoint`. Only the triangle of `t` that `lower` names is read.

    A `bandwidth` states that x is square and triangular like the matrix that it is divided by, but for so
    many diagonals on the other side. That saves two thirds of the work. With a `graph`, the tasks are only
    added.
    """
    n = x.shape[1]
    if t.shape != (n, n):
        raise ValueError(f"cannot solve {x} with {t}")
    if adjoint:
        t = t.T
        lower = not lower
    blocks = x.columns.blocks(panel_width_of(x))
    if lower:
        blocks = blocks[::-1]
    with operation("triangular solve", graph) as graph:
        for graph.panel, k in enumerate(blocks):
            rows = _nonzero_rows(k, n, bandwidth, lower=lower)
            unsolved = slice(0, k.stop) if lower else slice(k.start, n)
            active = x[rows, unsolved]
            block_column = x[rows, k]

            # t(k, unsolved) goes to the process columns. The one that holds x(:, k) gets t(k, k) with it.
            row_of_t = panel_along(graph, "right", t.T[unsolved, k], active.columns)
            row_of_t = transformed(graph, "right, scaled", row_of_t, t.T, conjugated=adjoint)
            diagonal_rows = active.columns.local(_within(k, unsolved))
            diagonal_panel = Panel(row_of_t[diagonal_rows], block_column.columns, t.dtype, "F")
            solved = collected(graph, "collected", block_column)
            diagonal = realigned(graph, "diagonal", diagonal_panel, solved.columns)

            # x(:, k) ← x(:, k) t(k, k)⁻¹
            add_panel_solve(graph, solved.region, diagonal.T, lower=lower, unit=unit)
            put_back(graph, block_column, solved)

            # x(:, j) −= x(:, k) t(k, j) for the later blocks j
            later_blocks = blocks[graph.panel + 1 :]
            if later_blocks:
                left = column_panel(graph, "left", solved).region
                for j, urgent in look_ahead_spans(graph, later_blocks):
                    add_update(graph, active, -1, left, row_of_t, columns=_within(j, unsolved), urgent=urgent)
    return x
