"""LDLᴴ steps that pivot within the diagonal blocks, and delay the pivots that turn out to be unstable.

Step k factors the principal submatrix of its candidates: block k, and the columns that step k − 1 delayed. It
forms their columns of L, and accepts the leading pivots whose multipliers are bounded (a posteriori threshold
pivoting). The other columns are updated and travel with the panel to the next step, as in a multifrontal
method. So the trailing matrix always starts at a block boundary, and the graph can be built in advance.
Rows stay where they are until the graph has run, and are known by their original index, their label.

A step takes four collectives: the factors go down their process column, which then finds the largest
multipliers, and the panel goes along the process rows and is transposed. Delayed pivots add short broadcasts.
"""

from functools import partial

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows
from distpolar.kernels.blas import gemm, product, trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.pivots import BlockFactors, bounded_pivots, bunch_kaufman
from distpolar.linalg.ldl.records import RECORD_ROWS, Outcome, broadcast_factors, read_record, write_record
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_along
from distpolar.matrix.panels import FactoredColumn, Panel, collected, realigned
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph


def _principal_submatrix(lower: Array, indices: Array) -> Array:
    """These rows and columns of a Hermitian matrix, which is given by its lower triangle."""
    whole = np.where(np.tri(len(lower), dtype=bool), lower, conjugate(lower).T)
    return whole[indices][:, indices]


