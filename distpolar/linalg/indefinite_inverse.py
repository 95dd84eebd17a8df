"""The inverse of a Hermitian matrix, definite or not, in one Gauss–Jordan sweep. It costs n³ flops.

A step takes a set P of pivots, with a(P, P) = L D Lᴴ in pivot order and D = V Λ Vᴴ. Let C be the columns
a(:, P), with −I in the rows P. The step sets the rows and columns P of a to zero, and then

    a ← a − U sign(Λ) Uᴴ,  where U = C L⁻ᴴ V |Λ|^(−1/2).

Once every index has been a pivot, a holds −a⁻¹. No row or column has moved, whatever the order of the pivots.

Step k seeks its pivots in the diagonal block k. It accepts the leading ones whose multipliers are bounded, as
the LDLᴴ factorization does, and delays the others. So the graph of these steps is the same for every matrix.
A last step takes all delayed indices, and factors their Schur complement with pivoting across the grid.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows
from distpolar.kernels.blas import trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.ldl.pivots import bounded_pivots, bunch_kaufman
from distpolar.linalg.product import multiply
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import FactoredColumn, Panel, broadcast_panel, panel_width_of, realigned
from distpolar.matrix.redistribute import adjoint, copy_into, selected_rows
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph

# A panel travels with two more rows: the place of each pivot in its block, and its entry of Λ.
_OUTCOME_ROWS = 2


class _Candidates(NamedTuple):
    """block[order][:, order] = L V Λ Vᴴ Lᴴ, with L in `triangle`, Λ in `values` and V in `vectors`."""

    order: Array
    triangle: Array
    values: Array
    vectors: BlockDiagonal


class _Step:
    """The tasks of block k.

    `pivots` is a column with the entries of Λ, each at the index of its pivot. An index that was delayed has
    a zero there.
    """

    def __init__(self, graph: TaskGraph, a: DistMatrix, k: slice, pivots: Region) -> None:
        self._graph = graph
        self._a = a
        self._k = k
        self._pivots = pivots
        self._width = k.stop - k.start
        self._rows_k = a.rows.local(k)

        # The block column goes to one process column. Its part above the diagonal is stored as a block row.
        column = FactoredColumn(graph, a[k.start :, k])
        self._diagonal = column.diagonal
        self._below = column.below
        above = graph.buffer("above", (self._rows_k.start, column.below.columns.count), a.dtype)
        self._conjugate_above = DistMatrix(a.grid, a.rows[: k.start], column.below.columns, above)

        self._panel = graph.buffer("left", (a.rows.count + _OUTCOME_ROWS, self._width), a.dtype)
        self._u = self._panel[:-_OUTCOME_ROWS]
        self._outcome = self._panel[-_OUTCOME_ROWS:]
        self._candidates = Value[_Candidates]()
        self._largest_multipliers = Value[Array]()

    def _factor(self) -> None:
        """Factor the diagonal block, on the rank that has it."""
        order, triangle, d = bunch_kaufman(self._diagonal.local)
        self._candidates.value = _Candidates(order, triangle, *d.eigh())

    def _broadcast_candidates(self) -> None:
        """Send the factors down the process column."""
        root = self._diagonal.rows.owner(0)
        self._candidates.value = self._a.rows.team.broadcast_object(self._candidates.value, root)

    def _solve(self) -> None:
        """Form U as if all candidates were pivots, and find the largest multiplier of each."""
        order, triangle, values, vectors = self._candidates.value
        u = self._u.array
        above = u[: self._rows_k.start]
        below = u[self._rows_k.stop :]

        # C, with its columns in pivot order
        places = np.arange(self._width)
        copy_rows(above.T, places, conjugate(self._conjugate_above.local).T, order)
        u[self._rows_k] = np.where(self._a.rows[self._k].indices[:, None] == order, -1, 0)
        copy_rows(below.T, places, self._below.local.T, order)

        # U = C L⁻ᴴ V |Λ|^(−1/2)
        inverse_roots = np.abs(values) ** -0.5
        trsm(u, conjugate(triangle).T, lower=False, unit=True)
        vectors.scaled(inverse_roots).multiply_panel(u)

        # The multipliers are U |Λ|^(−1/2) in the rows that are not swept yet. A zero pivot gives NaN.
        is_delayed = self._pivots.array[self._conjugate_above.row_indices, 0] == 0
        largest_entries = np.maximum(column_maxima(above[is_delayed]), column_maxima(below))
        self._largest_multipliers.value = np.maximum(largest_entries * inverse_roots, column_maxima(triangle))

    def _accept(self) -> None:
        """Accept the leading pivots whose multipliers are bounded on all ranks, and delay the others."""
        order, triangle, values, vectors = self._candidates.value
        largest_multipliers = self._a.rows.team.max(self._largest_multipliers.value)
        vectors = bounded_pivots(vectors, largest_multipliers)
        count = vectors.size
        values = values[:count]

        # A delayed row of block k is no row of −I. There, U = L V sign(Λ) |Λ|^(1/2).
        places = np.argsort(order)[self._a.rows[self._k].indices]
        is_delayed = places >= count
        if is_delayed.any():
            root_of_d = vectors.scaled(np.sign(values) * np.abs(values) ** 0.5)
            rows_k = self._u.array[self._rows_k]
            rows_k[is_delayed, :count] = root_of_d.multiply_panel(triangle[places[is_delayed], :count])

        outcome = self._outcome.array
        outcome[0] = order
        outcome[1, :count] = values
        outcome[1, count:] = 0
        # The step lives as long as its graph, and would keep the factors for as long.
        self._candidates.value = None  # type: ignore[assignment]

    def _accepted(self) -> tuple[Array, Array]:
        """The places of the accepted pivots in block k, and their entries of Λ."""
        order, values = self._outcome.array.real
        count = np.count_nonzero(values)
        return order[:count].astype(int), values[:count]

    def _pivot_count(self) -> int:
        return int(np.count_nonzero(self._outcome.array[1]))

    def _clear(self, column: DistMatrix, row: DistMatrix) -> None:
        """Record the accepted pivots, and set their part of the block `column` and block `row` to zero."""
        places, values = self._accepted()
        pivots = self._pivots.array[self._k, 0]
        pivots[:] = 0
        pivots[places] = values
        column.local[:, pivots[column.column_indices] != 0] = 0
        # Most rows are cleared, which is faster for all at once.
        is_delayed = pivots[row.row_indices] == 0
        delayed_rows = row.local[is_delayed]
        row.local[...] = 0
        row.local[is_delayed] = delayed_rows

    def _apply_signs(self, u: Region, right: Region) -> None:
        """right = conj(U) sign(Λ), so that the update is U rightᵀ."""
        _, values = self._accepted()
        accepted = slice(len(values))
        np.multiply(conjugate(u.array[:, accepted]), np.sign(values), out=right.array[:, accepted])

    def _add_pivot_search(self) -> None:
        """Add the tasks with which the process column of block k finds the pivots and forms U."""
        graph = self._graph
        team = self._a.rows.team
        if self._diagonal.region.size:
            block = self._diagonal.region
            graph.task("factor", self._factor, [block], [self._candidates], urgent=True, flops=self._width**3)
        if team.size > 1:
            graph.transfer(team, "diagonal", self._broadcast_candidates, writes=[self._candidates])
        column = [self._conjugate_above.region, self._below.region]
        graph.task(
            "solve",
            self._solve,
            reads=[self._candidates, *column, self._pivots[: self._k.start]],
            writes=[self._panel, self._largest_multipliers],
            urgent=True,
            flops=self._u.size * self._width,
        )
        graph.transfer(
            team,
            "pivot test",
            self._accept,
            reads=[self._largest_multipliers],
            writes=[self._panel, self._candidates],
            flops=0,
        )

    def _add_update(self, later_blocks: list[slice]) -> None:
        """Add the tasks of a ← a − U sign(Λ) Uᴴ."""
        graph = self._graph
        a = self._a
        k = self._k
        column = a[k.start :, k]
        row = a[k, : k.stop]
        cleared = [column.region, row.region, self._pivots[k]]
        graph.task("clear", partial(self._clear, column, row), [self._outcome], cleared, urgent=True)

        u_across = realigned(graph, "right", Panel(self._u, a.rows, a.dtype, "F"), a.columns)
        right = graph.buffer("right, scaled", u_across.shape, a.dtype)
        apply_signs = partial(self._apply_signs, u_across, right)
        graph.task("scale", apply_signs, [u_across, self._outcome], [right], urgent=True)

        # The next panel is the next block column together with the next block row.
        update = partial(add_update, graph, a, -1, self._u, right, width=self._pivot_count)
        swept = slice(k.stop)
        for j, urgent in look_ahead_spans(graph, later_blocks):
            update(slice(j.start, None), j, lower=True, urgent=urgent)
            update(j, swept, urgent=urgent)
        update(swept, swept, lower=True)

    def add_tasks(self, later_blocks: list[slice]) -> None:
        """Add the tasks that find the pivots, send U to all ranks, and update with it."""
        graph = self._graph
        a = self._a
        above = self._conjugate_above
        transposed_row = a.T[: self._k.start, self._k]
        if above.region.size or transposed_row.region.size:
            transpose = partial(copy_into, above, transposed_row)
            graph.transfer(a.grid.everyone, "transpose", transpose, [transposed_row.region], [above.region])
        if above.columns.count:
            self._add_pivot_search()
        broadcast_panel(graph, a.columns.team, above.columns.owner(0), self._panel)
        self._add_update(later_blocks)


def _whole_columns(a: DistMatrix, indices: Array) -> DistMatrix:
    """These columns of the Hermitian matrix whose lower triangle a holds, as a new matrix."""
    columns = adjoint(selected_rows(a, indices))
    lower_part = selected_rows(a.T, indices).T
    for (strip, i, j), (stored, _, _) in zip(columns.strips(), lower_part.strips(), strict=True):
        np.copyto(strip, stored, where=i >= indices[j])
    return columns


def _sweep_delayed(a: DistMatrix, delayed: Array) -> Array:
    """Take the `delayed` indices as pivots, and return their Λ. If that has a zero, a stays as it is."""
    u = _whole_columns(a, delayed)
    factors = factor_ldl(selected_rows(u, delayed))
    values, vectors = factors.d.eigh()
    if not values.all():
        return values

    # C has −I in the delayed rows.
    in_delayed_row = np.isin(a.row_indices, delayed)
    u.local[in_delayed_row] = np.where(
        a.row_indices[in_delayed_row, None] == delayed[u.column_indices], -1, 0
    )
    a.local[in_delayed_row] = 0
    a.local[:, np.isin(a.column_indices, delayed)] = 0

    # U = C L⁻ᴴ V |Λ|^(−1/2), and a ← a − U sign(Λ) Uᴴ
    factors.divide_by_factor(u)
    vectors.scaled(np.abs(values) ** -0.5).multiply(u)
    multiply(u, u, adjoint_b=True, weights=np.sign(values), alpha=-1, beta=1, out=a, lower=True)
    return values


class IndefiniteInverse:
    """The task graph that sweeps a in place. An iteration builds it once, and calls it in each step."""

    def __init__(self, a: DistMatrix) -> None:
        self._a = a
        self._pivots = np.zeros((a.shape[0], 1))
        pivots = Region.of(self._pivots)
        graph = TaskGraph("indefinite inverse")
        blocks = a.columns.blocks(panel_width_of(a))
        for graph.panel, k in enumerate(blocks):
            _Step(graph, a, k, pivots).add_tasks(blocks[graph.panel + 1 :])
        self._program = graph.program(repeats=True)

    def __call__(self) -> Array:
        """Overwrite the lower triangle of a with that of −a⁻¹, and return the entries of Λ.

        They have the inertia and the determinant of a. If one of them is zero, a is left undefined.
        """
        with np.errstate(all="ignore"):
            self._program.run()
            pivots = self._pivots[:, 0].copy()
            delayed = np.flatnonzero(pivots == 0)
            if len(delayed):
                pivots[delayed] = _sweep_delayed(self._a, delayed)
        return pivots
