"""The front of an LDLᴴ step, and the search for its pivots on one process column.

The candidates of step k are the columns of block k, and then those that step k − 1 delayed. One rank factors
their principal submatrix. Its process column forms their columns of L, and accepts the leading pivots whose
multipliers are bounded (a posteriori threshold pivoting). The other candidates are factored again, or
updated and delayed.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows
from distpolar.kernels.blas import gemm, trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import (
    LARGEST_MULTIPLIER,
    BlockFactors,
    bounded_pivots,
    bunch_kaufman,
    refactored,
    rejected_places,
    schur_complement,
)
from distpolar.linalg.ldl.records import RECORD_ROWS, Outcome, broadcast_factors, write_record
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import FactoredColumn, Panel, collected, realigned
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph

# A pivot that fails takes all later ones with it. If more of those have passed than this share of a panel,
# they are factored again at once. Delaying them would widen the next front, which would fail the sooner.
_LARGEST_WASTED_SHARE = 1 / 4
_MOST_RETRIES = 3


def _copy_candidates(target: Array, candidates: Array, block: Array, delayed: Array) -> None:
    """target ← [block, delayed](:, candidates). `delayed` may leave out trailing rows, which are zero."""
    width = block.shape[1]
    in_block = candidates < width
    copy_rows(target.T, np.flatnonzero(in_block), block.T, candidates[in_block])
    if not in_block.all():
        places = np.flatnonzero(~in_block)
        copy_rows(target[: len(delayed)].T, places, delayed.T, candidates[places] - width)
        target[len(delayed) :, places] = 0


class Front:
    """The candidates' columns in step k: first those of its pivots, and then those that it delays.

    The rows of `panel` are this rank's of a(k:, :), then those of the dividend h, and then the record of the
    pivots. The pivots' columns hold L in block k, and [L D; Y] below it.

    `widest` is the width of a whole block k, and the most columns that a step may delay. `go_on` says whether
    this one has kept to that.
    """

    def __init__(
        self, graph: TaskGraph, a: DistMatrix, h: DistMatrix, k: slice, previous: Front | None, widest: int
    ) -> None:
        self.k = k
        self.previous = previous
        self.widest = widest
        self.width = k.stop - k.start
        self.most_candidates = self.width + min(k.start, widest)
        self._is_last = k.stop == a.shape[0]

        # With the role of a Gram product's panels, it takes over their memory in a shared graph.
        self.rows_in_block = a.rows[k].count
        rows_of_a = a.rows[k.start :].count
        rows = rows_of_a + h.rows.count
        self.panel = graph.buffer("left", (rows + RECORD_ROWS, self.most_candidates), a.dtype, alive=2)
        # The panel's rows below block k: those of a, and those of h.
        self.a_part = self.panel[self.rows_in_block : rows_of_a]
        self.h_part = self.panel[rows_of_a:rows]

        self.outcome = Value[Outcome]()
        self.go_on = Value[bool](initial=False)
        self.regions: list[Region] = [self.outcome, self.go_on, self.panel]

    def pivot_count(self) -> int:
        return self.outcome.value.count

    def candidate_labels(self) -> Array:
        labels = np.arange(self.k.start, self.k.stop)
        if self.previous is None:
            return labels
        # Delayed columns come last: they failed before, and must not hold up the others.
        before = self.previous.outcome.value
        return np.concatenate([labels, before.labels[before.delayed_span]])

    def delayed_columns(self) -> tuple[Array, Array]:
        """This rank's rows of the delayed columns: those of a from block k + 1 on, and those of h."""
        span = self.outcome.value.delayed_span
        return self.a_part.array[:, span], self.h_part.array[:, span]

    def set_outcome(self, order: Array, d: BlockDiagonal, earlier_rows: Array, delayed: Array) -> None:
        """Keep the outcome, with the candidates in this `order`, and decide whether the next step may run."""
        if self._is_last:
            # No step is left that could take a delayed column.
            most_delayed = 0
        elif d.size == 0:
            # Rejecting a whole block is a stall too.
            most_delayed = self.widest - 1
        else:
            most_delayed = self.widest
        labels = self.candidate_labels()[order]
        self.outcome.value = Outcome(labels, d, self.k.stop - len(order), earlier_rows, delayed)
        self.go_on.value = len(delayed) <= most_delayed


