"""Copies between distributions: transposition, other block sizes, other grids, and permutations."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.kernels.arrays import Array, Order, copy_entries, padded_zeros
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
        ranks = members[a.grid.ranks if a.order == "F" else a.grid.ranks.T]
        return cls(
            a.shape, (a.rows.block, a.columns.block), (a.rows.offset, a.columns.offset), ranks, a.order
        )

    def entries_by_owner(self, mine: DistMatrix | None, span: slice) -> dict[int, tuple[Array, Array]]:
        """The local entries of `mine` within the columns `span`, grouped by their owner in this layout."""
        if mine is None:
            return {}
        local = mine.columns.local(span)
        rows, columns = (
            group_by((indices + self.offsets[axis]) // self.blocks[axis] % self.ranks.shape[axis])
            for axis, indices in enumerate((mine.row_indices, mine.column_indices[local]))
        )
        return {
            int(self.ranks[p, q]): (i, j + local.start) for p, i in rows.items() for q, j in columns.items()
        }


def _move(
    team: Team, source: DistMatrix | None, target: DistMatrix | None, old: _Layout, new: _Layout
) -> None:
    if old.shape != new.shape:
        raise ValueError(f"cannot copy a matrix of shape {old.shape} into one of shape {new.shape}")
    rows, columns = old.shape
    width = max(1, _ROUND_ENTRIES * min(old.ranks.size, new.ranks.size) // max(1, rows))
    with Communicating():
        for start in range(0, columns, width):
            span = slice(start, start + width)
            to, of = new.entries_by_owner(source, span), old.entries_by_owner(target, span)
            outgoing, incoming = {}, {}
            if source is not None:
                for peer, (i, j) in to.items():
                    if peer == team.rank and target is not None:
                        copy_entries(target.local, of.pop(peer), source.local, (i, j))
                        continue
                    outgoing[peer] = np.empty((len(i), len(j)), source.dtype, order=old.order)
                    copy_entries(outgoing[peer], (np.arange(len(i)), np.arange(len(j))), source.local, (i, j))
            if target is not None:
                for peer, (i, j) in of.items():
                    incoming[peer] = np.empty((len(i), len(j)), target.dtype, order=old.order)
            team.exchange(outgoing, incoming)
            if target is not None:
                for peer, part in incoming.items():
                    copy_entries(
                        target.local, of[peer], part, (np.arange(len(part)), np.arange(part.shape[1]))
                    )


def copy_into(target: DistMatrix, source: DistMatrix) -> DistMatrix:
    """`target[...] = source`, for any two views on one grid that have one dtype and do not overlap."""
    if target.grid != source.grid or target.dtype != source.dtype:
        raise ValueError(f"cannot copy {source} into {target}")
    if target.matches(source):
        target.local[...] = source.local
    else:
        members = np.arange(source.grid.size)
        _move(source.grid.everyone, source, target, _Layout.of(source, members), _Layout.of(target, members))
    return target


def copy_across(team: Team, target: DistMatrix | None, source: DistMatrix | None) -> None:
    """`target[...] = source` between two grids inside `team`.

    A rank that is not in the grid of `target` or `source` passes None for that matrix.
    """
    layouts: list[Any] = []
    for matrix in (source, target):
        members = None if matrix is None else np.array(matrix.grid.everyone.allgather(team.rank))
        leads = matrix is not None and matrix.grid.rank == 0
        leader = int(team.max(team.rank if leads else -1))
        mine = None if matrix is None or members is None else _Layout.of(matrix, members)
        layouts.append(team.broadcast_object(mine, leader))
    _move(team, source, target, *layouts)


def redistributed(a: DistMatrix, block_size: int | None = None) -> DistMatrix:
    """A copy of any view in the standard layout: column-major, and starting at process (0, 0)."""
    return copy_into(DistMatrix.zeros(a.shape, a.grid, a.dtype, block_size or a.block_size), a)


def with_block_size(a: DistMatrix, block_size: int) -> DistMatrix:
    """a with another block size; a itself if it has that size."""
    return a if a.block_size == block_size else redistributed(a, block_size)


def workspace(a: DistMatrix) -> DistMatrix:
    """Zeros distributed as a, with a padded leading dimension. For matrices that BLAS updates many times."""
    return DistMatrix(a.grid, a.rows, a.columns, padded_zeros(a.local.shape, a.dtype))


def workspace_copy(a: DistMatrix) -> DistMatrix:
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
    result = copy_into(a.new(*a.T.shape), a.T)
    if a.dtype.kind == "c":
        np.conjugate(result.local, out=result.local)
    return result


def assign_rows(target: DistMatrix, target_rows: Array, source: DistMatrix, source_rows: Array) -> None:
    """`target[target_rows, :] = source[source_rows, :]`, also in place. For columns, pass `.T` views."""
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
    result = DistMatrix(
        a.grid, axis, a.columns, padded_zeros((axis.count, a.columns.count), a.dtype, a.order)
    )
    assign_rows(result, np.arange(len(rows)), a, rows)
    return result