class Step:
    """The tasks of block k. Its `panel` holds the pivots' columns, and then the delayed columns.

    The panel's rows are this rank's of a(k:, :), then those of the dividend, and then the record of the
    pivots. The pivots' columns hold L in block k, and [L D; Y] below it.

    A candidate is known by its place among the candidates: first the columns of block k, then those that the
    `previous` step delayed. `widest` is the width of a whole block k, and the most columns that a step may
    delay. `go_on` says whether this one has kept to that.
    """

    def __init__(
        self,
        graph: TaskGraph,
        a: DistMatrix,
        dividend: Dividend,
        k: slice,
        previous: "Step | None",
        widest: int,
    ) -> None:
        self._graph = graph
        self._a = a
        self._dividend = dividend
        self._h = dividend.nonzero_rows(k.stop)
        self.k = k
        self._previous = previous
        self._widest = widest
        self._width = k.stop - k.start
        self._most_candidates = self._width + min(k.start, widest)
        # The number of this rank's rows in block k.
        self._top = a.rows[k].count

        column = FactoredColumn(graph, a[k.start :, k])
        self._diagonal = column.diagonal
        self._below = column.below.region
        self._h_column = collected(graph, "collected dividend", self._h[:, k]).region
        self._in_column = self._diagonal.columns.count > 0

        # With the roles of a Gram product's panels, they take over its memory in a shared graph.
        rows_of_a = a.rows[k.start :].count
        rows = rows_of_a + self._h.rows.count
        self.panel = graph.buffer("left", (rows + RECORD_ROWS, self._most_candidates), a.dtype, alive=2)
        # The panel's rows below block k: those of a, those of the dividend, and both.
        self._a_part = self.panel[self._top : rows_of_a]
        self._h_part = self.panel[rows_of_a:rows]
        self._stack = self.panel[self._top : rows]

        self.outcome = Value[Outcome]()
        self.go_on = Value[bool](initial=False)
        self._results: list[Region] = [self.outcome, self.go_on, self.panel]
        self._factors = Value[BlockFactors]()
        self._largest_multipliers = Value[Array]()
        # The candidates' principal submatrix, in its lower triangle, on the rank that factors it.
        self._principal = Value[Array]()

        # Rows k of the previous panel, on the rank that has the diagonal block.
        self._beside: Region | None = None
        if previous is not None and self._in_column:
            beside = Panel(previous._a_part[: self._top], a.rows[k], a.dtype, "F")
            self._beside = realigned(graph, "beside", beside, self._diagonal.rows)

    def _delayed_columns(self) -> tuple[Array, Array]:
        """This rank's rows of the delayed columns: those of a from block k + 1 on, and the dividend's."""
        span = self.outcome.value.delayed_span
        return self._a_part.array[:, span], self._h_part.array[:, span]

    def _pivot_count(self) -> int:
        return self.outcome.value.count

    def _candidate_labels(self) -> Array:
        labels = np.arange(self.k.start, self.k.stop)
        if self._previous is None:
            return labels
        # Delayed columns come last: they failed before, and must not hold up the others.
        before = self._previous.outcome.value
        return np.concatenate([labels, before.labels[before.delayed_span]])

    def _factor_candidates(self) -> None:
        """Factor the candidates' principal submatrix, on the rank that has the diagonal block."""
        principal = self._diagonal.local
        if self._previous is not None and self._beside is not None:
            before = self._previous.outcome.value
            if len(before.delayed):
                beside = self._beside.array[:, before.delayed_span]
                principal = np.block([[principal, beside], [conjugate(beside).T, before.delayed]])
        self._factors.value = bunch_kaufman(principal)
        self._principal.value = principal

    def _broadcast_factors(self) -> None:
        """Send the candidates' factors down the process column."""
        rows = self._diagonal.rows
        size = len(self._candidate_labels())
        factors = self._factors.value
        self._factors.value = broadcast_factors(rows.team, rows.owner(0), factors, size, self._a.dtype)

    def _copy_columns(self, first: int, candidates: Array) -> None:
        """Copy the candidates' columns, below block k, into the panel from its column `first` on."""
        in_block = candidates < self._width
        places = first + np.flatnonzero(in_block)
        copy_rows(self._a_part.array.T, places, self._below.array.T, candidates[in_block])
        copy_rows(self._h_part.array.T, places, self._h_column.array.T, candidates[in_block])
        if self._previous is None or in_block.all():
            return
        places = first + np.flatnonzero(~in_block)
        delayed = candidates[~in_block] - self._width
        of_a, of_h = self._previous._delayed_columns()
        copy_rows(self._a_part.array.T, places, of_a[self._top :].T, delayed)
        # A banded dividend has more rows in this step, which are zero in the delayed columns.
        copy_rows(self._h_part.array[: len(of_h)].T, places, of_h.T, delayed)
        self._h_part.array[len(of_h) :, places] = 0

    def _solve(self) -> None:
        """[L D; Y] = [a; h](:, candidates) L₁₁⁻ᴴ, and the largest multiplier in each column of L."""
        order, triangle, d = self._factors.value
        self._copy_columns(0, order)
        trsm(self._stack.array[:, : len(order)], conjugate(triangle).T, lower=False, unit=True)
        largest_below = d.largest_multipliers(self._a_part.array[:, : len(order)])
        self._largest_multipliers.value = np.maximum(largest_below, column_maxima(triangle))

    def _delay(self, rejected: Array, d: BlockDiagonal) -> Array:
        """Put the updated `rejected` columns into the panel, and return the Schur complement among them.

        They are given by their places in pivot order, and d holds the accepted pivots.
        """
        order, triangle, _ = self._factors.value
        team = self._a.rows.team
        root = self._diagonal.rows.owner(0)
        rejected_rows = triangle[rejected, : d.size]
        adjoint_rows = conjugate(rejected_rows).T

        # [a; h](:, rejected) − [L D; Y] L(rejected, :)ᴴ
        self._copy_columns(d.size, order[rejected])
        stack = self._stack.array
        gemm(-1, stack[:, : d.size], adjoint_rows, 1, stack[:, d.size : len(order)])

        # a(rejected, rejected) − L(rejected, :) D L(rejected, :)ᴴ
        complement = np.empty((len(rejected), len(rejected)), triangle.dtype)
        if team.rank == root:
            principal = _principal_submatrix(self._principal.value, order[rejected])
            complement[...] = principal - product(d.multiply_panel(rejected_rows.copy()), adjoint_rows)
        return team.broadcast(complement, root)

    def _accept(self) -> None:
        """Accept the leading pivots whose multipliers are bounded on all ranks, and delay the others."""
        order, triangle, d = self._factors.value
        largest_multipliers = self._a.rows.team.max(self._largest_multipliers.value)
        d = bounded_pivots(d, largest_multipliers)
        count = d.size

        # The panel's rows in block k are rows of L₁₁.
        if self._top:
            place_in_pivot_order = np.argsort(order)
            top_rows = place_in_pivot_order[self._a.rows[self.k].indices]
            self.panel.array[: self._top, :count] = triangle[top_rows, :count]

        # The first rejected column goes last, since those after it may be good pivots.
        rejected = np.roll(np.arange(count, len(order)), -1)
        delayed = self._delay(rejected, d) if len(rejected) else np.empty((0, 0), triangle.dtype)
        # The step lives until its graph has run, and would keep these arrays for as long.
        del self._factors.value
        del self._principal.value

        places = np.concatenate([np.arange(count), rejected])
        order = order[places]
        write_record(self.panel.array[:, : len(order)], order, d)
        earlier_rows = np.ascontiguousarray(triangle[places[order >= self._width], :count])
        self._set_outcome(order, d, earlier_rows, delayed)

    def _set_outcome(self, order: Array, d: BlockDiagonal, earlier_rows: Array, delayed: Array) -> None:
        """Keep the outcome, and decide from it whether the next step may run."""
        if self.k.stop == self._a.shape[0]:
            # No step is left that could take a delayed column.
            most_delayed = 0
        elif d.size == 0:
            # Rejecting a whole block is a stall too.
            most_delayed = self._widest - 1
        else:
            most_delayed = self._widest
        labels = self._candidate_labels()[order]
        self.outcome.value = Outcome(labels, d, self.k.stop - len(order), earlier_rows, delayed)
        self.go_on.value = len(delayed) <= most_delayed

    def _send_panel(self) -> None:
        """Send the panel along the process row, and then what there is to say of delayed columns."""
        team = self._a.columns.team
        outcome = self.outcome.value
        panel = self.panel.array[:, : len(outcome.labels)]
        if team.broadcast_overwrites_root(panel.nbytes):
            panel = panel.copy(order="F")
        team.broadcast(panel, team.rank)
        if outcome.earlier_rows.size or outcome.delayed.size:
            team.broadcast(np.append(outcome.earlier_rows, outcome.delayed), team.rank)

    def _receive_panel(self) -> None:
        team = self._a.columns.team
        root = self._diagonal.columns.owner(0)
        candidates = len(self._candidate_labels())
        order, d = read_record(team.broadcast(self.panel.array[:, :candidates], root))
        earlier = candidates - self._width
        rejected = candidates - d.size
        entries = np.empty(earlier * d.size + rejected**2, self._a.dtype)
        if entries.size:
            team.broadcast(entries, root)
        earlier_rows = entries[: earlier * d.size].reshape(earlier, d.size)
        delayed = entries[earlier * d.size :].reshape(rejected, rejected)
        self._set_outcome(order, d, earlier_rows, delayed)

    def _transpose(self, trailing: DistMatrix, right: Region) -> None:
        """right = conj(L(k+1:, :)) along the columns, so that the update is [L D; Y] rightᵀ."""
        outcome = self.outcome.value
        ld = self._a_part.array[:, : outcome.count]
        transposed = gather_along(ld, trailing.rows, trailing.columns, right.array[:, : outcome.count])
        outcome.d.divide_panel(transposed)
        if transposed.dtype.kind == "c":
            np.conjugate(transposed, out=transposed)

    def _store_factor(self) -> None:
        """Write the accepted columns of L into a, with each row at its label."""
        a = self._a
        outcome = self.outcome.value
        target = a[:, outcome.pivot_places]
        columns = target.column_indices

        if not len(columns):
            return

        # The rows from block k on are in the panel.
        target[self.k, :].local[...] = self.panel.array[: self._top, columns]
        multipliers = outcome.d.divide_panel(self._a_part.array[:, : outcome.count].copy(order="F"))
        copy_rows(target[self.k.stop :, :].local.T, np.arange(len(columns)), multipliers.T, columns)

        # The rows of columns that earlier steps delayed came with the outcome.
        earlier_labels = outcome.labels[outcome.labels < self.k.start]
        is_local = a.rows.owners(earlier_labels) == a.rows.team.rank
        local_rows = outcome.earlier_rows[is_local]
        target.local[a.rows.positions(earlier_labels[is_local])] = local_rows[:, columns]

    def _store_quotient(self) -> None:
        outcome = self.outcome.value
        self._dividend.store(outcome.pivot_places, self._h_part.array[:, : outcome.count], outcome.d)

    def put_back_delayed(self) -> None:
        """Write the delayed columns into a and the dividend, right after the pivots."""
        outcome = self.outcome.value
        delayed = slice(outcome.pivot_places.stop, self.k.stop)
        targets = (self._a[self.k.stop :, delayed], self._h[:, delayed])
        for target, columns in zip(targets, self._delayed_columns(), strict=True):
            target.local[...] = columns[:, target.column_indices]
        corner = self._a[delayed, delayed]
        corner.local[...] = outcome.delayed[np.ix_(corner.row_indices, corner.column_indices)]

    def _add_pivot_search(self, inherited: list[Region]) -> None:
        """Add the tasks with which the process column of block k finds the pivots and their columns."""
        graph = self._graph
        team = self._a.rows.team
        if team.rank == self._diagonal.rows.owner(0):
            beside = [] if self._beside is None else [self._beside]
            graph.task(
                "factor",
                self._factor_candidates,
                reads=[self._diagonal.region, *beside, *inherited],
                writes=[self._factors, self._principal],
                urgent=True,
                flops=self._width**3,
            )
        if team.size > 1:
            graph.transfer(team, "diagonal", self._broadcast_factors, inherited, [self._factors])

        columns_and_factors = [self._factors, self._below, self._h_column, *inherited]
        graph.task(
            "solve",
            self._solve,
            reads=columns_and_factors,
            writes=[self.panel, self._largest_multipliers],
            urgent=True,
            flops=self._stack.shape[0] * self._width**2,
        )
        graph.transfer(
            team,
            "pivot test",
            self._accept,
            reads=[*columns_and_factors, self._largest_multipliers, self._principal, self._diagonal.region],
            writes=[*self._results, self._factors],
            flops=0,
        )

    def add_panel(self) -> None:
        """Add the tasks that find the pivots, and send the panel to all ranks."""
        process_row = self._a.columns.team
        previous = self._previous
        if self._in_column:
            self._add_pivot_search([] if previous is None else [previous.outcome, previous.panel])
            if process_row.size > 1:
                self._graph.transfer(process_row, "send", self._send_panel, reads=self._results)
        else:
            reads = [] if previous is None else [previous.outcome]
            self._graph.transfer(process_row, "receive", self._receive_panel, reads, self._results)

    def add_stores(self, *, keeps_factor: bool) -> None:
        """Add the tasks that write the pivots' columns into the dividend, and into a if L is kept."""
        possible = slice(self.k.stop - self._most_candidates, self.k.stop)
        self._graph.task("store", self._store_quotient, self._results, [self._h[:, possible].region])
        if keeps_factor:
            self._graph.task("store", self._store_factor, self._results, [self._a[:, possible].region])

    def add_updates(self) -> None:
        """Add the tasks of a(k+1:, k+1:) −= L(k+1:, :) D L(k+1:, :)ᴴ and h(:, k+1:) −= Y L(k+1:, :)ᴴ."""
        graph = self._graph
        trailing = self._a[self.k.stop :, self.k.stop :]
        if not trailing.columns.count:
            return
        later = self._h[:, self.k.stop :]
        right = graph.buffer("right, scaled", (trailing.columns.count, self._most_candidates), trailing.dtype)
        transpose = partial(self._transpose, trailing, right)
        graph.transfer(trailing.rows.team, "transpose", transpose, self._results, [right])

        for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(self._widest)):
            update = partial(add_update, graph, columns=j, urgent=urgent, width=self._pivot_count)
            update(trailing, -1, self._a_part, right, lower=True)
            update(later, -1, self._h_part, right)