class PivotSearch:
    """The tasks that fill a front, on the process column `owner`. All ranks help to collect block k there."""

    def __init__(self, graph: TaskGraph, a: DistMatrix, h: DistMatrix, front: Front) -> None:
        k = front.k
        column = FactoredColumn(graph, a[k.start :, k])
        self._graph = graph
        self._front = front
        self._rows = a.rows[k]
        self._diagonal = column.diagonal
        self._below = column.below.region
        self._h_column = collected(graph, "collected dividend", h[:, k]).region
        self.owner = self._diagonal.columns.owner(0)
        self._team = a.rows.team
        # The rank of that process column which has the diagonal block.
        self._root = self._diagonal.rows.owner(0)

        self._factors = Value[BlockFactors]()
        self._largest_multipliers = Value[Array]()
        # The candidates' principal submatrix, in its lower triangle, on the root.
        self._principal = Value[Array]()

    def _factor_candidates(self, beside: Region | None) -> None:
        """Factor the principal submatrix. `beside` are the rows k of the previous front."""
        principal = self._diagonal.local
        previous = self._front.previous
        if previous is not None and beside is not None:
            before = previous.outcome.value
            if len(before.delayed):
                coupling = beside.array[:, before.delayed_span]
                principal = np.block([[principal, coupling], [conjugate(coupling).T, before.delayed]])
        self._factors.value = bunch_kaufman(principal)
        self._principal.value = principal

    def _broadcast_factors(self) -> None:
        size = len(self._front.candidate_labels())
        dtype = self._diagonal.dtype
        self._factors.value = broadcast_factors(self._team, self._root, self._factors.value, size, dtype)

    def _delayed_before(self) -> tuple[Array, Array]:
        """The columns that the previous step delayed: their rows of a below block k, and those of h."""
        previous = self._front.previous
        if previous is None:
            return np.empty((0, 0)), np.empty((0, 0))
        of_a, of_h = previous.delayed_columns()
        return of_a[self._front.rows_in_block :], of_h

    def _updated_columns(self, count: int, places: Array) -> Array:
        """Put the columns of a with these `places` in pivot order after `count` pivots, updated by those."""
        order, triangle, _ = self._factors.value
        panel = self._front.a_part.array
        columns = panel[:, count : len(order)]
        delayed, _ = self._delayed_before()
        _copy_candidates(columns, order[places], self._below.array, delayed)
        if count:
            # a(k+1:, places) − L(k+1:, :) D L(places, :)ᴴ
            gemm(-1, panel[:, :count], conjugate(triangle[places, :count]).T, 1, columns)
        return columns

    def _solve(self, first: int = 0) -> None:
        """L D = a(k+1:, candidates) L₁₁⁻ᴴ from column `first` on, and each column's largest multiplier."""
        order, triangle, d = self._factors.value
        columns = self._updated_columns(first, np.arange(first, len(order)))
        trsm(columns, conjugate(triangle[first:, first:]).T, lower=False, unit=True)
        largest_below = d.largest_multipliers(self._front.a_part.array[:, : len(order)])
        self._largest_multipliers.value = np.maximum(largest_below, column_maxima(triangle))

    def _retry(self, count: int) -> None:
        """Keep the first `count` pivots, and take the other candidates in another order."""
        if self._team.rank == self._root:
            self._factors.value = refactored(self._principal.value, self._factors.value, count)
        self._broadcast_factors()
        self._solve(count)

    def _stable_pivots(self) -> BlockDiagonal:
        """The leading pivots whose multipliers are bounded on all ranks."""
        retries = 0
        while True:
            largest_multipliers = self._team.max(self._largest_multipliers.value)
            d = bounded_pivots(self._factors.value.d, largest_multipliers)
            wasted = np.count_nonzero(largest_multipliers[d.size :] <= LARGEST_MULTIPLIER)
            if retries == _MOST_RETRIES or wasted <= _LARGEST_WASTED_SHARE * self._front.widest:
                return d
            self._retry(d.size)
            retries += 1

    def _delay(self, count: int, rejected: Array) -> Array:
        """Put the updated `rejected` columns into the panel, and return the Schur complement among them."""
        complement = np.empty((len(rejected), len(rejected)), self._diagonal.dtype)
        if not len(rejected):
            return complement
        self._updated_columns(count, rejected)
        if self._team.rank == self._root:
            complement[...] = schur_complement(self._principal.value, self._factors.value, count)
        return self._team.broadcast(complement, self._root)

    def _accept(self) -> None:
        """Accept the stable pivots, delay the other candidates, and record both in the front."""
        front = self._front
        d = self._stable_pivots()
        count = d.size
        order, triangle, _ = self._factors.value
        rejected = rejected_places(count, len(order))
        delayed = self._delay(count, rejected)

        # The panel's rows in block k are rows of L₁₁.
        if front.rows_in_block:
            place_in_pivot_order = np.argsort(order)
            top_rows = place_in_pivot_order[self._rows.indices]
            front.panel.array[: front.rows_in_block, :count] = triangle[top_rows, :count]

        places = np.concatenate([np.arange(count), rejected])
        order = order[places]
        write_record(front.panel.array[:, : len(order)], order, d)
        rows_of_l = triangle[places, :count]
        front.set_outcome(order, d, rows_of_l[order >= front.width], delayed)
        self._factors.value = BlockFactors(order, rows_of_l, d)

    def _divide(self) -> None:
        """Y = h(:, pivots) L₁₁⁻ᴴ, and h(:, rejected) −= Y L(rejected, :)ᴴ, once the pivots are settled."""
        order, rows_of_l, d = self._factors.value
        columns = self._front.h_part.array[:, : len(order)]
        _, delayed = self._delayed_before()
        _copy_candidates(columns, order, self._h_column.array, delayed)
        y = columns[:, : d.size]
        adjoint = conjugate(rows_of_l).T
        trsm(y, adjoint[:, : d.size], lower=False, unit=True)
        gemm(-1, y, adjoint[:, d.size :], 1, columns[:, d.size :])
        # The step lives until its graph has run, and would keep these arrays for as long.
        del self._factors.value
        del self._principal.value

    def add_tasks(self) -> None:
        """Add the tasks of the process column `owner`."""
        graph = self._graph
        front = self._front
        inherited: list[Region] = []
        principal: list[Region] = [self._diagonal.region]
        beside = None
        if front.previous is not None:
            inherited = [front.previous.outcome, front.previous.panel]
            rows_k = front.previous.a_part[: front.rows_in_block]
            panel = Panel(rows_k, self._rows, self._diagonal.dtype, "F")
            beside = realigned(graph, "beside", panel, self._diagonal.rows)
            principal.append(beside)

        if self._team.rank == self._root:
            graph.task(
                "factor",
                partial(self._factor_candidates, beside),
                reads=[*principal, *inherited],
                writes=[self._factors, self._principal],
                urgent=True,
                flops=front.width**3,
            )
        if self._team.size > 1:
            graph.transfer(self._team, "diagonal", self._broadcast_factors, inherited, [self._factors])

        columns_and_factors = [self._factors, self._below, *inherited]
        graph.task(
            "solve",
            self._solve,
            reads=columns_and_factors,
            writes=[front.panel, self._largest_multipliers],
            urgent=True,
            flops=self._below.size * front.width,
        )
        graph.transfer(
            self._team,
            "pivot test",
            self._accept,
            reads=[*columns_and_factors, self._principal, self._diagonal.region],
            writes=[*front.regions, self._factors, self._largest_multipliers],
            flops=0,
        )
        graph.task(
            "divide",
            self._divide,
            reads=[self._h_column, *inherited],
            writes=[front.h_part, self._factors, self._principal],
            urgent=True,
            flops=self._h_column.size * front.width,
        )
