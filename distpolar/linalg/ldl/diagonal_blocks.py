"""LDLᴴ steps that pivot within the diagonal blocks, and delay the pivots that turn out to be unstable.

Step k factors the principal submatrix of its candidates: block k, and the columns that step k − 1 delayed. It
forms their columns of L, and accepts the leading pivots whose multipliers are bounded (a posteriori threshold
pivoting). The other columns are updated and travel with the panel to the next step, as in a multifrontal
method. So the trailing matrix always starts at a block boundary, and the graph can be built in advance.
Rows stay where they are until the graph has run, and are known by their original index, their label.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, copy_rows
from distpolar.kernels.blas import gemm, product, trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import BlockFactors, bounded_pivots, bunch_kaufman
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_along
from distpolar.matrix.panels import FactoredColumn, Panel, panel_width_of, realigned
from distpolar.matrix.redistribute import permute_rows
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph, operation


class _Candidates(NamedTuple):
    """The factors of a step's candidates. `labels` are in pivot order."""

    labels: Array
    factors: BlockFactors


@dataclass(frozen=True)
class _Outcome:
    """What all ranks need to know of a step.

    `labels` are its pivots, which take the places from `first` on, and then its delayed columns.
    `earlier_rows` are the rows of L with labels before block k. `delayed` is the Schur complement among the
    delayed columns.
    """

    labels: Array
    d: BlockDiagonal
    first: int
    earlier_rows: Array
    delayed: Array

    @property
    def count(self) -> int:
        """The number of pivots."""
        return self.d.size

    @property
    def delayed_span(self) -> slice:
        """The places of the delayed columns, in `labels` and in the step's panel."""
        return slice(self.count, len(self.labels))


def _principal_submatrix(lower: Array, indices: Array) -> Array:
    """These rows and columns of a Hermitian matrix, which is given by its lower triangle."""
    whole = np.where(np.tri(len(lower), dtype=bool), lower, conjugate(lower).T)
    return whole[indices][:, indices]


