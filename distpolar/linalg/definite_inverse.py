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

_TileWork = Callable[[Array], None]


class _Pivot:
    """A factored diagonal block L Lᴴ, with the tasks that divide its block column and block row by it.

    Each division has two halves, one for each triangle. Only the first half of the block column needs the
    stability of a solve. The rest multiplies by L⁻¹, which is faster.
    """

    def __init__(self, graph: TaskGraph, factor: Region, dtype: np.dtype, *, needs_inverse: bool) -> None:
        self._graph = graph
        self._factor = factor
        self._inverse = graph.buffer("inverse", factor.shape if needs_inverse else (0, 0), dtype)
        graph.task("invert", self._invert_factor, [factor], [self._inverse], urgent=True)

    def _invert_factor(self) -> None:
        factor = self._factor.array
        trtri = get_lapack_funcs("trtri", dtype=factor.dtype)
        self._inverse.array[...], _ = trtri(factor, lower=True)
        count_flops(len(factor) ** 3 / 3, factor.dtype)

    def _invert_block(self, block: Region, log_pivots: Array) -> None:
        factor = block.array
        log_pivots[:] = np.log(factor.diagonal().real.astype(float))
        lauum = get_lapack_funcs("lauum", dtype=factor.dtype)
        factor[...], _ = lauum(self._inverse.array, lower=True)
        count_flops(len(factor) ** 3 / 3, factor.dtype)

    def _divide(self, role: str, part: DistMatrix, first_half: _TileWork, second_half: _TileWork) -> Panel:
        """Apply both halves of a division to each tile of `part`, and return the panel after the first."""
        graph = self._graph
        triangles = [self._factor, self._inverse]
        halfway = graph.buffer(f"{role}, solved", part.region.shape, part.dtype, part.order)

        def solve(tile: Region, copy: Region) -> None:
            first_half(tile.array)
            assign(copy.array, tile.array)

        def finish(tile: Region) -> None:
            second_half(tile.array)

        for rows in part.region.tile_spans(0, in_pairs=True):
            tile = part.region[rows]
            copy = halfway[rows]
            flops = tile.size * tile.shape[1]
            graph.task("solve", partial(solve, tile, copy), triangles, [tile, copy], urgent=True, flops=flops)
            graph.task("finish", partial(finish, tile), triangles, [tile], flops=flops)
        return column_panel(graph, role, part, halfway)

    def divide_column(self, column: DistMatrix) -> Panel:
        """Return column · L⁻ᴴ, and overwrite the column with column · (L Lᴴ)⁻¹."""
        return self._divide(
            "below",
            column,
            first_half=lambda tile: trsm(tile, conjugate(self._factor.array).T, lower=False),
            second_half=lambda tile: trmm(tile, self._inverse.array, lower=True),
        )

    def divide_row(self, transposed_row: DistMatrix) -> Panel:
        """Return (L⁻¹ · row)ᵀ, and overwrite the row with −(L Lᴴ)⁻¹ · row."""
        return self._divide(
            "beside",
            transposed_row,
            first_half=lambda tile: trmm(tile, self._inverse.array.T, lower=False),
            second_half=lambda tile: trmm(tile, -conjugate(self._inverse.array), lower=True),
        )

    def invert(self, block: Region, log_pivots: Array) -> None:
        """Overwrite the block, which holds L, with (L Lᴴ)⁻¹, and `log_pivots` with log diag(L)."""
        work = partial(self._invert_block, block, log_pivots)
        self._graph.task("invert", work, [self._inverse], [block], flops=block.size**1.5)


def _add_step(graph: TaskGraph, a: DistMatrix, k: slice, width: int, log_pivots: Array) -> None:
    """Add the tasks of the Gauss–Jordan step whose pivot is the diagonal block k."""
    swept = a[: k.start, : k.start]
    coupling = a[k.stop :, : k.start]
    trailing = a[k.stop :, k.stop :]
    column = FactoredColumn(graph, a[k.start :, k])
    row = a.T[: k.start, k]
    collected_row = collected(graph, "collected row", row)

    # a(k, k) = L Lᴴ, below = a(k+1:, k) L⁻ᴴ, and besideᵀ = L⁻¹ a(k, :k)
    factor = factor_diagonal(graph, column.diagonal, k.stop, for_row=True)
    in_row_or_column = column.diagonal.rows.count > 0 or column.diagonal.columns.count > 0
    pivot = _Pivot(graph, factor, a.dtype, needs_inverse=in_row_or_column)
    with graph.together():
        below = pivot.divide_column(column.below)
        beside = pivot.divide_row(collected_row)
    pivot.invert(column.diagonal.region, log_pivots)

    # The updates also need the conjugate of each panel, along the other axis.
    with graph.together():
        below_across = realigned(graph, "below, realigned", below, trailing.columns)
        beside_across = realigned(graph, "beside, realigned", beside, swept.rows)
    below_across = transformed(graph, "below, scaled", below_across, a, conjugated=True)
    beside_across = transformed(graph, "beside, scaled", beside_across, a.T, conjugated=True)
    column.put_back()
    put_back(graph, row, collected_row)

    # trailing −= below belowᴴ, coupling −= below besideᵀ, and swept += conj(beside) besideᵀ
    # The next panel is block column k+1 of `trailing` together with block row k+1 of `coupling`.
    for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(width)):
        add_update(graph, trailing, -1, below.region, below_across, columns=j, lower=True, urgent=urgent)
        add_update(graph, coupling, -1, below.region, beside.region, rows=j, urgent=urgent)
    add_update(graph, swept, 1, beside_across, beside.region, lower=True)


class DefiniteInverse:
    """The task graph that inverts a in place. An iteration builds it once, and calls it in each step."""

    def __init__(self, a: DistMatrix) -> None:
        self._team = a.grid.everyone
        self._log_pivots = np.zeros(a.shape[0])
        graph = TaskGraph("definite inverse")
        width = panel_width_of(a)
        for graph.panel, k in enumerate(a.columns.blocks(width)):
            _add_step(graph, a, k, width, self._log_pivots[k])
        self._program = graph.program(repeats=True)

    def __call__(self) -> float:
        """Overwrite the lower triangle of a with that of a⁻¹, and return log det a."""
        self._program.run()
        return 2 * float(self._team.sum(self._log_pivots.sum()))


def invert_definite(a: DistMatrix) -> float:
    """Overwrite the lower triangle of a with that of a⁻¹, and return log det a."""
    invert = DefiniteInverse(a)
    return invert()
