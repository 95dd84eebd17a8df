"""Products of tall matrices, of which each rank holds some rows, as in `linalg.row_slices`.

The tall matrices never move. Their small square factors lie on the grid, and pass through all ranks a panel
at a time. `dots`, `inner`, `store_inner` and `column_panels` are collective.
"""

import math
from collections.abc import Iterator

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
_LARGEST_SINGLE_BLOCK = 256


def panel_spans(count: int, widest: int = PANEL_WIDTH) -> list[slice]:
    """The fewest ranges of nearly equal width that cover `count` columns."""
    panels = math.ceil(count / widest)
    return [slice(count * k // panels, count * (k + 1) // panels) for k in range(panels)]


def dots(team: Team, x: Array, y: Array) -> Array:
    """Re xⱼᴴ yⱼ for each column. All ranks get the same numbers, so they may branch on them."""
    return team.agreed_sum(np.vecdot(x.T, y.T).real.astype(float))


def inner(team: Team, x: Array, y: Array) -> Array:
    """xᴴ y on all ranks, for a y that is no wider than a panel."""
    result = np.empty((x.shape[1], y.shape[1]), x.dtype, "F")
    gemm(1, x.T, y, 0, result, conjugate_a=True)
    return team.sum_in_place(result)


def small_zeros(grid: Grid, order: int, dtype: np.dtype) -> DistMatrix:
    """A square matrix of zeros in double precision, for `store_inner`."""
    block_size = max(order, 1) if order <= _LARGEST_SINGLE_BLOCK else None
    return DistMatrix.zeros((order, order), grid, double_of(dtype), block_size)


def store(out: DistMatrix, panel: Array) -> None:
    """out ← panel, where all ranks hold the panel. Each keeps its own entries."""
    local_rows = np.arange(out.rows.count)
    local_columns = np.arange(out.columns.count)
    copy_entries(out.local, (local_rows, local_columns), panel, (out.row_indices, out.column_indices))


def store_inner(out: DistMatrix, x: Array, y: Array, *, lower: bool = False) -> DistMatrix:
    """out ← xᴴ y. With `lower`, the entries above the diagonal are scratch."""
    widest = _TRIANGLE_PANEL_WIDTH if lower else PANEL_WIDTH
    for span in panel_spans(y.shape[1], widest):
        first_row = span.start if lower else 0
        store(out[first_row:, span], inner(out.grid.everyone, x[:, first_row:], y[:, span]))
    return out


def column_panels(c: DistMatrix) -> Iterator[tuple[slice, Array]]:
    """Yield the columns and the entries of each panel of c in turn, on all ranks."""
    for span in panel_spans(c.shape[1]):
        yield span, c[:, span].to_numpy()
