"""Panels: a few columns of a matrix, broadcast to the ranks whose updates use them.

A panel "along" an axis is a local array with one row for each index that this rank owns on that axis, and
all the panel's columns. For a panel of rows, pass the transposed view. Panels are read-only.

A "stage" is one round of nonblocking transfers; see `Staged` in `runtime/tasks.py`.
"""

import numpy as np

from distpolar.kernels.arrays import Array, Order, conjugate
from distpolar.kernels.updates import Update, staircase
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows, move_rows
from distpolar.runtime.tasks import Staged, together


def column_panel(a: DistMatrix, columns: Array | None = None) -> Staged[Array]:
    """The given columns of `a` (None: all), along `a.rows`. One stage.

    If `a` has a single process column and all its columns are wanted, this is a view of `a.local`.
    """
    return (yield from gather_rows(a.local.T, a.columns, columns, a.T.order)).T


def realign(panel: Array, source: Axis, target: Axis, order: Order = "F") -> Staged[Array]:
    """A panel along `source` as a panel along `target`. One stage, or none if both axes have one team."""
    if source.matches(target):
        return panel
    if source.team is not target.team:
        wanted = None if target.team.size == 1 else target.indices
        return (yield from gather_rows(panel, source, wanted, order))
    moved = np.empty((target.count, panel.shape[1]), panel.dtype, order=order)
    everything = np.arange(source.size)
    move_rows(panel, source, everything, moved, target, everything, order)
    return moved


def spread(a: DistMatrix, target: Axis) -> Staged[Array]:
    """All columns of the narrow matrix `a`, along `target`. At most two stages."""
    panel = yield from column_panel(a)
    return (yield from realign(panel, a.rows, target, a.order))


def replicate(a: DistMatrix) -> Staged[Array]:
    """The whole of a small matrix, on every rank. Two stages."""
    panel = yield from column_panel(a)
    return (yield from gather_rows(panel, a.rows, None, a.order))


def hermitian_columns(a: DistMatrix, columns: Array) -> Staged[Array]:
    """Whole columns, along `a.rows`, of a Hermitian matrix of which the lower triangle is stored."""

    def mirrored_rows() -> Staged[Array]:
        last = int(columns.max(initial=0))
        rows = yield from column_panel(a.T[:last, :], columns)
        return (yield from realign(rows, a.columns[:last], a.rows[:last], a.T.order))

    stored, mirrored = yield from together(column_panel(a, columns), mirrored_rows())
    panel = np.array(stored, order="F")
    above = a.row_indices[: len(mirrored), None] < columns
    np.copyto(panel[: len(mirrored)], conjugate(mirrored), where=above)
    if a.dtype.kind == "c":
        panel.imag[a.row_indices[:, None] == columns] = 0
    return panel


def set_hermitian_columns(a: DistMatrix, columns: Array, along_rows: Array, along_columns: Array) -> None:
    """Overwrite whole columns of a Hermitian matrix, and so its rows, from one panel along each axis."""
    mine = a.rows.owners(columns) == a.rows.team.rank
    a.local[a.rows.positions(columns[mine]), :] = conjugate(along_columns[:, mine]).T
    mine = a.columns.owners(columns) == a.columns.team.rank
    a.local[:, a.columns.positions(columns[mine])] = along_rows[:, mine]


def panel_updates(
    c: DistMatrix,
    alpha: complex,
    left: Array,
    right: Array,
    rows: slice = slice(None),
    columns: slice = slice(None),
    *,
    lower: bool = False,
) -> list[Update]:
    """The local work of `c[rows, columns] += alpha (left rightᵀ)[rows, columns]`.

    `left` is a panel along `c.rows` and `right` one along `c.columns`. With `lower`, only the lower
    triangle of `c` is wanted, and entries just above the diagonal become undefined.
    """
    i, j = c.rows.local(rows), c.columns.local(columns)
    whole = Update(c.local, alpha, left, right).part(i, j)
    if not lower:
        return [whole]
    return [whole.part(*stair) for stair in staircase(c.row_indices[i], c.column_indices[j])]
