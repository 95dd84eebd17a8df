"""An LDLᴴ step that pivots within its diagonal block, and delays the pivots that turn out to be unstable.

The delayed columns travel with the panel to the next step, as in a multifrontal method. So the trailing
matrix always starts at a block boundary, and the graph can be built in advance. Rows stay where they are
until the graph has run, and are known by their original index, their label.

A step takes four collectives: the factors go down their process column, which then finds the largest
multipliers, and the panel goes along the process rows and is transposed. Delayed pivots add short broadcasts.
"""

from functools import partial

import numpy as np

from distpolar.kernels.arrays import packed
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.front import Front, PivotSearch
from distpolar.linalg.ldl.records import read_record
from distpolar.linalg.updates import add_update, look_ahead_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_along
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph


class Step:
    """The tasks of block k of a, and of the same columns of the dividend. `previous` is the front before."""

    def __init__(
        self,
        graph: TaskGraph,
        a: DistMatrix,
        dividend: Dividend,
        k: slice,
        previous: Front | None,
        widest: int,
    ) -> None:
        self._graph = graph
        self._a = a
        self._dividend = dividend
        self._h = dividend.nonzero_rows(k.stop)
        self._k = k
        self._trailing = a[k.stop :, k.stop :]
        self.front = Front(graph, a, self._h, k, previous, widest)

    def _send_panel(self) -> None:
        """Send the panel along the process row, and then the outcome's entries for delayed columns."""
        team = self._a.columns.team
        outcome = self.front.outcome.value
        panel = self.front.panel.array[:, : len(outcome.labels)]
        if team.broadcast_overwrites_root(panel.nbytes):
            panel = panel.copy(order="F")
        team.broadcast(panel, team.rank)
        if outcome.earlier_rows.size or outcome.delayed.size:
            team.broadcast(np.append(outcome.earlier_rows, outcome.delayed), team.rank)

    def _receive_panel(self, root: int) -> None:
        front = self.front
        team = self._a.columns.team
        candidates = len(front.candidate_labels())
        panel = team.broadcast(front.panel.array[:, :candidates], root)
        order, d = read_record(panel)

        earlier = candidates - front.width
        rejected = candidates - d.size
        entries = np.empty(earlier * d.size + rejected**2, panel.dtype)
        if entries.size:
            team.broadcast(entries, root)
        earlier_rows = entries[: earlier * d.size].reshape(earlier, d.size)
        delayed = entries[earlier * d.size :].reshape(rejected, rejected)
        front.set_outcome(order, d, earlier_rows, delayed)

    def _transpose(self, right: Region, mirror: int | None) -> None:
        """right = conj(L(k+1:, :)) along the columns. The rank `mirror`, if any, holds just those rows."""
        trailing = self._trailing
        d = self.front.outcome.value.d
        ld = self.front.a_part.array[:, : d.size]
        transposed = right.array[:, : d.size]
        if mirror is None:
            gather_along(ld, trailing.rows, trailing.columns, transposed)
        elif mirror == trailing.grid.rank:
            transposed[...] = ld
        else:
            trailing.grid.everyone.exchange({mirror: packed(ld, "F")}, {mirror: transposed})
        d.divide_panel(transposed)
        if transposed.dtype.kind == "c":
            np.conjugate(transposed, out=transposed)

    def _store_factor(self) -> None:
        """Write the accepted columns of L into a, with each row at its label."""
        a = self._a
        k = self._k
        front = self.front
        outcome = front.outcome.value
        target = a[:, outcome.pivot_places]
        columns = target.column_indices
        if not len(columns):
            return

        # The rows from block k on are in the panel.
        target[k, :].local[...] = front.panel.array[: front.rows_in_block, columns]
        ld = front.a_part.array[:, : outcome.count]
        below = target[k.stop :, :].local
        if len(columns) == outcome.count:
            below[...] = ld
            outcome.d.divide_panel(below)
        else:
            below[...] = outcome.d.divide_panel(ld.copy(order="F"))[:, columns]

        # The rows of columns that earlier steps delayed came with the outcome.
        earlier_labels = outcome.labels[outcome.labels < k.start]
        is_local = a.rows.owners(earlier_labels) == a.rows.team.rank
        local_rows = outcome.earlier_rows[is_local]
        target.local[a.rows.positions(earlier_labels[is_local])] = local_rows[:, columns]

    def _store_quotient(self) -> None:
        outcome = self.front.outcome.value
        self._dividend.store(outcome.pivot_places, self.front.h_part.array[:, : outcome.count], outcome.d)

    def put_back_delayed(self) -> None:
        """Write the delayed columns into a and the dividend, right after the pivots."""
        outcome = self.front.outcome.value
        delayed = slice(outcome.pivot_places.stop, self._k.stop)
        targets = (self._a[self._k.stop :, delayed], self._h[:, delayed])
        for target, columns in zip(targets, self.front.delayed_columns(), strict=True):
            target.local[...] = columns[:, target.column_indices]
        corner = self._a[delayed, delayed]
        corner.local[...] = outcome.delayed[np.ix_(corner.row_indices, corner.column_indices)]

    def add_panel(self) -> None:
        """Add the tasks that find the pivots, and send the panel to all ranks."""
        graph = self._graph
        front = self.front
        process_row = self._a.columns.team
        search = PivotSearch(graph, self._a, self._h, front)
        if process_row.rank == search.owner:
            search.add_tasks()
            if process_row.size > 1:
                graph.transfer(process_row, "send", self._send_panel, reads=front.regions)
        else:
            reads = [] if front.previous is None else [front.previous.outcome]
            receive = partial(self._receive_panel, search.owner)
            graph.transfer(process_row, "receive", receive, reads, writes=front.regions)

    def add_stores(self, *, keeps_factor: bool) -> None:
        """Add the tasks that write the pivots' columns into the dividend, and into a if L is kept."""
        front = self.front
        possible = slice(self._k.stop - front.most_candidates, self._k.stop)
        self._graph.task("store", self._store_quotient, front.regions, [self._h[:, possible].region])
        if keeps_factor:
            self._graph.task("store", self._store_factor, front.regions, [self._a[:, possible].region])

    def add_updates(self) -> None:
        """Add the tasks of [a(k+1:, k+1:); h(:, k+1:)] −= [L(k+1:, :) D; Y] L(k+1:, :)ᴴ."""
        graph = self._graph
        front = self.front
        trailing = self._trailing
        mirror = None
        if trailing.rows.is_cut_like(trailing.columns):
            row, column = trailing.grid.position
            mirror = int(trailing.grid.ranks[column, row])
        has_rows_to_swap = mirror is not None and trailing.rows.count > 0
        if not (trailing.columns.count or has_rows_to_swap):
            return
        right = graph.buffer("right, scaled", (trailing.columns.count, front.most_candidates), trailing.dtype)
        transpose = partial(self._transpose, right, mirror)
        graph.transfer(trailing.rows.team, "transpose", transpose, front.regions, [right])

        later = self._h[:, self._k.stop :]
        for j, urgent in look_ahead_spans(graph, trailing.columns.blocks(front.widest)):
            update = partial(add_update, graph, columns=j, urgent=urgent, width=front.pivot_count)
            update(trailing, -1, front.a_part, right, lower=True)
            update(later, -1, front.h_part, right)
