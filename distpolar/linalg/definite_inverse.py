"""The inverse of a positive definite matrix, in its lower triangle. It costs n³ flops.

Factoring, inverting the factor and multiplying out are fused into one Gauss–Jordan sweep. Every step then
updates the whole triangle with one panel, so the load stays even from the first to the last.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, assign, conjugate
from distpolar.kernels.blas import trmm, trsm
from distpolar.kernels.flops import count_flops
from distpolar.linalg.cholesky import factor_diagonal
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import (
    FactoredColumn,
    Panel,
    collected,
    column_panel,
    panel_width_of,
    put_back,
    realigned,
    transformed,
)
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph


class _Pivot:
    """A factored diagonal block L Lᴴ, and the two halves of dividing the panels by it.

    Only the block column needs the stability of a solve. The rest multiplies by L⁻¹, which is faster.
    """

    def __init__(self, graph: TaskGraph, factor: Region, dtype: np.dtype, is_needed: bool) -> None:
        self._graph, self._factor = graph, factor
        self._inverse = graph.buffer("inverse", factor.shape if is_needed else (0, 0), dtype)
        graph.task("invert", self._invert_factor, [factor], [self._inverse], urgent=True)

    def _invert_factor(self) -> None:
        factor = self._factor.array
        self._inverse.array[...] = get_lapack_funcs("trtri", dtype=factor.dtype)(factor, lower=True)[0]
        count_flops(len(factor) ** 3 / 3, factor.dtype)

    def _invert_block(self, block: Region, log_pivots: Array) -> None:
        factor = block.array
        log_pivots[:] = np.log(factor.diagonal().real.astype(float))
        factor[...] = get_lapack_funcs("lauum", dtype=factor.dtype)(self._inverse.array, lower=True)[0]
        count_flops(len(factor) ** 3 / 3, factor.dtype)

    def _panel(
        self, role: str, part: DistMatrix, first: Callable[[Array], None], second: Callable[[Array], None]
    ) -> Panel:
        """Apply `first` and then `second` to each tile of `part`, and send out what is between them."""
        graph, triangles = self._graph, [self._factor, self._inverse]
        half = graph.buffer(f"{role}, solved", part.region.shape, part.dtype, part.order)

        def solve(tile: Region, copy: Region) -> None:
            first(tile.array)
            assign(copy.array, tile.array)

        def finish(tile: Region) -> None:
            second(tile.array)

        for rows in part.region.tile_spans(0, in_pairs=True):
            tile, copy = part.region[rows], half[rows]
            flops = tile.size * tile.shape[1]
            graph.task("solve", partial(solve, tile, copy), triangles, [tile, copy], urgent=True, flops=flops)
            graph.task("finish", partial(finish, tile), triangles, [tile], flops=flops)
        return column_panel(graph, role, part, half)

    def below(self, column: DistMatrix) -> Panel:
        """Return column · L⁻ᴴ, and overwrite the column with column · (L Lᴴ)⁻¹."""
        return self._panel(
            "below",
            column,
            lambda tile: trsm(tile, conjugate(self._factor.array).T, lower=False),
            lambda tile: trmm(tile, self._inverse.array, lower=True),
        )

    def beside(self, transposed_row: DistMatrix) -> Panel:
        """Return (L⁻¹ · row)ᵀ, and overwrite the row with −(L Lᴴ)⁻¹ · row."""
        return self._panel(
            "beside",
            transposed_row,
            lambda tile: trmm(tile, self._inverse.array.T, lower=False),
            lambda tile: trmm(tile, -conjugate(self._inverse.array), lower=True),
        )

    def invert(self, block: Region, log_pivots: Array) -> None:
        work = partial(self._invert_block, block, log_pivots)
        self._graph.task("invert", work, [self._inverse], [block], flops=block.size**1.5)


class DefiniteInverse:
    """The task graph that inverts a in place. An iteration builds it once, and calls it in each step."""

    def __init__(self, a: DistMatrix) -> None:
        self._team, self._log_pivots = a.grid.everyone, np.zeros(a.shape[0])
        graph, width = TaskGraph("definite inverse"), panel_width_of(a)
        for graph.panel, k in enumerate(a.columns.blocks(width)):
            swept, coupling, trailing = a[: k.start, : k.start], a[k.stop :, : k.start], a[k.stop :, k.stop :]
            column, row = FactoredColumn(graph, a[k.start :, k]), a.T[: k.start, k]
            collected_row = collected(graph, "collected row", row)

            factor = factor_diagonal(graph, column.diagonal, k.stop, for_row=True)
            pivot = _Pivot(graph, factor, a.dtype, any(column.diagonal.region.shape))
            below, beside = pivot.below(column.below), pivot.beside(collected_row)
            pivot.invert(column.diagonal.region, self._log_pivots[k])
            below_across = realigned(graph, "below, realigned", below, trailing.columns)
            beside_across = realigned(graph, "beside, realigned", beside, swept.rows)
            below_across = transformed(graph, "below, scaled", below_across, a, conjugated=True)
            beside_across = transformed(graph, "beside, scaled", beside_across, a.T, conjugated=True)
            column.put_back()
            put_back(graph, row, collected_row)

            # The next panel is block column k+1 of `trailing` together with block row k+1 of `coupling`.
            left, right = below.region, beside.region
            for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(width)):
                add_update(graph, trailing, -1, left, below_across, columns=j, lower=True, urgent=urgent)
                add_update(graph, coupling, -1, left, right, rows=j, urgent=urgent)
            add_update(graph, swept, 1, beside_across, right, lower=True)
        self._program = graph.program(repeats=True)

    def __call__(self) -> float:
        """Overwrite the lower triangle of a with that of a⁻¹, and return log det a."""
        self._program.run()
        return 2 * float(self._team.sum(self._log_pivots.sum()))


def invert_definite(a: DistMatrix) -> float:
    return DefiniteInverse(a)()
