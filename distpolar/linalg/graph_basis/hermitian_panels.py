"""Panels of any columns of a Hermitian matrix that is kept in its lower triangle.

On a square grid, a rank's rows are the columns of its mirror image across the grid's diagonal. One exchange
with that rank then turns a panel from one direction to the other.
"""

import numpy as np

from distpolar.kernels.arrays import Array, conjugate, copy_rows
from distpolar.linalg.graph_basis.swap_rounds import owned, summed_rows
from distpolar.matrix.distmatrix import DistMatrix


def _swap_with_mirror(a: DistMatrix, panel: Array, shape: tuple[int, int]) -> Array:
    """Send a column-major panel to this rank's mirror image, and return that rank's, which has this shape."""
    row, column = a.grid.position
    if row == column:
        return panel
    mirror = int(a.grid.ranks[column, row])
    received = np.empty(shape, panel.dtype, "F")
    a.grid.everyone.exchange(outgoing={mirror: panel}, incoming={mirror: received})
    return received


def _adjoint_of_rows(a: DistMatrix, indices: Array) -> tuple[Array, Array]:
    """The places in `indices` of this rank's rows, and the adjoint of their part left of the diagonal."""
    places, local_rows = owned(a.rows, indices)
    stops = np.searchsorted(a.column_indices, indices[places])
    adjoint = np.zeros((a.columns.count, len(places)), a.dtype, "F")
    for column, row, stop in zip(adjoint.T, local_rows, stops, strict=True):
        column[:stop] = conjugate(a.local[row, :stop])
    return places, adjoint


def _above_diagonal(a: DistMatrix, indices: Array) -> Array:
    """This rank's term of a sum over its process row, which gives these columns of a above the diagonal."""
    row_places, adjoint = _adjoint_of_rows(a, indices)
    panel = np.zeros((a.rows.count, len(indices)), a.dtype, "F")
    if a.rows.is_cut_like(a.columns):
        column_places, _ = owned(a.columns, indices)
        panel[:, column_places] = _swap_with_mirror(a, adjoint, (a.rows.count, len(column_places)))
        return panel

    # The process column collects all rows, and each of its ranks keeps the entries that mirror its own rows.
    collected = np.zeros((a.columns.count, len(indices)), a.dtype, "F")
    collected[:, row_places] = adjoint
    a.rows.team.sum_in_place(collected)
    local_rows, local_columns = owned(a.columns, a.row_indices)
    copy_rows(panel, local_rows, collected, local_columns)
    return panel


def whole_columns(a: DistMatrix, indices: Array) -> Array:
    """These columns of a, along its rows, on all ranks of a process row."""
    panel = _above_diagonal(a, indices)
    places, local_columns = owned(a.columns, indices)
    firsts = np.searchsorted(a.row_indices, indices[places])
    for place, column, first in zip(places, local_columns, firsts, strict=True):
        panel[first:, place] = a.local[first:, column]
    return a.columns.team.sum_in_place(panel)


def along_columns(a: DistMatrix, panel: Array) -> Array:
    """The same panel along the columns of a, if all ranks of a process row hold it along the rows."""
    if a.rows.is_cut_like(a.columns):
        return _swap_with_mirror(a, np.asfortranarray(panel), (a.columns.count, panel.shape[1]))
    return summed_rows(panel, a.rows, a.column_indices, "F")
