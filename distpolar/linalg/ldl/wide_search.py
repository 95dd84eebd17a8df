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
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.pivots import BlockFactors, bounded_pivots, bunch_kaufman, bunch_parlett
from distpolar.linalg.lu.tournament import tournament
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, largest_entry
from distpolar.matrix.gather import gather_along, gather_rows, move_rows
from distpolar.matrix.panels import Panel, realigned, transformed
from distpolar.matrix.redistribute import assign_rows
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph, operation

# Complete pivoting is tried if the winners of the tournament fill less than this part of a panel.
_SMALLEST_USEFUL_SHARE = 1 / 8


class _Pivots(NamedTuple):
    """Accepted pivots, with their columns of L and of L D, and the columns that the panel will overwrite.

    The panels are distributed like the rows of the matrix, which is not yet permuted. `triangle` is L₁₁.
    """

    indices: Array
    d: BlockDiagonal
    triangle: Array
    l: Array  # noqa: E741
    ld: Array
    leading_columns: Array


def _hermitian_columns(a: DistMatrix, columns: Array) -> Array:
    """Whole columns, along `a.rows`, of a Hermitian matrix of which the lower triangle is stored."""
    last = int(columns.max(initial=0))
    panel = gather_rows(a.local.T, a.columns, columns, "C").T

    # Above the diagonal, a column is read from the row that mirrors it.
    rows = gather_rows(a[:, :last].local, a.rows, columns, "C").T
    mirrored = gather_along(rows, a.columns[:last], a.rows[:last])
    above_diagonal = a.row_indices[: len(mirrored), None] < columns
    np.copyto(panel[: len(mirrored)], conjugate(mirrored), where=above_diagonal)
    if a.dtype.kind == "c":
        on_diagonal = a.row_indices[:, None] == columns
        panel.imag[on_diagonal] = 0
    return panel


def _set_hermitian_columns(a: DistMatrix, columns: Array, panel: Array) -> None:
    """Overwrite whole columns of a Hermitian matrix, and so its rows, with a panel along `a.rows`."""
    panel_along_columns = gather_along(panel, a.rows, a.columns)
    is_local_row = a.rows.owners(columns) == a.rows.team.rank
    a.local[a.rows.positions(columns[is_local_row]), :] = conjugate(panel_along_columns[:, is_local_row]).T
    is_local_column = a.columns.owners(columns) == a.columns.team.rank
    a.local[:, a.columns.positions(columns[is_local_column])] = panel[:, is_local_column]


def _global_column_maxima(a: DistMatrix, panel: Array) -> Array:
    return a.grid.everyone.max(column_maxima(panel))


def _largest_columns(a: DistMatrix, count: int) -> Array:
    """The columns with the largest entries, including both that hold the largest entry of a."""
    keep_lower(a)
    maxima = np.zeros(a.shape[0])
    for strip, i, j in a.strips():
        # An entry of the lower triangle belongs to its own column, and to the one that mirrors its row.
        rows = i.ravel()
        columns = j.ravel()
        magnitudes = np.abs(strip)
        maxima[rows] = np.maximum(maxima[rows], magnitudes.max(axis=1))
        maxima[columns] = np.maximum(maxima[columns], magnitudes.max(axis=0))
    maxima = a.grid.everyone.max(maxima)
    ranked = np.argsort(-maxima, kind="stable")
    _, row_of_largest, column_of_largest = largest_entry(a)
    return np.union1d(ranked[:count], [row_of_largest, column_of_largest])


def _tournament_winners(a: DistMatrix, leading: Array) -> Array:
    """The rows that a tournament picks from the `leading` columns, on all ranks."""
    root = a.columns.owner(0)
    winners = np.empty(0, int)
    if a.columns.team.rank == root:
        _, winners = tournament(a.rows.team, leading, a.row_indices)
    return a.columns.team.broadcast_object(winners, root)


def _accepted_pivots(
    a: DistMatrix, leading: Array, others: Array, factor: Callable[[Array], BlockFactors]
) -> _Pivots:
    """The stable pivots that `factor` finds among the `leading` columns and the `others`, given by index."""
    team = a.grid.everyone
    root = a.owner(0, 0)
    width = leading.shape[1]
    others = np.setdiff1d(others, np.arange(width))
    candidates = np.concatenate([np.arange(width), others])
    columns = np.empty((len(leading), len(candidates)), a.dtype, order="F")
    columns[:, :width] = leading
    columns[:, width:] = _hermitian_columns(a, others)

    # One rank factors the candidates' principal submatrix, with the largest columns first.
    by_size = np.argsort(-_global_column_maxima(a, columns), kind="stable")
    factors: Any = None
    if a.columns.team.rank == a.columns.owner(0):
        principal_rows = gather_rows(columns, a.rows, candidates[by_size], "F")
        if team.rank == root:
            factors = factor(principal_rows[:, by_size]).leading(width)
    order, triangle, d = team.broadcast_object(factors, root)
    chosen = by_size[order]
    indices = candidates[chosen]

    # L D = a(:, indices) L₁₁⁻ᴴ. In the pivots' own rows, L is L₁₁.
    ld = columns.T[chosen].T
    trsm(ld, conjugate(triangle).T, lower=False, unit=True)
    multipliers = d.divide_panel(ld.copy(order="F"))
    is_local = a.rows.owners(indices) == a.rows.team.rank
    multipliers[a.rows.positions(indices[is_local])] = triangle[is_local]

    d = bounded_pivots(d, _global_column_maxima(a, multipliers))
    count = d.size
    triangle = triangle[:count, :count]
    return _Pivots(indices[:count], d, triangle, multipliers[:, :count], ld[:, :count], columns[:, :width])


