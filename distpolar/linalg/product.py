"""General products and signed Gram products, by panel broadcasts with a stationary result (SUMMA)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distpolar.kernels.arrays import Array
from distpolar.linalg.updates import add_update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.panels import column_panel, panels_along, realigned, transformed
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph, operation

# Narrower panels than this leave BLAS short of its rate, so small blocks are moved several at a time.
_PANEL_WIDTH = 256
# A small matrix is still cut into this many panels, as far as its blocks allow.
_FEWEST_PANELS = 8
# Narrower panels follow a triangle more closely, and so multiply fewer of its zeros.
_FEWEST_TRIANGLE_PANELS = 16


def _panels(a: DistMatrix, *, triangular: bool) -> list[slice]:
    """The ranges of a's columns that are broadcast together. Each joins one or more blocks."""
    fewest_panels = _FEWEST_TRIANGLE_PANELS if triangular else _FEWEST_PANELS
    most_blocks = a.shape[1] // (fewest_panels * a.block_size)
    blocks_per_panel = max(1, min(round(_PANEL_WIDTH / a.block_size), most_blocks))
    return a.columns.blocks(blocks_per_panel * a.block_size)


def _common_factor(weights: Array | None, span: slice) -> tuple[complex, Array | None]:
    """A panel's weights as a scalar times a vector. Equal weights need no vector, and so no scaled copy."""
    if weights is None:
        return 1, None
    panel_weights = weights[span]
    if not len(panel_weights):
        return 1, None
    if (panel_weights == panel_weights[0]).all():
        return panel_weights[0].item(), None
    return 1, panel_weights


def _end_of_band(k: slice, bandwidth: int | None) -> int | None:
    """The row from which the columns k are zero, in a matrix with that many subdiagonals. None if unknown."""
    return None if bandwidth is None else k.stop + bandwidth


def _add_scaling(graph: TaskGraph, c: DistMatrix, beta: complex) -> None:
    """Add the tasks of c ← beta · c. A beta of zero also clears entries that are not finite."""

    def scale(tile: Region) -> None:
        if beta:
            tile.array[...] = beta * tile.array
        else:
            tile.array[...] = 0

    for columns in c.region.tile_spans(1):
        tile = c.region[:, columns]
        graph.task("scale", partial(scale, tile), writes=[tile])


def _add_shift(graph: TaskGraph, c: DistMatrix, shift: ArrayLike) -> None:
    """Add the tasks of c ← c + diag(shift), for a number or a vector."""
    shifts = np.broadcast_to(np.asarray(shift), c.shape[0])
    for k in c.columns.blocks():
        block = c[k, k]
        graph.task("shift", partial(add_to_diagonal, block, shifts[k]), writes=[block.region], flops=0)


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
    # The product is left · rightᵀ. The panels of an adjoint are conjugated once they have arrived.
    left = a.T if adjoint_a else a
    right = b if adjoint_b else b.T
    shape = (left.shape[0], right.shape[0])
    if left.shape[1] != right.shape[1] or (out is not None and out.shape != shape):
        raise ValueError(f"cannot multiply {left} by {right.T} into {out}")
    c = a.new(*shape) if out is None else out
    left_bandwidth, right_bandwidth = bandwidths
    banded = a_is_lower or bandwidths != (None, None)
    with operation("product", graph) as graph:
        # The first panel's update applies beta. It cannot if it covers only part of c, or there is no panel.
        if banded or left.shape[1] == 0:
            if out is not None and beta != 1:
                _add_scaling(graph, c, beta)
            beta = 1
        for graph.panel, k in enumerate(_panels(left, triangular=banded)):
            first_row = k.start if a_is_lower else 0
            rows = slice(first_row, _end_of_band(k, left_bandwidth))
            columns = slice(_end_of_band(k, right_bandwidth))
            factor, panel_weights = _common_factor(weights, k)

            # c += alpha · left(:, k) diag(weights(k)) right(:, k)ᵀ
            left_panel = ("left", left[rows, k], c.rows[rows])
            right_panel = ("right", right[columns, k], c.columns[columns])
            x, y = panels_along(graph, [left_panel, right_panel])
            x = transformed(graph, "left, scaled", x, left, conjugated=adjoint_a)
            y = transformed(graph, "right, scaled", y, right, conjugated=adjoint_b, weights=panel_weights)
            add_update(graph, c[rows, columns], alpha * factor, x, y, beta=beta, lower=lower)
            beta = 1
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
        for graph.panel, k in enumerate(_panels(x.T, triangular=bandwidth is not None)):
            first = 0 if bandwidth is None else max(0, k.start - bandwidth)
            target = c[first:, first:]
            factor, panel_signs = _common_factor(signs, k)

            # x(k, :) goes down the process columns, and from there along the process rows.
            block_row = column_panel(graph, "right", x.T[first:, k])
            left = realigned(graph, "left", block_row, target.rows)
            right = realigned(graph, "right, realigned", block_row, target.columns)

            # c += alpha · x(k, :)ᴴ diag(signs(k)) x(k, :). Only the first panel's update applies beta.
            left = transformed(graph, "left, scaled", left, x.T, conjugated=True)
            right = transformed(graph, "right, scaled", right, x.T, weights=panel_signs)
            add_update(graph, target, alpha * factor, left, right, beta=beta, lower=True)
            beta = 1
        if shift is not None:
            _add_shift(graph, c, shift)
    return c
