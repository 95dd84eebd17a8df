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
        t, lower = t.T, not lower
    blocks = x.columns.blocks(panel_width_of(x))
    if lower:
        blocks = blocks[::-1]
    with operation("triangular solve", graph) as graph:
        for graph.panel, k in enumerate(blocks):
            rows = slice(None)
            if bandwidth is not None:
                rows = slice(max(0, k.start - bandwidth), n) if lower else slice(0, k.stop + bandwidth)
            unsolved = slice(0, k.stop) if lower else slice(k.start, n)
            active, first = x[rows, unsolved], unsolved.start

            # t(k, unsolved) goes to the process columns. The one that holds x(:, k) gets t(k, k) with it.
            row_of_t = panel_along(graph, "right", t.T[unsolved, k], active.columns)
            row_of_t = transformed(graph, "right, scaled", row_of_t, t.T, conjugated=adjoint)
            diagonal = row_of_t[active.columns.local(slice(k.start - first, k.stop - first))]
            part = x[rows, k]
            solved = collected(graph, "collected", part)
            diagonal = realigned(
                graph, "diagonal", Panel(diagonal, part.columns, t.dtype, "F"), solved.columns
            )

            # x(:, k) ← x(:, k) t(k, k)⁻¹
            add_panel_solve(graph, solved.region, diagonal.T, lower=lower, unit=unit)
            put_back(graph, part, solved)

            # x(:, j) −= x(:, k) t(k, j) for the later blocks j
            if later := blocks[graph.panel + 1 :]:
                left = column_panel(graph, "left", solved).region
                for j, urgent in look_ahead_spans(graph, later):
                    columns = slice(j.start - first, j.stop - first)
                    add_update(graph, active, -1, left, row_of_t, columns=columns, urgent=urgent)
    return x