class _Step:
    """The tasks of block k. `panel` is along a(k:, :), and holds columns of L, then delayed columns.

    A candidate is known by its place among the candidates: first the columns of block k, then those that the
    `previous` step delayed. `widest` is the width of a whole block k, and the most columns that a step may
    delay. `go_on` says whether this one has kept to that.
    """

    def __init__(
        self, graph: TaskGraph, a: DistMatrix, k: slice, previous: "_Step | None", widest: int
    ) -> None:
        self._graph = graph
        self._a = a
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
        self._in_column = self._diagonal.columns.count > 0

        # With the roles of a Gram product's panels, they take over its memory in a shared graph.
        self.panel = graph.buffer("left", (a.rows[k.start :].count, self._most_candidates), a.dtype, alive=2)
        self.outcome = Value[_Outcome]()
        self.go_on = Value[bool](initial=False)
        self._results: list[Region] = [self.outcome, self.go_on, self.panel]
        self._candidates = Value[_Candidates]()
        self._largest_multipliers = Value[Array]()
        # The candidates' principal submatrix, in its lower triangle, on the rank that factors it.
        self._principal = Value[Array]()

        # Rows k of the previous panel, on the rank that has the diagonal block.
        self._beside: Region | None = None
        if previous is not None and self._in_column:
            rows_k = previous.panel[previous._top : previous._top + self._top]
            beside = Panel(rows_k, a.rows[k], a.dtype, "F")
            self._beside = realigned(graph, "beside", beside, self._diagonal.rows)

    def delayed_columns(self) -> Array:
        """This rank's rows of the delayed columns, from block k + 1 on."""
        return self.panel.array[self._top :, self.outcome.value.delayed_span]

    def _pivot_count(self) -> int:
        return self.outcome.value.count

    def _factor_candidates(self) -> None:
        """Factor the candidates' principal submatrix, on the rank that has the diagonal block."""
        principal = self._diagonal.local
        labels = np.arange(self.k.start, self.k.stop)
        if self._previous is not None and self._beside is not None:
            before = self._previous.outcome.value
            if len(before.delayed):
                # Delayed columns come last: they failed before, and must not hold up the others.
                labels = np.concatenate([labels, before.labels[before.delayed_span]])
                beside = self._beside.array[:, before.delayed_span]
                principal = np.block([[principal, beside], [conjugate(beside).T, before.delayed]])
        factors = bunch_kaufman(principal)
        self._candidates.value = _Candidates(labels[factors.order], factors)
        self._principal.value = principal

    def _broadcast_candidates(self) -> None:
        """Send the candidates' factors down the process column."""
        root = self._diagonal.rows.owner(0)
        self._candidates.value = self._a.rows.team.broadcast_object(self._candidates.value, root)

    def _copy_columns(self, target: Array, candidates: Array) -> None:
        """Copy the candidates' columns, below block k, into `target`."""
        in_block = candidates < self._width
        copy_rows(target.T, np.flatnonzero(in_block), self._below.array.T, candidates[in_block])
        if self._previous is not None:
            delayed = self._previous.delayed_columns()[self._top :]
            copy_rows(target.T, np.flatnonzero(~in_block), delayed.T, candidates[~in_block] - self._width)

    def _solve(self) -> None:
        """L(k+1:, :) = a(k+1:, candidates) L₁₁⁻ᴴ D⁻¹, and the largest multiplier in each column of L."""
        order, triangle, d = self._candidates.value.factors
        multipliers = self.panel.array[self._top :, : len(order)]
        self._copy_columns(multipliers, order)
        trsm(multipliers, conjugate(triangle).T, lower=False, unit=True)
        d.divide_panel(multipliers)
        self._largest_multipliers.value = np.maximum(column_maxima(multipliers), column_maxima(triangle))

    def _delay(self, rejected: Array, d: BlockDiagonal) -> Array:
        """Put the updated `rejected` columns into the panel, and return the Schur complement among them.

        They are given by their places in pivot order, and d holds the accepted pivots.
        """
        order, triangle, _ = self._candidates.value.factors
        team = self._a.rows.team
        root = self._diagonal.rows.owner(0)
        rejected_rows = triangle[rejected, : d.size]
        # coupling = D L(rejected, :)ᴴ
        coupling = conjugate(d.multiply_panel(rejected_rows.copy())).T

        # a(k+1:, rejected) − L(k+1:, :) coupling
        multipliers = self.panel.array[self._top :, : d.size]
        delayed_columns = self.panel.array[self._top :, d.size : len(order)]
        self._copy_columns(delayed_columns, order[rejected])
        gemm(-1, multipliers, coupling, 1, delayed_columns)

        # a(rejected, rejected) − L(rejected, :) coupling
        principal = np.empty(0)
        if team.rank == root:
            principal = _principal_submatrix(self._principal.value, order[rejected])
        principal = team.broadcast_object(principal, root)
        return principal - product(rejected_rows, coupling)

    def _accept(self) -> None:
        """Accept the leading pivots whose multipliers are bounded on all ranks, and delay the others."""
        labels, factors = self._candidates.value
        order, triangle, d = factors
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
        del self._candidates.value
        del self._principal.value

        places = np.concatenate([np.arange(count), rejected])
        labels = labels[places]
        earlier_places = places[labels < self.k.start]
        earlier_rows = triangle[earlier_places, :count]
        first = self.k.stop - len(order)
        self._set_outcome(_Outcome(labels, d, first, earlier_rows, delayed))

    def _set_outcome(self, outcome: _Outcome) -> None:
        """Keep the outcome, and decide from it whether the next step may run."""
        if self.k.stop == self._a.shape[0]:
            # No step is left that could take a delayed column.
            most_delayed = 0
        elif outcome.count == 0:
            # Rejecting a whole block is a stall too.
            most_delayed = self._widest - 1
        else:
            most_delayed = self._widest
        self.outcome.value = outcome
        self.go_on.value = len(outcome.delayed) <= most_delayed

    def _broadcast_panel(self) -> None:
        """Send the outcome and the panel along the process rows."""
        team = self._a.columns.team
        root = self._diagonal.columns.owner(0)
        outcome = team.broadcast_object(self.outcome.value, root)
        panel = self.panel.array[:, : len(outcome.labels)]
        if team.rank != root:
            self._set_outcome(outcome)
        elif team.broadcast_overwrites_root(panel.nbytes):
            panel = panel.copy(order="F")
        team.broadcast(panel, root)

    def _transpose(self, right: Region) -> None:
        """right = conj(L(k+1:, :) D) along the columns, so that the update is L rightᵀ."""
        outcome = self.outcome.value
        trailing = self._a[self.k.stop :, self.k.stop :]
        multipliers = self.panel.array[self._top :, : outcome.count]
        ld = right.array[:, : outcome.count]
        gather_along(multipliers, trailing.rows, trailing.columns, ld)
        outcome.d.multiply_panel(ld)
        if ld.dtype.kind == "c":
            np.conjugate(ld, out=ld)

    def _store(self) -> None:
        """Write the accepted columns of L into a, with each row at its label."""
        a = self._a
        outcome = self.outcome.value
        target = a[:, outcome.first : outcome.first + outcome.count]
        columns = target.column_indices

        # The rows from block k on are in the panel.
        from_block_k = target[self.k.start :, :]
        copy_rows(from_block_k.local.T, np.arange(len(columns)), self.panel.array.T, columns)

        # The rows of columns that earlier steps delayed came with the outcome.
        earlier_labels = outcome.labels[outcome.labels < self.k.start]
        is_local = a.rows.owners(earlier_labels) == a.rows.team.rank
        local_rows = outcome.earlier_rows[is_local]
        target.local[a.rows.positions(earlier_labels[is_local])] = local_rows[:, columns]

    def _add_pivot_search(self) -> None:
        """Add the tasks with which the process column of block k finds the pivots and their columns of L."""
        graph = self._graph
        team = self._a.rows.team
        inherited: list[Region] = []
        if self._previous is not None:
            inherited = [self._previous.outcome, self._previous.panel]

        if team.rank == self._diagonal.rows.owner(0):
            beside = [] if self._beside is None else [self._beside]
            graph.task(
                "factor",
                self._factor_candidates,
                reads=[self._diagonal.region, *beside, *inherited],
                writes=[self._candidates, self._principal],
                urgent=True,
                flops=self._width**3,
            )
        if team.size > 1:
            graph.transfer(team, "diagonal", self._broadcast_candidates, writes=[self._candidates])

        columns_and_factors = [self._candidates, self._below, *inherited]
        graph.task(
            "solve",
            self._solve,
            reads=columns_and_factors,
            writes=[self.panel, self._largest_multipliers],
            urgent=True,
            flops=self._below.size * self._width,
        )
        graph.transfer(
            team,
            "pivot test",
            self._accept,
            reads=[*columns_and_factors, self._largest_multipliers, self._principal, self._diagonal.region],
            writes=[*self._results, self._candidates],
            flops=0,
        )

    def _add_trailing_update(self) -> None:
        """Add the tasks of a(k+1:, k+1:) −= L(k+1:, :) D L(k+1:, :)ᴴ."""
        graph = self._graph
        a = self._a
        trailing = a[self.k.stop :, self.k.stop :]
        if not trailing.columns.count:
            return
        left = self.panel[self._top :]
        right = graph.buffer("right, realigned", (trailing.columns.count, self._most_candidates), a.dtype)
        graph.transfer(a.rows.team, "transpose", partial(self._transpose, right), self._results, [right])
        for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(self._widest)):
            add_update(
                graph,
                trailing,
                -1,
                left,
                right,
                columns=j,
                lower=True,
                urgent=urgent,
                width=self._pivot_count,
            )

    def add_tasks(self) -> None:
        """Add the tasks that find the pivots, send the panel to all ranks, store it, and update with it."""
        graph = self._graph
        process_row = self._a.columns.team
        if self._in_column:
            self._add_pivot_search()
            if process_row.size > 1:
                graph.transfer(process_row, "send", self._broadcast_panel, reads=self._results)
        else:
            graph.transfer(process_row, "receive", self._broadcast_panel, writes=self._results)
        possible_columns = self._a[:, self.k.stop - self._most_candidates : self.k.stop]
        graph.task("store", self._store, self._results, [possible_columns.region])
        self._add_trailing_update()


