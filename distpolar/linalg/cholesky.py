"""The Cholesky factorization of a positive definite matrix, in its lower triangle."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.errors import NotDefiniteError
from distpolar.kernels.flops import count_flops
from distpolar.linalg.updates import add_panel_solve, add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import FactoredColumn, column_panel, panel_width_of, realigned, transformed
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph, operation
from distpolar.runtime.transfers import wait_for_all


def factor_diagonal(graph: TaskGraph, a: DistMatrix, stop: int, *, for_row: bool = False) -> Region:
    """Factor the diagonal block a in place, and send the factor to its process column.

    With `for_row`, its process row gets the factor too. The other ranks receive only its last entry. That is
    NaN after a failure, so all raise at the same point. The block ends at row `stop` of the whole matrix.
    """
    width = a.shape[0]
    block = a.region
    owner_row = a.rows.owner(0)
    owner_column = a.columns.owner(0)
    in_column = a.columns.team.rank == owner_column
    row_needs_factor = for_row and a.rows.team.rank == owner_row
    shape = (width, width) if in_column or row_needs_factor else (1, 1)
    factor = graph.buffer("diagonal", shape, a.dtype)

    def factor_block() -> None:
        potrf = get_lapack_funcs("potrf", dtype=a.dtype)
        factor.array[...], info = potrf(block.array, lower=True)
        count_flops(width**3 / 3, a.dtype)
        if info or not np.isfinite(factor.array.diagonal()).all():
            factor.array[...] = np.nan
        else:
            block.array[...] = factor.array

    def broadcast() -> None:
        if block.size:
            # MPI may write into the buffer of a root, so each broadcast has its own.
            along_row = factor.array.copy(order="F") if for_row else factor.array[-1:, -1:].copy()
            down_column = a.rows.team.post_broadcast(factor.array, owner_row)
            wait_for_all([down_column, a.columns.team.post_broadcast(along_row, owner_column)])
        else:
            if in_column:
                a.rows.team.broadcast(factor.array, owner_row)
            message = factor.array if row_needs_factor else factor.array[-1:, -1:]
            a.columns.team.broadcast(message, owner_column)
        if np.isnan(factor.array[-1, -1]):
            raise NotDefiniteError(f"the matrix is not positive definite within its first {stop} rows")

    if block.size:
        graph.task("factor", factor_block, writes=[block, factor], urgent=True, flops=width**3)
    graph.transfer(a.grid.everyone, "diagonal", broadcast, writes=[factor])
    return block if block.size else factor


def cholesky(a: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
    """Overwrite the lower triangle of a with L, where a = L Lᴴ. Costs n³/3 flops."""
    width = panel_width_of(a)
    with operation("cholesky", graph) as graph:
        for graph.panel, k in enumerate(a.columns.blocks(width)):
            panel = FactoredColumn(graph, a[k.start :, k])
            trailing = a[k.stop :, k.stop :]

            # a(k+1:, k) ← a(k+1:, k) L(k, k)⁻ᴴ
            factor = factor_diagonal(graph, panel.diagonal, k.stop)
            add_panel_solve(graph, panel.below.region, factor.T, lower=False, conjugated=True)

            # a(k+1:, k+1:) −= a(k+1:, k) a(k+1:, k)ᴴ
            left = column_panel(graph, "left", panel.below)
            right = realigned(graph, "right", left, trailing.columns)
            right = transformed(graph, "right, scaled", right, a, conjugated=True)
            panel.put_back()
            for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(width)):
                add_update(graph, trailing, -1, left.region, right, columns=j, lower=True, urgent=urgent)
    return a
