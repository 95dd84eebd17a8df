"""General products and signed Gram products, by panel broadcasts with a stationary result (SUMMA)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distpolar.kernels.arrays import Array
from distpolar.linalg.updates import add_update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.panels import column_panel, panel_along, realigned, transformed
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph, operation

# Narrower panels than this leave BLAS short of its rate, so small blocks are moved several at a time.
_PANEL_WIDTH = 256


def _panels(a: DistMatrix, triangular: bool) -> list[slice]:
    """Narrower panels follow a triangle more closely, and so multiply fewer of its zeros."""
    width = a.block_size * max(1, min(_PANEL_WIDTH, a.shape[1] // (16 if triangular else 8)) // a.block_size)
    return a.columns.blocks(width)


def _common_factor(weights: Array | None, span: slice) -> tuple[complex, Array | None]:
    """A panel's weights as a scalar times a vector. Equal weights need no vector, and so no scaled copy."""
    if weights is None or not len(part := weights[span]):
        return 1, None
    return (part[0].item(), None) if (part == part[0]).all() else (1, part)


def _scale_result(graph: TaskGraph, c: DistMatrix, beta: complex) -> None:
    def scale(tile: Region) -> None:
        tile.array[...] = beta * tile.array if beta else 0

    for columns in c.region.tile_spans(1) if beta != 1 else ():
        tile = c.region[:, columns]
        graph.task("scale", partial(scale, tile), writes=[tile])


def multiply(
    a: DistMatrix,
    b: DistMatrix,
    *,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
    weights: Array | None = None,
    alpha: complex = 1,
    beta: complex = 0,
    out: DistMatrix | None = None,
    lower: bool = False,
    bandwidths: tuple[int | None, int | None] = (None, None),
    a_is_lower: bool = False,
    graph: TaskGraph | None = None,
) -> DistMatrix:
    """out ← alpha · op(a) diag(weights) op(b) + beta · out, for any views on one grid.

    With `lower`, only the lower triangle is computed, at half the cost; the rest of `out` is scratch.
    `bandwidths` are the numbers of subdiagonals of op(a) and of op(b)ᵀ that are not zero, where known.
    `a_is_lower` says that op(a) is zero above its diagonal. With a `graph`, the tasks are only added to it.
    """
    left, right = a.T if adjoint_a else a, b if adjoint_b else b.T
    shape = left.shape[0], right.shape[0]
    if left.shape[1] != right.shape[1] or (out is not None and out.shape != shape):
        raise ValueError(f"cannot multiply {left} by {right.T} into {out}")
    c = a.new(*shape) if out is None else out
    with operation("product", graph) as graph:
        if (banded := a_is_lower or bandwidths != (None, None)) or not left.shape[1]:
            # Otherwise the first panel's update covers all of the result, and applies beta.
            _scale_result(graph, c, 1 if out is None else beta)
            beta = 1
        for graph.panel, k in enumerate(_panels(left, banded)):
            rows, columns = (slice(None if width is None else k.stop + width) for width in bandwidths)
            rows = slice(k.start * a_is_lower, rows.stop)
            factor, vector = _common_factor(weights, k)
            x = panel_along(graph, "left", left[rows, k], c.rows[rows])
            y = panel_along(graph, "right", right[columns, k], c.columns[columns])
            x = transformed(graph, "left, scaled", x, left, conjugated=adjoint_a)
            y = transformed(graph, "right, scaled", y, right, conjugated=adjoint_b, weights=vector)
            add_update(
                graph, c[rows, columns], alpha * factor, x, y, beta=1 if graph.panel else beta, lower=lower
            )
    return c


def gram(
    x: DistMatrix,
    signs: Array | None = None,
    *,
    alpha: float = 1,
    beta: float = 0,
    out: DistMatrix | None = None,
    shift: ArrayLike | None = None,
    bandwidth: int | None = None,
    graph: TaskGraph | None = None,
) -> DistMatrix:
    """The lower triangle of out ← alpha · xᴴ diag(signs) x + beta · out + diag(shift). The rest is scratch.

    `bandwidth` is the number of subdiagonals of x that are not zero, if known. With a `graph`, the tasks are
    only added to it.
    """
    c = x.new(x.shape[1], x.shape[1]) if out is None else out
    with operation("gram", graph) as graph:
        for graph.panel, k in enumerate(_panels(x.T, bandwidth is not None)):
            # x(k, :) goes down the process columns, and from there along the process rows.
            first = 0 if bandwidth is None else max(0, k.start - bandwidth)
            rows, (factor, vector) = column_panel(graph, "right", x.T[first:, k]), _common_factor(signs, k)
            part = c[first:, first:]
            left = realigned(graph, "left", rows, part.rows)
            right = realigned(graph, "right, realigned", rows, part.columns)
            left = transformed(graph, "left, scaled", left, x.T, conjugated=True)
            right = transformed(graph, "right, scaled", right, x.T, weights=vector)
            add_update(graph, part, alpha * factor, left, right, beta=1 if graph.panel else beta, lower=True)
        for k in c.columns.blocks() if shift is not None else ():
            block, values = c[k, k], np.broadcast_to(np.asarray(shift), c.shape[0])[k]
            graph.task("shift", partial(add_to_diagonal, block, values), writes=[block.region], flops=0)
    return c
