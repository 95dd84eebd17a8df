"""Tall matrices whose rows are divided among all ranks, for products with a square matrix that stays put."""

import numpy as np
from numpy.typing import DTypeLike

from distpolar.kernels.arrays import Array, copy_rows, packed, take_rows
from distpolar.matrix.axis import Axis, group_by
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime.counters import Communicating
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team


def _exchanged(team: Team, outgoing: dict[int, Array], incoming: dict[int, Array]) -> dict[int, Array]:
    """Do a `Team.exchange` in which this rank may also send to itself, and return what has arrived."""
    to_self = outgoing.pop(team.rank, None)
    incoming.pop(team.rank, None)
    team.exchange(outgoing, incoming)
    arrived = dict(incoming)
    if to_self is not None:
        arrived[team.rank] = to_self
    return arrived


def _slice_owners(grid: Grid, rows: Axis) -> Array:
    """For each of the rows, the rank of the grid whose slice has it."""
    owners = np.empty(rows.size, int)
    for process_row, ranks in enumerate(grid.ranks):
        slices = np.array_split(rows.indices_of(process_row), len(ranks))
        for rank, indices in zip(ranks, slices, strict=True):
            owners[indices] = rank
    return owners


def _slice_spans(grid: Grid, rows: Axis) -> list[slice]:
    """The slice of each rank in this process row, as a range of its local rows."""
    spans = []
    start = 0
    for indices in np.array_split(rows.indices, grid.shape[1]):
        spans.append(slice(start, start + len(indices)))
        start += len(indices)
    return spans


class RowSlices:
    """A division of the rows of tall matrices among all ranks.

    It suits a square matrix of this `order` and `block_size` on the grid, which need not be stored. Each
    process row shares its rows of that matrix evenly among its ranks. A rank holds its slice of a tall matrix
    as a column-major array, with the rows `indices`. The methods are collective.
    """

    def __init__(self, grid: Grid, order: int, block_size: int) -> None:
        self.grid = grid
        self._rows = Axis(order, block_size, grid.process_column)
        self._columns = Axis(order, block_size, grid.process_row)
        owners = _slice_owners(grid, self._rows)
        self.indices = np.flatnonzero(owners == grid.rank)
        self._spans = _slice_spans(grid, self._rows)
        # For each process column, the rows of this rank's slice that it multiplies.
        self._needed_by = group_by(self._columns.owners(self.indices))
        # For each rank, the local columns of the square matrix whose rows of a tall matrix it holds.
        self._held_by = group_by(owners[self._columns.indices])

    def along_columns(self, x: Array) -> Array:
        """The rows of x that this rank's local array multiplies. No rank receives any others."""
        width = x.shape[1]
        with Communicating():
            outgoing = {}
            for process_column, places in self._needed_by.items():
                message = take_rows(x, places, "F")
                for rank in self.grid.ranks[:, process_column].tolist():
                    outgoing[rank] = message
            incoming = {}
            for rank, places in self._held_by.items():
                incoming[rank] = np.empty((len(places), width), x.dtype, "F")
            rows = np.empty((self._columns.count, width), x.dtype, "F")
            for rank, part in _exchanged(self.grid.everyone, outgoing, incoming).items():
                copy_rows(rows, self._held_by[rank], part, np.arange(len(part)))
        return rows

    def summed(self, partial: Array) -> Array:
        """This rank's slice of the sum of its process row's partial products."""
        team = self.grid.process_row
        with Communicating():
            total = packed(partial[self._spans[team.rank]], "F")
            peers = [peer for peer in range(team.size) if peer != team.rank]
            incoming = {peer: np.empty(total.shape, partial.dtype, "F") for peer in peers}
            outgoing = {peer: packed(partial[self._spans[peer]], "F") for peer in peers}
            team.exchange(outgoing, incoming)
        for part in incoming.values():
            total += part
        return total

    def to_matrix(self, x: Array, dtype: DTypeLike) -> DistMatrix:
        """The tall matrix of which x is this rank's slice, in the block-cyclic layout."""
        matrix = DistMatrix.zeros((self._rows.size, x.shape[1]), self.grid, dtype, self._rows.block)
        with Communicating():
            outgoing = {}
            incoming = {}
            for peer, span in enumerate(self._spans):
                outgoing[peer] = np.asfortranarray(x[:, matrix.columns.indices_of(peer)], dtype)
                incoming[peer] = np.empty(matrix.local[span].shape, dtype, "F")
            for peer, part in _exchanged(self.grid.process_row, outgoing, incoming).items():
                matrix.local[self._spans[peer]] = part
        return matrix

    def from_matrix(self, matrix: DistMatrix, dtype: DTypeLike) -> Array:
        """This rank's slice of a tall matrix in the block-cyclic layout."""
        if not matrix.rows.matches(self._rows):
            matrix = redistributed(matrix, self._rows.block)
        x = np.empty((len(self.indices), matrix.shape[1]), dtype, "F")
        with Communicating():
            outgoing = {}
            incoming = {}
            for peer, span in enumerate(self._spans):
                outgoing[peer] = packed(matrix.local[span], "F")
                width = len(matrix.columns.indices_of(peer))
                incoming[peer] = np.empty((len(x), width), matrix.dtype, "F")
            for peer, part in _exchanged(self.grid.process_row, outgoing, incoming).items():
                x[:, matrix.columns.indices_of(peer)] = part
        return x
