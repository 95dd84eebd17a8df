"""One step of the sweep in `indefinite_inverse`, which has the formulas, with pivots from a diagonal block.

Step k seeks its pivots among its candidates: block k, and a few columns that step k − 1 has delayed and sent
along with its panel. It accepts the leading pivots whose multipliers are bounded, as the LDLᴴ factorization
does, and delays the others. So the tasks are the same for every matrix.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows
from distpolar.kernels.blas import gemm, trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import LARGEST_MULTIPLIER, bounded_pivots, bunch_kaufman
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import FactoredColumn, Panel, broadcast_panel, realigned
from distpolar.matrix.redistribute import copy_into
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph

# A panel has room for this many delayed columns. On dense matrices, a step seldom delays more.
_MOST_CARRIED = 16
# Rejecting a pivot delays all after it. Where a panel could not carry those, multipliers may reach this size.
_LARGEST_EARLY_MULTIPLIER = 32.0
# A panel travels with two more rows: the index of each of its columns, and that column's entry of Λ.
_OUTCOME_ROWS = 2
# The index of a panel's column that is not in use.
_UNUSED = -1


class _Candidates(NamedTuple):
    """a[indices][:, indices] = L V Λ Vᴴ Lᴴ, with L in `triangle`, Λ in `values` and V in `vectors`."""

    indices: Array
    triangle: Array
    values: Array
    vectors: BlockDiagonal


class _Outcome(NamedTuple):
    """The indices of a step's `pivots`, their `signs`, and the indices of the `carried` columns."""

    pivots: Array
    signs: Array
    carried: Array


def _principal_columns(lower: Array, rows: Array, columns: Array) -> Array:
    """These rows and columns of a Hermitian matrix, which is given by its lower triangle."""
    i = rows[:, None]
    return np.where(i >= columns, lower[i, columns], conjugate(lower[columns, i]))


