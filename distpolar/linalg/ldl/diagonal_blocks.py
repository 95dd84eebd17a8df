"""LDLᴴ steps that pivot within the diagonal blocks, and delay the pivots that turn out to be unstable.

Step k factors the principal submatrix of its candidates: block k, and the columns that step k − 1 delayed. It
forms their columns of L, and accepts the leading pivots whose multipliers are bounded (a posteriori threshold
pivoting). The other columns are updated and travel with the panel to the next step, as in a multifrontal
method. So the trailing matrix always starts at a block boundary, and the graph can be built in advance.
Rows stay where they are until the graph has run, and are known by their original index, their label.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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
from distpolar.runtime.team import Team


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
        return len(self.d.singles)


class _Step:
    """The tasks of block k. `panel` is along a(k:, :), and holds columns of L, then delayed columns."""

    def __init__(
        self, graph: TaskGraph, a: DistMatrix, k: slice, previous: "_Step | None", widest: int
    ) -> None:
        self._graph, self._a, self.k, self._previous, self._widest = graph, a, k, previous, widest
        self._width, self._top = k.stop - k.start, a.rows[k].count
        column = FactoredColumn(graph, a[k.start :, k])
        self._diagonal, self._below = column.diagonal, column.below.region
        self._in_column = self._diagonal.columns.count > 0
        self._most = self._width + min(k.start, widest)
        # With the roles of a Gram product's panels, they take over its memory in a shared graph.
        self.panel = graph.buffer("left", (a.rows[k.start :].count, self._most), a.dtype, alive=2)
        self.outcome, self.go_on = Value[_Outcome](), Value[bool](False)
        self._candidates, self._multipliers = Value[_Candidates](), Value[Array]()
        # The candidates' principal submatrix, in its lower triangle, on the rank that factors it.
        self._principal = Value[Array]()
        self._inherited: list[Region] = [] if previous is None else [previous.outcome, previous.panel]
        # Rows k of the previous panel, on the rank that has the diagonal block.
        self._beside: list[Region] = []
        if previous is not None and self._in_column:
            rows = Panel(previous.panel[previous._top : previous._top + self._top], a.rows[k], a.dtype, "F")
            self._beside = [realigned(graph, "beside", rows, self._diagonal.rows)]

    def delayed_columns(self) -> Array:
        """This rank's rows of the delayed columns, from block k + 1 on."""
        outcome = self.outcome.value
        return self.panel.array[self._top :, outcome.count : len(outcome.labels)]

    def _factor_candidates(self) -> None:
        matrix, labels = self._diagonal.local, np.arange(self.k.start, self.k.stop)
        if self._previous is not None and len((before := self._previous.outcome.value).delayed):
            # Delayed columns come last: they failed before, and must not hold up the others.
            labels = np.concatenate([labels, before.labels[before.count :]])
            beside = self._beside[0].array[:, before.count : len(before.labels)]
            matrix = np.block([[matrix, beside], [conjugate(beside).T, before.delayed]])
        factors = bunch_kaufman(matrix)
        self._candidates.value = _Candidates(labels[factors.order], factors)
        self._principal.value = matrix

    def _copy_columns(self, target: Array, candidates: Array) -> None:
        """Copy the candidates' columns, below block k, into `target`."""
        own = candidates < self._width
        copy_rows(target.T, np.flatnonzero(own), self._below.array.T, candidates[own])
        if self._previous is not None:
            delayed = self._previous.delayed_columns()[self._top :]
            copy_rows(target.T, np.flatnonzero(~own), delayed.T, candidates[~own] - self._width)

    def _solve(self) -> None:
        """L(k+1:, :) = a(k+1:, candidates) L₁₁⁻ᴴ D⁻¹."""
        order, triangle, d = self._candidates.value.factors
        multipliers = self.panel.array[self._top :, : len(order)]
        self._copy_columns(multipliers, order)
        trsm(multipliers, conjugate(triangle).T, lower=False, unit=True)
        self._multipliers.value = np.maximum(
            column_maxima(d.divide_panel(multipliers)), column_maxima(triangle)
        )

    def _delay(self, late: Array, d: BlockDiagonal) -> Array:
        """Put the updated `late` columns into the panel, and return the Schur complement among them."""
        (order, triangle, _), count, team = self._candidates.value.factors, len(d.singles), self._a.rows.team
        below, late_rows = self.panel.array[self._top :], triangle[late, :count]
        root = self._diagonal.rows.owner(0)
        coupling = conjugate(d.multiply_panel(late_rows.copy())).T
        self._copy_columns(below[:, count : len(order)], order[late])
        gemm(-1, below[:, :count], coupling, 1, below[:, count : len(order)])
        principal = _permuted(self._principal.value, order[late]) if team.rank == root else np.empty(0)
        return team.broadcast_object(principal, root) - product(late_rows, coupling)

    def _accept(self) -> None:
        labels, (order, triangle, d) = self._candidates.value
        d = bounded_pivots(d, self._a.rows.team.max(self._multipliers.value))
        count, size = len(d.singles), len(order)
        if self._top:
            self.panel.array[: self._top, :count] = triangle[
                np.argsort(order)[self._a.rows[self.k].indices], :count
            ]
        # The first rejected column goes last, since those after it may be good pivots.
        late = np.roll(np.arange(count, size), -1)
        delayed = self._delay(late, d) if len(late) else np.empty((0, 0), triangle.dtype)
        del self._candidates.value, self._principal.value
        places = np.concatenate([np.arange(count), late])
        earlier_rows = triangle[places[labels[places] < self.k.start], :count]
        self._set_outcome(_Outcome(labels[places], d, self.k.stop - size, earlier_rows, delayed))

    def _set_outcome(self, outcome: _Outcome) -> None:
        self.outcome.value, delayed = outcome, len(outcome.delayed)
        allowed = 0 if self.k.stop == self._a.shape[0] else self._widest - (not outcome.count)
        self.go_on.value = delayed <= allowed

    def _broadcast(self) -> None:
        team, root = self._a.columns.team, self._diagonal.columns.owner(0)
        outcome = team.broadcast_object(self.outcome.value, root)
        panel = self.panel.array[:, : len(outcome.labels)]
        if team.rank != root:
            self._set_outcome(outcome)
        elif team.broadcast_overwrites_root:
            panel = panel.copy(order="F")
        team.broadcast(panel, root)

    def _transpose(self, right: Region) -> None:
        """right = conj(L(k+1:, :) D) along the columns, so that the update is L rightᵀ."""
        outcome, trailing = self.outcome.value, self._a[self.k.stop :, self.k.stop :]
        rows = right.array[:, : outcome.count]
        gather_along(self.panel.array[self._top :, : outcome.count], trailing.rows, trailing.columns, rows)
        outcome.d.multiply_panel(rows)
        if rows.dtype.kind == "c":
            np.conjugate(rows, out=rows)

    def _store(self) -> None:
        outcome, a = self.outcome.value, self._a
        target = a[:, outcome.first : outcome.first + outcome.count]
        columns, earlier = target.column_indices, outcome.labels[outcome.labels < self.k.start]
        copy_rows(target[self.k.start :, :].local.T, np.arange(len(columns)), self.panel.array.T, columns)
        mine = a.rows.owners(earlier) == a.rows.team.rank
        target.local[a.rows.positions(earlier[mine])] = outcome.earlier_rows[mine][:, columns]

    def add_tasks(self) -> None:
        graph, a, k, panel = self._graph, self._a, self.k, self.panel
        column, row = a.rows.team, a.columns.team
        results: list[Region] = [self.outcome, self.go_on, self.panel]

        # The process column of block k finds the pivots and their columns of L.
        if in_column := self._in_column:
            root, candidates = self._diagonal.rows.owner(0), self._candidates
            if column.rank == root:
                reads = [self._diagonal.region, *self._beside, *self._inherited]
                writes: list[Region] = [candidates, self._principal]
                graph.task(
                    "factor", self._factor_candidates, reads, writes, urgent=True, flops=self._width**3
                )
            if column.size > 1:
                send = partial(_broadcast_value, column, candidates, root)
                graph.transfer(column, "diagonal", send, writes=[candidates])
            reads, flops = [candidates, self._below, *self._inherited], self._below.size * self._width
            graph.task("solve", self._solve, reads, [panel, self._multipliers], urgent=True, flops=flops)
            tested = [*reads, self._multipliers, self._principal, self._diagonal.region]
            graph.transfer(column, "pivot test", self._accept, tested, [*results, candidates], flops=0)
        if row.size > 1:
            reads, writes = (results, []) if in_column else ([], results)
            graph.transfer(row, "send" if in_column else "receive", self._broadcast, reads, writes)
        graph.task("store", self._store, results, [a[:, k.stop - self._most : k.stop].region])

        # a(k+1:, k+1:) −= L(k+1:, :) D L(k+1:, :)ᴴ
        trailing = a[k.stop :, k.stop :]
        if trailing.columns.count:
            right = graph.buffer("right, realigned", (trailing.columns.count, self._most), a.dtype)
            graph.transfer(column, "transpose", partial(self._transpose, right), results, [right])
            for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(self._widest)):
                left, count = panel[self._top :], lambda: self.outcome.value.count
                add_update(
                    graph, trailing, -1, left, right, columns=j, lower=True, urgent=urgent, width=count
                )