def _run_steps(graph: TaskGraph, a: DistMatrix, most_panels: int) -> list[_Step]:
    """Build and run the steps of a's first panels, and return those up to the first that stalled."""
    width = panel_width_of(a)
    steps = []
    previous = None
    with operation("ldl", graph):
        for graph.panel, k in enumerate(a.columns.blocks(width)[:most_panels]):
            step = _Step(graph, a, k, previous, width)
            step.add_tasks()
            graph.condition = step.go_on
            steps.append(step)
            previous = step
        graph.condition = None
        with np.errstate(all="ignore"):
            graph.run()
    return [step for step in steps if step.outcome.value is not None]


def _put_back_delayed(a: DistMatrix, step: _Step) -> None:
    """Write the columns that a step has delayed into a, right after its pivots."""
    outcome = step.outcome.value
    delayed = slice(outcome.first + outcome.count, step.k.stop)
    below = a[step.k.stop :, delayed]
    below.local[...] = step.delayed_columns()[:, below.column_indices]
    corner = a[delayed, delayed]
    corner.local[...] = outcome.delayed[np.ix_(corner.row_indices, corner.column_indices)]


def eliminate_diagonal_blocks(
    graph: TaskGraph, a: DistMatrix, done: int, most_panels: int, permutation: Array
) -> tuple[BlockDiagonal, bool]:
    """Run up to `most_panels` steps from column `done` on. Returns their part of D, and whether they stalled.

    They stall when more than a panel of pivots is delayed. In any case the delayed columns are then put back
    at the front of the trailing matrix, and the rows of L and `permutation` are brought into pivot order.
    """
    rest = a[done:, done:]
    steps = _run_steps(graph, rest, most_panels)
    last_step = steps[-1]
    _put_back_delayed(rest, last_step)

    # The new order has the pivots of all steps, and then the columns that the last one delayed.
    outcomes = [step.outcome.value for step in steps]
    d = BlockDiagonal.joined([outcome.d for outcome in outcomes])
    pivot_labels = [outcome.labels[: outcome.count] for outcome in outcomes]
    delayed_labels = outcomes[-1].labels[outcomes[-1].delayed_span]
    labels = np.concatenate([*pivot_labels, delayed_labels])
    moved_rows = slice(done, done + len(labels))
    permute_rows(a[moved_rows, : done + d.size], labels)
    permutation[moved_rows] = permutation[done + labels]

    stalled = not last_step.go_on.value or d.size == 0
    return d, stalled
