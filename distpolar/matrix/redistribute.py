"""Copies between distributions: transposition, other block sizes, other grids, and permutations."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.kernels.arrays import Array, Order, all_entries, copy_entries, padded_zeros
from distpolar.matrix.axis import Axis, group_by
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import move_rows
from distpolar.runtime.counters import Communicating
from distpolar.runtime.team import Team

# Each round of a redistribution buffers about this many entries per rank.
_ROUND_ENTRIES = 1 << 20


class _Layout(NamedTuple):
    """The distribution of a matrix, in a form that ranks outside its grid can use."""

    shape: tuple[int, int]
    blocks: tuple[int, int]
    offsets: tuple[int, int]
    ranks: Array
    order: Order

    @classmethod
    def of(cls, a: DistMatrix, members: Array) -> "_Layout":
        """The layout of a. `members` maps the ranks of its grid to those of the team that moves it."""
        grid_ranks = a.grid.ranks if a.order == "F" else a.grid.ranks.T
        blocks = (a.rows.block, a.columns.block)
        offsets = (a.rows.offset, a.columns.offset)
        return cls(a.shape, blocks, offsets, members[grid_ranks], a.order)

    def _owners(self, axis: int, indices: Array) -> Array:
        """The process rows (axis 0) or columns (axis 1) that own `indices`."""
        return (indices + self.offsets[axis]) // self.blocks[axis] % self.ranks.shape[axis]

    def entries_by_owner(self, a: DistMatrix | None, span: slice) -> dict[int, tuple[Array, Array]]:
        """The local entries of a within the columns `span`, grouped by their owner in this layout.

        Each owner's entries are given by their rows and columns in the local array of a.
        """
        if a is None:
            return {}
        local_span = a.columns.local(span)
        rows_by_owner = group_by(self._owners(0, a.row_indices))
        columns_by_owner = group_by(self._owners(1, a.column_indices[local_span]))
        entries = {}
        for process_row, rows in rows_by_owner.items():
            for process_column, columns in columns_by_owner.items():
                owner = int(self.ranks[process_row, process_column])
                entries[owner] = (rows, columns + local_span.start)
        return entries


def _move_columns(
    team: Team, source: DistMatrix | None, target: DistMatrix | None, old: _Layout, new: _Layout, span: slice
) -> None:
    """Copy the columns `span` of `source` into `target`, in one exchange."""
    entries_to_send = new.entries_by_owner(source, span)
    entries_to_receive = old.entries_by_owner(target, span)

    outgoing = {}
    if source is not None:
        for peer, (rows, columns) in entries_to_send.items():
            if peer == team.rank and target is not None:
                copy_entries(target.local, entries_to_receive.pop(peer), source.local, (rows, columns))
                continue
            part = np.empty((len(rows), len(columns)), source.dtype, order=old.order)
            copy_entries(part, all_entries(part), source.local, (rows, columns))
            outgoing[peer] = part

    incoming = {}
    if target is not None:
        for peer, (rows, columns) in entries_to_receive.items():
            incoming[peer] = np.empty((len(rows), len(columns)), target.dtype, order=old.order)

    team.exchange(outgoing, incoming)
    if target is not None:
        for peer, part in incoming.items():
            copy_entries(target.local, entries_to_receive[peer], part, all_entries(part))


def _move(
    team: Team, source: DistMatrix | None, target: DistMatrix | None, old: _Layout, new: _Layout
) -> None:
    """Copy `source`, whose layout is `old`, into `target`, whose layout is `new`, a few columns at a time."""
    if old.shape != new.shape:
        raise ValueError(f"cannot copy a matrix of shape {old.shape} into one of shape {new.shape}")
    rows, columns = old.shape
    entries_per_round = _ROUND_ENTRIES * min(old.ranks.size, new.ranks.size)
    width = max(1, entries_per_round // max(1, rows))
    with Communicating():
        for start in range(0, columns, width):
            _move_columns(team, source, target, old, new, slice(start, start + width))


def copy_into(target: DistMatrix, source: DistMatrix) -> DistMatrix:
    """Set `target[...] = source`, for any two views on one grid that have one dtype and do not overlap."""
    if target.grid != source.grid or target.dtype != source.dtype:
        raise ValueError(f"cannot copy {source} into {target}")
    if target.matches(source):
        target.local[...] = source.local
    else:
        members = np.arange(source.grid.size)
        old = _Layout.of(source, members)
        new = _Layout.of(target, members)
        _move(source.grid.everyone, source, target, old, new)
    return target


def _shared_layout(team: Team, a: DistMatrix | None) -> _Layout:
    """The layout of a on all ranks of `team`, including those outside its grid, which pass None."""
    layout: Any = None
    leader = -1
    if a is not None:
        members = np.array(a.grid.everyone.allgather(team.rank))
        layout = _Layout.of(a, members)
        if a.grid.rank == 0:
            leader = team.rank
    # The first rank of the grid tells the team.
    leader = int(team.max(leader))
    return team.broadcast_object(layout, leader)


def copy_across(team: Team, target: DistMatrix | None, source: DistMatrix | None) -> None:
    """Set `target[...] = source` between two grids inside `team`.

    A rank that is not in the grid of `target` or `source` passes None for that matrix.
    """
    old = _shared_layout(team, source)
    new = _shared_layout(team, target)
    _move(team, source, target, old, new)


def redistributed(a: DistMatrix, block_size: int | None = None) -> DistMatrix:
    """A copy of any view in the standard layout: column-major, and starting at process (0, 0)."""
    copy = DistMatrix.zeros(a.shape, a.grid, a.dtype, block_size or a.block_size)
    return copy_into(copy, a)


def with_block_size(a: DistMatrix, block_size: int) -> DistMatrix:
    """a with another block size; a itself if it has that size."""
    return a if a.block_size == block_size else redistributed(a, block_size)


def workspace(a: DistMatrix) -> DistMatrix:
    """Zeros distributed as a, with a padded leading dimension. For matrices that BLAS updates many times."""
    return DistMatrix(a.grid, a.rows, a.columns, padded_zeros(a.local.shape, a.dtype))


def workspace_copy(a: DistMatrix) -> DistMatrix:
    """A copy of a with a padded leading dimension."""
    return copy_into(workspace(a), a)


def contiguous(a: DistMatrix) -> DistMatrix:
    """a without a padded leading dimension, as callers expect results; a itself if it has none."""
    return a if a.local.flags.f_contiguous else a.copy()


def converted(a: DistMatrix, dtype: DTypeLike) -> DistMatrix:
    """a in another dtype; a itself if it has that dtype."""
    if a.dtype == dtype:
        return a
    return DistMatrix(a.grid, a.rows, a.columns, a.local.astype(dtype, order=a.order))


def adjoint(a: DistMatrix) -> DistMatrix:
    """aᴴ as a new matrix."""
    rows, columns = a.shape
    result = copy_into(a.new(columns, rows), a.T)
    if a.dtype.kind == "c":
        np.conjugate(result.local, out=result.local)
    return result


def assign_rows(target: DistMatrix, target_rows: Array, source: DistMatrix, source_rows: Array) -> None:
    """Set `target[target_rows, :] = source[source_rows, :]`, also in place. For columns, pass `.T` views."""
    if not target.columns.matches(source.columns) or target.dtype != source.dtype:
        raise ValueError("rows move only between matrices of one dtype whose columns are distributed alike")
    move_rows(source.local, source.rows, source_rows, target.local, target.rows, target_rows, source.order)


def permute_rows(a: DistMatrix, permutation: Array) -> None:
    """`a ← a[permutation, :]`. Rows that stay are not touched. For columns, pass `a.T`."""
    moved = np.flatnonzero(permutation != np.arange(len(permutation)))
    assign_rows(a, moved, a, permutation[moved])


def selected_rows(a: DistMatrix, rows: Array) -> DistMatrix:
    """`a[rows, :]` as a new matrix, or as a transposed view of one if `a` is a transposed view."""
    axis = Axis(len(rows), a.block_size, a.rows.team)
    local = padded_zeros((axis.count, a.columns.count), a.dtype, a.order)
    result = DistMatrix(a.grid, axis, a.columns, local)
    assign_rows(result, np.arange(len(rows)), a, rows)
    return result