def _permuted(lower: Array, order: Array) -> Array:
    """These rows and columns of a Hermitian matrix, which is given by its lower triangle."""
    whole = np.where(np.tri(len(lower), dtype=bool), lower, conjugate(lower).T)
    return whole[order][:, order]


def _broadcast_value(team: Team, value: Value[Any], root: int) -> None:
    value.value = team.broadcast_object(value.value, root)


def eliminate_diagonal_blocks(
    graph: TaskGraph, a: DistMatrix, done: int, panels: int, permutation: Array
) -> tuple[BlockDiagonal, bool]:
    """Run up to `panels` steps from column `done` on. Returns their part of D, and whether they stalled.

    They stall when more than a panel of pivots is delayed. In any case the delayed columns are then put back
    at the front of the trailing matrix, and the rows of L and `permutation` are brought into pivot order.
    """
    rest, steps, width = a[done:, done:], list[_Step](), panel_width_of(a)
    with operation("ldl", graph):
        for graph.panel, k in enumerate(rest.columns.blocks(width)[:panels]):
            steps.append(_Step(graph, rest, k, steps[-1] if steps else None, width))
            steps[-1].add_tasks()
            graph.condition = steps[-1].go_on
        graph.condition = None
        with np.errstate(all="ignore"):
            graph.run()
    steps = [step for step in steps if step.outcome.value is not None]
    outcomes, last = [step.outcome.value for step in steps], steps[-1]
    labels = np.concatenate([*(one.labels[: one.count] for one in outcomes[:-1]), outcomes[-1].labels])
    accepted, stop = outcomes[-1].first + outcomes[-1].count, last.k.stop

    below, corner = rest[stop:, accepted:stop], rest[accepted:stop, accepted:stop]
    below.local[...] = last.delayed_columns()[:, below.column_indices]
    corner.local[...] = outcomes[-1].delayed[np.ix_(corner.row_indices, corner.column_indices)]
    permute_rows(a[done : done + stop, : done + accepted], labels)
    permutation[done : done + stop] = permutation[done + labels]
    return BlockDiagonal.joined([one.d for one in outcomes]), not last.go_on.value or not accepted
