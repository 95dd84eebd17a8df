"""One LDLᴴ panel whose pivots may come from anywhere in the trailing matrix.

This is the fallback for when the diagonal blocks hold too few stable pivots. It needs the whole trailing
matrix up to date, and all ranks take part, so it has no look-ahead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, column_maxima, conjugate
from distpolar.kernels.blas import trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import BlockFactors, bounded_pivots, bunch_kaufman, bunch_parlett
from distpolar.linalg.lu.tournament import tournament
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, largest_entry
from distpolar.matrix.gather import gather_along, gather_rows, move_rows
from distpolar.matrix.panels import Panel, realigned, transformed
from distpolar.matrix.redistribute import assign_rows
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph, operation


class _Pivots(NamedTuple):
    """Accepted pivots. The panels are distributed like the rows of the matrix, which is not yet permuted."""

    indices: Array
    d: BlockDiagonal
    l: Array  # noqa: E741
    ld: Array
    leading_columns: Array


def _hermitian_columns(a: DistMatrix, columns: Array) -> Array:
    """Whole columns, along `a.rows`, of a Hermitian matrix of which the lower triangle is stored."""
    last = int(columns.max(initial=0))
    panel = gather_rows(a.local.T, a.columns, columns, "C").T
    rows = gather_rows(a[:, :last].local, a.rows, columns, "C").T
    mirrored = gather_along(rows, a.columns[:last], a.rows[:last])
    above = a.row_indices[: len(mirrored), None] < columns
    np.copyto(panel[: len(mirrored)], conjugate(mirrored), where=above)
    if a.dtype.kind == "c":
        panel.imag[a.row_indices[:, None] == columns] = 0
    return panel


def _set_hermitian_columns(a: DistMatrix, columns: Array, panel: Array) -> None:
    """Overwrite whole columns of a Hermitian matrix, and so its rows, with a panel along `a.rows`."""
    mine = a.rows.owners(columns) == a.rows.team.rank
    a.local[a.rows.positions(columns[mine]), :] = conjugate(gather_along(panel, a.rows, a.columns)[:, mine]).T
    mine = a.columns.owners(columns) == a.columns.team.rank
    a.local[:, a.columns.positions(columns[mine])] = panel[:, mine]


def _global_column_maxima(a: DistMatrix, panel: Array) -> Array:
    return a.grid.everyone.max(column_maxima(panel))


def _largest_columns(a: DistMatrix, count: int) -> Array:
    """The columns with the largest entries, including both that hold the largest entry of a."""
    sizes = np.zeros(a.shape[0])
    for strip, i, j in keep_lower(a).strips():
        magnitudes = np.abs(strip)
        sizes[i[:, 0]] = np.maximum(sizes[i[:, 0]], magnitudes.max(axis=1))
        sizes[j[0]] = np.maximum(sizes[j[0]], magnitudes.max(axis=0))
    ranked = np.argsort(-a.grid.everyone.max(sizes), kind="stable")
    return np.union1d(ranked[:count], largest_entry(a)[1:])


def _accepted_pivots(
    a: DistMatrix, leading: Array, more: Array, factor: Callable[[Array], BlockFactors]
) -> _Pivots:
    """The stable pivots that `factor` finds among the `leading` columns and those with the indices `more`."""
    team, width = a.grid.everyone, leading.shape[1]
    more = np.setdiff1d(more, np.arange(width))
    candidates = np.concatenate([np.arange(width), more])
    columns = np.empty((len(leading), len(candidates)), a.dtype, order="F")
    columns[:, :width], columns[:, width:] = leading, _hermitian_columns(a, more)
    order = np.argsort(-_global_column_maxima(a, columns), kind="stable")
    factors: Any = None
    if a.columns.team.rank == a.columns.owner(0):
        block = gather_rows(columns, a.rows, candidates[order], "F")
        if team.rank == a.owner(0, 0):
            factors = factor(block[:, order]).leading(width)
    chosen, triangle, d = team.broadcast_object(factors, a.owner(0, 0))
    chosen = order[chosen]
    ld = columns.T[chosen].T
    trsm(ld, conjugate(triangle).T, lower=False, unit=True)
    multipliers = d.divide_panel(ld.copy(order="F"))
    mine = a.rows.owners(candidates[chosen]) == a.rows.team.rank
    multipliers[a.rows.positions(candidates[chosen][mine])] = triangle[mine]
    d = bounded_pivots(d, _global_column_maxima(a, multipliers))
    kept = slice(len(d.singles))
    return _Pivots(candidates[chosen[kept]], d, multipliers[:, kept], ld[:, kept], columns[:, :width])


def _choose_pivots(a: DistMatrix, width: int) -> _Pivots:
    """Between 1 and `width` stable pivots of the Hermitian matrix whose lower triangle a holds.

    The winners of a tournament on the leading columns join those as candidates. If that gives few pivots, the
    largest columns join instead, under complete pivoting, which always gives one.
    """
    leading, column = _hermitian_columns(a, np.arange(width)), a.columns.owner(0)
    winners: Any = (
        tournament(a.rows.team, leading, a.row_indices)[1] if a.columns.team.rank == column else None
    )
    best = _accepted_pivots(a, leading, a.columns.team.broadcast_object(winners, column), bunch_kaufman)
    if len(best.indices) < width / 8:
        complete = _accepted_pivots(
            a, leading, _largest_columns(a, width), partial(bunch_parlett, most=width)
        )
        best = max(best, complete, key=lambda pivots: len(pivots.indices))
    if not len(best.indices):
        raise BreakdownError("the LDLᴴ factorization met entries that are not finite")
    return best


def _panel_width(a: DistMatrix) -> int:
    """The next panel ends at a block boundary, which realigns the panels after delayed pivots.

    If only half a block or less remains, the next block is added. A panel has at least two columns, if the
    matrix does, so that a 2 × 2 pivot fits.
    """
    width = a.columns.blocks()[0].stop
    return min(a.shape[0], max(2, width if 2 * width > a.block_size else width + a.block_size))


def _interchange(a: DistMatrix, done: int, pivots: _Pivots, permutation: Array) -> None:
    """Permute the pivots to the front of the trailing matrix, and store their columns of L there."""
    rest, count = a[done:, done:], len(pivots.indices)
    displaced = np.setdiff1d(np.arange(count), pivots.indices)
    vacated = pivots.indices[pivots.indices >= count]
    targets = np.concatenate([np.arange(count), vacated])
    sources = np.concatenate([pivots.indices, displaced])
    targets, sources = targets[targets != sources], sources[targets != sources]
    permutation[done + targets] = permutation[done + sources]
    assign_rows(a[done:, :done], targets, a[done:, :done], sources)
    moved = pivots.leading_columns.T[displaced].T
    for panel in (pivots.l, pivots.ld, moved):
        move_rows(panel, rest.rows, sources, panel, rest.rows, targets, "F")
    if len(vacated):
        _set_hermitian_columns(rest, vacated, moved)
    front = rest[:, :count]
    front.local[...] = pivots.l[:, front.column_indices]


def eliminate_by_wide_search(graph: TaskGraph, a: DistMatrix, done: int, permutation: Array) -> BlockDiagonal:
    """Factor one panel from column `done` on, and return its part of D.

    The update of the trailing matrix is left in `graph`, so that the next panel can overlap it.
    """
    rest, found = a[done:, done:], Value[_Pivots]()

    def search() -> None:
        with np.errstate(all="ignore"):
            found.value = _choose_pivots(rest, _panel_width(rest))
        _interchange(a, done, found.value, permutation)

    with operation("ldl", graph):
        graph.transfer(a.grid.everyone, "wide search", search, writes=[a.region, found])
        graph.run()
        pivots, count = found.value, len(found.value.indices)
        trailing, below = rest[count:, count:], rest.rows.local(slice(count, None))
        ld = Panel(Region.of(pivots.ld[below]), trailing.rows, a.dtype, "F")
        right = transformed(
            graph, "ld, scaled", realigned(graph, "ld", ld, trailing.columns), a, conjugated=True
        )
        left = Region.of(pivots.l[below])
        for j, urgent in look_ahead_spans(graph, trailing.columns.blocks()):
            add_update(graph, trailing, -1, left, right, columns=j, lower=True, urgent=urgent)
    return pivots.d