def _choose_pivots(a: DistMatrix, width: int) -> _Pivots:
    """Between 1 and `width` stable pivots of the Hermitian matrix whose lower triangle a holds.

    The winners of a tournament on the leading columns join those as candidates. If that gives few pivots, the
    largest columns join instead, under complete pivoting, which always gives one.
    """
    leading = _hermitian_columns(a, np.arange(width))
    winners = _tournament_winners(a, leading)
    pivots = _accepted_pivots(a, leading, winners, bunch_kaufman)
    if pivots.d.size < _SMALLEST_USEFUL_SHARE * width:
        largest = _largest_columns(a, width)
        complete_pivots = _accepted_pivots(a, leading, largest, partial(bunch_parlett, most=width))
        if complete_pivots.d.size > pivots.d.size:
            pivots = complete_pivots
    if pivots.d.size == 0:
        raise BreakdownError("the LDLᴴ factorization met entries that are not finite")
    return pivots


def _panel_width(a: DistMatrix) -> int:
    """The width with which the next panel ends at a block boundary, to realign panels after delayed pivots.

    If only half a block or less remains, the next block is added. A panel has at least two columns, if the
    matrix does, so that a 2 × 2 pivot fits.
    """
    width = a.columns.blocks()[0].stop
    if 2 * width <= a.block_size:
        width += a.block_size
    return min(a.shape[0], max(2, width))


def _interchange(rest: DistMatrix, pivots: _Pivots) -> tuple[Array, Array]:
    """Permute the pivots to the front, and store their columns of L there.

    Returns the places that have changed, and those from which their rows and columns came.
    """
    count = pivots.d.size

    # The leading indices that are not pivots move to the places that the pivots vacate.
    displaced = np.setdiff1d(np.arange(count), pivots.indices)
    vacated = pivots.indices[pivots.indices >= count]
    targets = np.concatenate([np.arange(count), vacated])
    sources = np.concatenate([pivots.indices, displaced])
    moves = targets != sources
    targets = targets[moves]
    sources = sources[moves]

    displaced_columns = pivots.leading_columns.T[displaced].T
    for panel in (pivots.l, pivots.ld, displaced_columns):
        move_rows(panel, rest.rows, sources, panel, rest.rows, targets, "F")
    if len(vacated):
        _set_hermitian_columns(rest, vacated, displaced_columns)
    front = rest[:, :count]
    front.local[...] = pivots.l[:, front.column_indices]
    return targets, sources


def _add_update(
    graph: TaskGraph, c: DistMatrix, left: Array, right: Array, rows: Axis, *, lower: bool
) -> None:
    """Add the tasks of c −= left rightᴴ, where `left` is a panel along `c.rows` and `right` along `rows`."""
    if not c.shape[0]:
        return
    along_columns = realigned(graph, "pivots", Panel(Region.of(right), rows, c.dtype, "F"), c.columns)
    along_columns = transformed(graph, "pivots, scaled", along_columns, c, conjugated=True)
    for j, urgent in look_ahead_spans(graph, c.columns.blocks()):
        add_update(graph, c, -1, Region.of(left), along_columns, columns=j, lower=lower, urgent=urgent)


def eliminate_by_wide_search(
    graph: TaskGraph, a: DistMatrix, dividend: Dividend, done: int, permutation: Array, *, keeps_factor: bool
) -> BlockDiagonal:
    """Factor one panel from column `done` on, and return its part of D.

    The updates of the trailing matrix and the dividend are left in `graph`, for the next panel to overlap.
    """
    rest = a[done:, done:]
    factored = a[done:, :done]
    chosen = Value[tuple[_Pivots, Dividend, Array]]()

    def search() -> None:
        pivots = _choose_pivots(rest, _panel_width(rest))
        targets, sources = _interchange(rest, pivots)
        permutation[done + targets] = permutation[done + sources]
        if keeps_factor:
            assign_rows(factored, targets, factored, sources)
        remaining = dividend.from_column(done, permutation)
        remaining.move_columns(targets, sources)
        y = remaining.divide_leading_columns(pivots.triangle, pivots.d)
        chosen.value = (pivots, remaining, y)

    with operation("ldl", graph):
        graph.transfer(a.grid.everyone, "wide search", search, writes=[a.region, dividend.h.region, chosen])
        with np.errstate(all="ignore"):
            graph.run()
        pivots, remaining, y = chosen.value

        # trailing −= L (L D)ᴴ and later −= Y Lᴴ
        count = pivots.d.size
        trailing = rest[count:, count:]
        later = remaining.nonzero_rows(count)[:, count:]
        below = rest.rows.local(slice(count, None))
        _add_update(graph, trailing, pivots.l[below], pivots.ld[below], trailing.rows, lower=True)
        _add_update(graph, later, y, pivots.l[below], trailing.rows, lower=False)
    return pivots.d
