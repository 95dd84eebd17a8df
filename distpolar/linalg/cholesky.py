"""The Cholesky factorization and the inverse of a positive definite matrix, in its lower triangle."""

from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.errors import NotDefiniteError
from distpolar.kernels.arrays import assign, conjugate
from distpolar.kernels.blas import trmm, trsm
from distpolar.kernels.flops import count_flops
from distpolar.linalg.updates import add_panel_solve, add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import column_panel, realigned, transformed
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph, operation


def _factor_diagonal(graph: TaskGraph, a: DistMatrix, k: slice, *, for_row: bool = False) -> Region:
    """Factor a(k, k) in place, and send the factor to its process column and, with `for_row`, its row.

    The other ranks receive only its last entry. That is NaN after a failure, so all raise at the same point.
    """
    width, block = k.stop - k.start, a[k, k].region
    row, column = a.rows.owner(k.start), a.columns.owner(k.start)
    in_row, in_column = a.rows.team.rank == row, a.columns.team.rank == column
    factor = graph.buffer(
        "diagonal", (width, width) if in_column or (for_row and in_row) else (1, 1), a.dtype
    )

    def potrf() -> None:
        factor.array[...], info = get_lapack_funcs("potrf", dtype=a.dtype)(block.array, lower=True)
        count_flops(width**3 / 3, a.dtype)
        if info or not np.isfinite(factor.array.diagonal()).all():
            factor.array[...] = np.nan
        else:
            block.array[...] = factor.array

    def broadcast() -> None:
        if in_column:
            a.rows.team.broadcast(factor.array, row)
        a.columns.team.broadcast(factor.array if for_row and in_row else factor.array[-1:, -1:], column)
        if np.isnan(factor.array[-1, -1]):
            raise NotDefiniteError(f"the matrix is not positive definite within its first {k.stop} rows")

    if block.size:
        graph.task("factor", potrf, writes=[block, factor], urgent=True, flops=width**3)
    graph.transfer(a.grid.everyone, "diagonal", broadcast, writes=[factor])
    return block if block.size else factor


def cholesky(a: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
    """Overwrite the lower triangle of a with L, where a = L Lᴴ. Costs n³/3 flops."""
    with operation("cholesky", graph) as graph:
        for graph.panel, k in enumerate(a.columns.blocks()):
            below, trailing = a[k.stop :, k], a[k.stop :, k.stop :]

            # a(k+1:, k) ← a(k+1:, k) L(k, k)⁻ᴴ
            factor = _factor_diagonal(graph, a, k)
            add_panel_solve(graph, below.region, factor.T, lower=False, conjugated=True)

            # a(k+1:, k+1:) −= a(k+1:, k) a(k+1:, k)ᴴ
            left = column_panel(graph, "left", below)
            right = realigned(graph, "right", left, trailing.columns)
            right = transformed(graph, "right, scaled", right, a, conjugated=True)
            for j, urgent in look_ahead_spans(graph, trailing.columns.blocks()):
                add_update(graph, trailing, -1, left.region, right, columns=j, lower=True, urgent=urgent)
    return a


def _half_solved(
    graph: TaskGraph, role: str, part: DistMatrix, factor: Region, inverse: Region, sign: int
) -> Region:
    """Return part · L⁻ᴴ in a buffer, and overwrite part with sign · part · (L Lᴴ)⁻¹.

    With the sign −1, `part` is the transposed view of a block row, and L is conjugated. Only the block column
    of the Cholesky factor needs the stability of a solve. The rest multiplies by L⁻¹, which is faster.
    """
    half = graph.buffer(role, part.region.shape, part.dtype, part.order)

    def solve(tile: Region, copy: Region) -> None:
        if sign > 0:
            trsm(tile.array, conjugate(factor.array).T, lower=False)
        else:
            trmm(tile.array, inverse.array.T, lower=False)
        assign(copy.array, tile.array)

    def finish(tile: Region) -> None:
        trmm(tile.array, inverse.array if sign > 0 else -conjugate(inverse.array), lower=True)

    tiles = [(part.region[rows], half[rows]) for rows in part.region.tile_spans(0, in_pairs=True)]
    for tile, copy in tiles:
        triangle, flops = factor if sign > 0 else inverse, tile.size * tile.shape[1]
        graph.task("solve", partial(solve, tile, copy), [triangle], [tile, copy], urgent=True, flops=flops)
    for tile, _ in tiles:
        graph.task("finish", partial(finish, tile), [inverse], [tile], flops=tile.size * tile.shape[1])
    return half


def invert_definite(a: DistMatrix) -> float:
    """Overwrite the lower triangle of a with that of a⁻¹, and return log det a. Costs n³ flops.

    Factoring, inverting the factor and multiplying out are fused into one Gauss–Jordan sweep. Every step
    then updates the whole triangle with one panel, so the load stays even from the first to the last.
    """
    log_pivots = np.zeros(a.shape[0])

    def invert_factor(factor: Region, inverse: Region) -> None:
        inverse.array[...] = get_lapack_funcs("trtri", dtype=a.dtype)(factor.array, lower=True)[0]
        count_flops(factor.shape[0] ** 3 / 3, a.dtype)

    def invert_diagonal(k: slice, block: Region, inverse: Region) -> None:
        log_pivots[k] = np.log(block.array.diagonal().real.astype(float))
        block.array[...] = get_lapack_funcs("lauum", dtype=a.dtype)(inverse.array, lower=True)[0]
        count_flops(block.shape[0] ** 3 / 3, a.dtype)

    with operation("definite inverse") as graph:
        for graph.panel, k in enumerate(a.columns.blocks()):
            swept, coupling, trailing = a[: k.start, : k.start], a[k.stop :, : k.start], a[k.stop :, k.stop :]
            factor, block = _factor_diagonal(graph, a, k, for_row=True), a[k, k].region

            inverse = graph.buffer("inverse", factor.shape, a.dtype)
            graph.task("invert", partial(invert_factor, factor, inverse), [factor], [inverse], urgent=True)
            # With a(k, k) = L Lᴴ, the panels are below = a(k+1:, k) L⁻ᴴ and beside = (L⁻¹ a(k, :k))ᵀ.
            panels = []
            for role, part, sign in (("below", a[k.stop :, k], 1), ("beside", a.T[: k.start, k], -1)):
                half = _half_solved(graph, f"{role}, solved", part, factor, inverse, sign)
                panels.append(column_panel(graph, role, part, half))
            work = partial(invert_diagonal, k, block, inverse)
            graph.task("invert", work, [inverse], [block], flops=block.size**1.5)
            below, beside = (panel.region for panel in panels)
            below_across = realigned(graph, "below, realigned", panels[0], trailing.columns)
            beside_across = realigned(graph, "beside, realigned", panels[1], swept.rows)
            below_across = transformed(graph, "below, scaled", below_across, a, conjugated=True)
            beside_across = transformed(graph, "beside, scaled", beside_across, a.T, conjugated=True)

            # The next panel is block column k+1 of `trailing` together with block row k+1 of `coupling`.
            for j, urgent in look_ahead_spans(graph, trailing.columns.blocks()):
                add_update(graph, trailing, -1, below, below_across, columns=j, lower=True, urgent=urgent)
                add_update(graph, coupling, -1, below, beside, rows=j, urgent=urgent)
            add_update(graph, swept, 1, beside_across, beside, lower=True)
    return 2 * float(a.grid.everyone.sum(log_pivots.sum()))
