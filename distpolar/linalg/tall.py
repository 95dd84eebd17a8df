"""Products of tall matrices, of which each rank holds some rows, as in `linalg.row_slices`.

The tall matrices never move. Their small square factors lie on the grid, and pass through all ranks a panel
at a time. `dots`, `joint_dots`, `inner`, `store_inners` and `column_panels` are collective.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, copy_entries, double_of
from distpolar.kernels.blas import gemm
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team

PANEL_WIDTH = 256
# Narrower panels follow a triangle more closely.
_TRIANGLE_PANEL_WIDTH = 96
# A matrix up to this order is one block on one rank, since messages would cost more than its flops.
_LARGEST_SINGLE_BLOCK = 512
# Panels share a sum until they have this many entries. Its latency then no longer counts.
_ENTRIES_PER_SUM = 1 << 18


def panel_spans(count: int, widest: int = PANEL_WIDTH) -> list[slice]:
    """The fewest ranges of nearly equal width that cover `count` columns."""
    panels = math.ceil(count / widest)
    return [slice(count * k // panels, count * (k + 1) // panels) for k in range(panels)]


def joint_dots(team: Team, *pairs: tuple[Array, Array]) -> Array:
    """Re xⱼᴴ yⱼ for each column, with a row for each pair (x, y), from one sum.

    All ranks get the same numbers, so they may branch on them.
    """
    return team.agreed_sum(np.array([np.vecdot(x.T, y.T).real for x, y in pairs], float))


def dots(team: Team, x: Array, y: Array) -> Array:
    """The `joint_dots` of one pair."""
    return joint_dots(team, (x, y))[0]


def inner(team: Team, x: Array, y: Array) -> Array:
    """xᴴ y on all ranks, for a y that is no wider than a panel."""
    result = np.empty((x.shape[1], y.shape[1]), x.dtype, "F")
    gemm(1, x.T, y, 0, result, conjugate_a=True)
    return team.sum_in_place(result)


def small_zeros(grid: Grid, order: int, dtype: np.dtype) -> DistMatrix:
    """A square matrix of zeros in double precision, for `store_inners`."""
    block_size = max(order, 1) if order <= _LARGEST_SINGLE_BLOCK else None
    return DistMatrix.zeros((order, order), grid, double_of(dtype), block_size)


def store(out: DistMatrix, panel: Array) -> None:
    """out ← panel, where all ranks hold the panel. Each keeps its own entries."""
    local_rows = np.arange(out.rows.count)
    local_columns = np.arange(out.columns.count)
    copy_entries(out.local, (local_rows, local_columns), panel, (out.row_indices, out.column_indices))


class Inner(NamedTuple):
    """The product xᴴ y, and the matrix `out` for it. With `lower`, only its lower triangle is needed."""

    out: DistMatrix
    x: Array
    y: Array
    lower: bool = False

    @property
    def entries(self) -> int:
        return self.x.shape[1] * self.y.shape[1]

    def panels(self) -> Iterator["Inner"]:
        """Yield the products for each panel of `out` in turn."""
        widest = _TRIANGLE_PANEL_WIDTH if self.lower else PANEL_WIDTH
        for span in panel_spans(self.y.shape[1], widest):
            first_row = span.start if self.lower else 0
            yield Inner(self.out[first_row:, span], self.x[:, first_row:], self.y[:, span])


def _store_by_one_sum(team: Team, panels: list[Inner]) -> None:
    """Compute these products side by side in one buffer, sum that, and store them."""
    ends = np.cumsum([panel.entries for panel in panels])
    buffer = np.empty(ends[-1], panels[0].x.dtype)
    results = []
    for panel, part in zip(panels, np.split(buffer, ends[:-1]), strict=True):
        result = part.reshape(panel.out.shape, order="F")
        gemm(1, panel.x.T, panel.y, 0, result, conjugate_a=True)
        results.append(result)
    team.sum_in_place(buffer)
    for panel, result in zip(panels, results, strict=True):
        store(panel.out, result)


def store_inners(team: Team, *products: Inner) -> None:
    """Store each product in its `out`, with few sums. All operands must have one dtype."""
    batch: list[Inner] = []
    for product in products:
        for panel in product.panels():
            batch.append(panel)
            if sum(waiting.entries for waiting in batch) >= _ENTRIES_PER_SUM:
                _store_by_one_sum(team, batch)
                batch = []
    if batch:
        _store_by_one_sum(team, batch)


def column_panels(c: DistMatrix) -> Iterator[tuple[slice, Array]]:
    """Yield the columns and the entries of each panel of c in turn, on all ranks."""
    for span in panel_spans(c.shape[1]):
        yield span, c[:, span].to_numpy()