class SweepStep:
    """The tasks of block k. Its panel is along the rows of a, and holds U and then the carried columns.

    The carried columns spare the next step the wait for this one's whole update, which forms them in a too.
    `pivots` is a column with the entries of Λ at the indices that are swept, and zeros at the others.
    """

    def __init__(
        self, graph: TaskGraph, a: DistMatrix, k: slice, pivots: Region, previous: "SweepStep | None"
    ) -> None:
        self._graph = graph
        self._a = a
        self._k = k
        self._pivots = pivots
        self._previous = previous
        self._width = k.stop - k.start
        self._rows_k = a.rows.local(k)

        # The block column goes to one process column. Its part above the diagonal is stored as a block row.
        column = FactoredColumn(graph, a[k.start :, k])
        self._diagonal = column.diagonal
        self._below = column.below
        above = graph.buffer("above", (self._rows_k.start, column.below.columns.count), a.dtype)
        self._above = DistMatrix(a.grid, a.rows[: k.start], column.below.columns, above)

        most_candidates = self._width + min(k.start, _MOST_CARRIED)
        self._message = graph.buffer(
            "left", (a.rows.count + _OUTCOME_ROWS, most_candidates), a.dtype, alive=2
        )
        self._panel = self._message[:-_OUTCOME_ROWS]
        self._outcome = Value[_Outcome]()
        # The indices of the candidates, and the lower triangle of their principal submatrix on one rank.
        self._principal = Value[tuple[Array, Array]]()
        self._candidates = Value[_Candidates]()
        self._largest_multipliers = Value[Array]()

    def _inherited(self) -> tuple[Array, Array]:
        """The indices of the columns that the previous step has carried, and this rank's rows of them."""
        if self._previous is None:
            return np.arange(0), self._panel.array[:, :0]
        pivots, _, carried = self._previous._outcome.value
        return carried, self._previous._panel.array[:, len(pivots) : len(pivots) + len(carried)]

    def _own_rows(self, indices: Array) -> tuple[Array, Array]:
        """The places in `indices` of the rows that this rank holds, and their local positions."""
        rows = self._a.rows
        places = np.flatnonzero(rows.owners(indices) == rows.team.rank)
        return places, rows.positions(indices[places])

    def _transpose_row(self) -> None:
        """Form the block column above the diagonal, as the adjoint of the block row."""
        above = copy_into(self._above, self._a.T[: self._k.start, self._k]).local
        if above.dtype.kind == "c":
            np.conjugate(above, out=above)

    def _assemble_principal(self) -> None:
        """Join the diagonal block and the candidates' rows of the inherited columns."""
        carried, columns = self._inherited()
        # Delayed columns come last: they failed before, and must not hold up the others.
        indices = np.concatenate([np.arange(self._k.start, self._k.stop), carried])
        principal = self._diagonal.local
        if len(carried):
            border = np.zeros((len(indices), len(carried)), columns.dtype)
            places, positions = self._own_rows(indices)
            border[places] = columns[positions]
            self._a.rows.team.sum_in_place(border)
            if principal.size:
                principal = np.empty((len(indices), len(indices)), columns.dtype, "F")
                principal[: self._width, : self._width] = self._diagonal.local
                principal[self._width :] = conjugate(border).T
        self._principal.value = (indices, principal)

    def _factor(self) -> None:
        """Factor the principal submatrix, on the rank that has it."""
        indices, principal = self._principal.value
        order, triangle, d = bunch_kaufman(principal)
        self._candidates.value = _Candidates(indices[order], triangle, *d.eigh())

    def _broadcast_candidates(self) -> None:
        """Send the factors down the process column."""
        team = self._a.rows.team
        root = self._diagonal.rows.owner(0)
        candidates: Any = self._candidates.value if team.rank == root else None
        self._candidates.value = team.broadcast_object(candidates, root)

    def _copy_columns(self, target: Array, indices: Array) -> None:
        """Copy some of the candidates' columns into `target`. Their rows in block k are left undefined."""
        in_block = np.flatnonzero(indices >= self._k.start)
        in_source = indices[in_block] - self._k.start
        copy_rows(target[: self._rows_k.start].T, in_block, self._above.local.T, in_source)
        copy_rows(target[self._rows_k.stop :].T, in_block, self._below.local.T, in_source)
        carried, columns = self._inherited()
        in_target, in_source = np.nonzero(indices[:, None] == carried)
        copy_rows(target.T, in_target, columns.T, in_source)

    def _solve(self) -> None:
        """Form U as if all candidates were pivots, and find the largest multiplier of each."""
        indices, triangle, values, vectors = self._candidates.value
        u = self._panel.array[:, : len(indices)]
        self._copy_columns(u, indices)
        places, positions = self._own_rows(indices)
        u[positions] = 0
        u[positions, places] = -1

        # U = C L⁻ᴴ V |Λ|^(−1/2)
        inverse_roots = np.abs(values) ** -0.5
        trsm(u, conjugate(triangle).T, lower=False, unit=True)
        vectors.scaled(inverse_roots).multiply_panel(u)

        # The multipliers are U |Λ|^(−1/2), in the rows that are neither swept nor candidates.
        is_waiting = self._pivots.array[self._a.row_indices[: self._rows_k.stop], 0] == 0
        is_waiting[positions] = False
        largest_above = column_maxima(u[np.flatnonzero(is_waiting)])
        largest_below = column_maxima(u[self._rows_k.stop :])
        # A zero pivot gives NaN.
        largest = np.maximum(largest_above, largest_below) * inverse_roots
        self._largest_multipliers.value = np.maximum(largest, column_maxima(triangle))

    def _delay(self, count: int) -> Array:
        """Delay the candidates after the first `count`, and return the indices of those that are carried."""
        indices, triangle, values, vectors = self._candidates.value
        team = self._a.rows.team
        root = self._diagonal.rows.owner(0)
        delayed = indices[count:]
        carried = delayed[:_MOST_CARRIED]
        u = self._panel.array[:, :count]
        columns = self._panel.array[:, count : count + len(carried)]
        places, positions = self._own_rows(delayed)

        # A delayed row is no row of −I. There, U = L V |Λ|^(1/2) sign(Λ).
        signs = np.sign(values[:count])
        root_of_d = vectors.leading(count).scaled(np.abs(values[:count]) ** 0.5)
        signed_rows = root_of_d.multiply_panel(triangle[count:, :count].copy())
        u[positions] = signed_rows[places] * signs

        # columns = a(:, carried), with zeros in the rows of the pivots
        corner = np.empty((len(delayed), len(carried)), u.dtype)
        if team.rank == root:
            all_indices, principal = self._principal.value
            _, in_principal = np.nonzero(delayed[:, None] == all_indices)
            corner[...] = _principal_columns(principal, in_principal, in_principal[: len(carried)])
        team.broadcast(corner, root)
        self._copy_columns(columns, carried)
        _, pivot_positions = self._own_rows(indices[:count])
        columns[pivot_positions] = 0
        columns[positions] = corner[places]

        # columns −= U sign(Λ) U(carried, :)ᴴ
        gemm(-1, u, conjugate(signed_rows[: len(carried)]).T, 1, columns)
        return carried

    def _accept(self) -> None:
        """Accept the leading pivots whose multipliers are bounded on all ranks, and delay the others."""
        indices, _, values, vectors = self._candidates.value
        largest_multipliers = self._a.rows.team.max(self._largest_multipliers.value)
        bounds = np.full(len(indices), LARGEST_MULTIPLIER)
        bounds[:-_MOST_CARRIED] = _LARGEST_EARLY_MULTIPLIER
        count = bounded_pivots(vectors, largest_multipliers / bounds, bound=1).size
        used = count
        if count < len(indices):
            used += len(self._delay(count))
        index_row, value_row = self._message.array[-_OUTCOME_ROWS:]
        index_row[:used] = indices[:used]
        index_row[used:] = _UNUSED
        value_row[:count] = values[:count]
        value_row[count:] = 0
        # The step lives as long as its graph, and would keep these arrays for as long.
        del self._principal.value
        del self._candidates.value

    def _read_outcome(self) -> None:
        """Take the outcome from the panel's last rows, and record the pivots."""
        index_row, value_row = self._message.array[-_OUTCOME_ROWS:].real
        indices = index_row[index_row != _UNUSED].astype(int)
        count = np.count_nonzero(value_row)
        self._pivots.array[indices[:count], 0] = value_row[:count]
        self._outcome.value = _Outcome(indices[:count], np.sign(value_row[:count]), indices[count:])

    def _pivot_count(self) -> int:
        return len(self._outcome.value.pivots)

    def _apply_signs(self, u: Region, right: Region) -> None:
        """right = conj(U) sign(Λ), so that the update is U rightᵀ."""
        signs = self._outcome.value.signs
        accepted = slice(len(signs))
        np.multiply(conjugate(u.array[:, accepted]), signs, out=right.array[:, accepted])

    def _clear(self, rows: slice) -> None:
        """Set the rows and columns of the pivots to zero, within these rows of a and up to block k."""
        is_pivot = np.zeros(self._a.shape[0], bool)
        is_pivot[self._outcome.value.pivots] = True
        part = self._a[rows, : self._k.stop]
        part.local[:, is_pivot[part.column_indices]] = 0
        part.local[is_pivot[rows][part.row_indices]] = 0

    def _add_pivot_search(self) -> None:
        """Add the tasks with which the process column of block k finds the pivots and fills the panel."""
        graph = self._graph
        team = self._a.rows.team
        inherited: list[Region] = []
        if self._previous is not None:
            inherited = [self._previous._outcome, self._previous._panel]
        block = self._diagonal.region
        graph.transfer(team, "principal", self._assemble_principal, [block, *inherited], [self._principal])
        if block.size:
            sources = [block, self._principal]
            graph.task("factor", self._factor, sources, [self._candidates], urgent=True, flops=self._width**3)
        if team.size > 1:
            graph.transfer(team, "diagonal", self._broadcast_candidates, writes=[self._candidates])

        columns = [self._above.region, self._below.region, *inherited]
        graph.task(
            "solve",
            self._solve,
            reads=[self._candidates, *columns, self._pivots],
            writes=[self._message, self._largest_multipliers],
            urgent=True,
            flops=self._panel.size * self._width,
        )
        graph.transfer(
            team,
            "pivot test",
            self._accept,
            reads=[self._largest_multipliers, block, *columns],
            writes=[self._message, self._candidates, self._principal],
            flops=0,
        )

    def _add_update(self, later_blocks: list[slice]) -> None:
        """Add the tasks of a ← a − U sign(Λ) Uᴴ."""
        graph = self._graph
        a = self._a
        u_across = realigned(graph, "right", Panel(self._panel, a.rows, a.dtype, "F", a.grid), a.columns)
        right = graph.buffer("right, scaled", u_across.shape, a.dtype)
        apply_signs = partial(self._apply_signs, u_across, right)
        graph.task("scale", apply_signs, [u_across, self._outcome], [right], urgent=True)
        update = partial(add_update, graph, a, -1, self._panel, right, width=self._pivot_count)
        swept = slice(self._k.stop)

        def clear(rows: slice, *, urgent: bool) -> None:
            part = a[rows, swept].region
            graph.task("clear", partial(self._clear, rows), [self._outcome], [part], urgent=urgent, flops=0)

        # The next panel is the next block column together with the next block row.
        for j, urgent in look_ahead_spans(graph, later_blocks):
            update(slice(j.start, None), j, lower=True, urgent=urgent)
            clear(j, urgent=urgent)
            update(j, swept, urgent=urgent)
        clear(swept, urgent=False)
        update(swept, swept, lower=True)

    def add_tasks(self, later_blocks: list[slice]) -> None:
        """Add the tasks that find the pivots, send the panel to all ranks, and update with it."""
        graph = self._graph
        a = self._a
        above = self._above
        row = a[self._k, : self._k.start]
        if above.region.size or row.region.size:
            graph.transfer(a.grid.everyone, "transpose", self._transpose_row, [row.region], [above.region])
        if above.columns.count:
            self._add_pivot_search()
        broadcast_panel(graph, a.columns.team, above.columns.owner(0), self._message)
        recorded = [self._outcome, self._pivots]
        graph.task("outcome", self._read_outcome, [self._message], recorded, urgent=True, flops=0)
        self._add_update(later_blocks)
