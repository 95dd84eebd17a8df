"""The lowest eigenpairs of a Hermitian matrix by spectral divide-and-conquer (Nakatsukasa and Higham)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpolar.eigen.lapack import LARGEST_ORDER, on_one_rank
from distpolar.eigen.results import Eigenpairs, SplitCounts
from distpolar.eigen.splitting import split
from distpolar.errors import DistpolarError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.product import multiply
from distpolar.matrix.axis import default_block_size
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, diagonal, frobenius_norm, set_diagonal
from distpolar.matrix.redistribute import copy_across
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Checkpoints, Monitor, Snapshot
from distpolar.runtime.cores import cores_per_rank
from distpolar.runtime.grid import squarish_size
from distpolar.runtime.team import Team

# The two groups of ranks have equal sizes. If the ratio of the blocks' orders is below this, the group with
# the smaller block would mostly be idle, so all ranks solve the blocks one after the other.
_MIN_ORDER_RATIO = 0.7


class _Parameters(NamedTuple):
    """Settings of the recursion. LAPACK solves blocks up to the order `cutoff`.

    `cores` is the number of cores per rank, which may be fractional. `rounding_level` is the absolute
    rounding error in the eigenvalues of the original matrix.
    """

    cutoff: int
    cores: float
    monitor: Monitor
    top_level: bool = True
    rounding_level: float = 0.0


class _Unsaved(Checkpoints):
    """Below the top level, where groups of ranks work apart, a run can be stopped but saves nothing."""

    def __init__(self, checkpoints: Checkpoints, team: Team) -> None:
        self._checkpoints, self._team = checkpoints, team

    def after_step(self, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        self._checkpoints.stop_if_asked(self._team)


def _diagonal_eigenpairs(m: DistMatrix, entries: Array, count: int) -> Eigenpairs:
    lowest = np.argsort(entries, kind="stable")[:count]
    shape = m.shape[0], count
    vectors = DistMatrix.from_function(lambda i, j: i == lowest[j], shape, m.grid, m.dtype, m.block_size)
    return Eigenpairs(entries[lowest].astype(float), vectors)


def _group_size(ranks: int) -> int | None:
    """None for plain halves. Where those would form narrow grids, a few ranks idle instead."""
    halves = ranks // 2, ranks - ranks // 2
    return None if all(squarish_size(half) == half for half in halves) else squarish_size(halves[0])


def _solve_in_groups(
    blocks: list[DistMatrix], counts: list[int], parameters: _Parameters
) -> list[Eigenpairs]:
    """Solve each of two blocks on its own half of the ranks. The larger group takes the larger block."""
    grid, dtype, block_size = blocks[0].grid, blocks[0].dtype, blocks[0].block_size
    team, orders = grid.everyone, [block.shape[0] for block in blocks]
    group, subgrid = grid.groups(2, size=_group_size(grid.size))
    mine = None if group > 1 else group if orders[0] >= orders[1] else 1 - group
    block = found = None
    with team.agreement():
        if mine is not None:
            smaller_blocks = min(block_size, default_block_size(orders[mine], subgrid.shape, dtype))
            block = DistMatrix.zeros((orders[mine], orders[mine]), subgrid, dtype, smaller_blocks)
    for half in range(2):
        copy_across(team, block if half == mine else None, blocks.pop(0))
    # Only expected errors are raised on a whole group. After any other, some ranks would never get here.
    with team.agreement(DistpolarError):
        if block is not None and mine is not None:
            found = _lowest(block, counts[mine], parameters)
    del block
    halves = []
    for half in range(2):
        vectors = DistMatrix.zeros((orders[half], counts[half]), grid, dtype, block_size)
        copy_across(team, vectors, found.vectors if found and half == mine else None)
        leader = int(team.max(team.rank if half == mine else -1))
        summary: Any = found and (found.values, found.split_counts)
        values, split_counts = team.broadcast_object(summary, leader)
        halves.append(Eigenpairs(values, vectors, split_counts))
    return halves


def _solve_blocks(blocks: list[DistMatrix], count: int, parameters: _Parameters) -> list[Eigenpairs]:
    """The eigenpairs of the one or two blocks of a split. Empties `blocks` to free each when solved."""
    orders = [block.shape[0] for block in blocks]
    counts = [min(count, orders[0]), count - orders[0]]
    balanced = min(orders) >= _MIN_ORDER_RATIO * max(orders) or max(orders) <= parameters.cutoff
    if len(blocks) == 2 and blocks[0].grid.size > 1 and balanced:
        return _solve_in_groups(blocks, counts, parameters)
    return [_lowest(blocks.pop(0), counts[half], parameters) for half in range(len(orders))]


def _split(m: DistMatrix, count: int, parameters: _Parameters) -> tuple[list[DistMatrix], list[DistMatrix]]:
    """The bases and the blocks of a split. That of the top level, most of all the work, is saved."""
    monitor = parameters.monitor
    if not parameters.top_level:
        monitor = replace(monitor, checkpoints=_Unsaved(monitor.checkpoints, m.grid.everyone))
    if stored := monitor.checkpoints.load("split"):
        matrices = stored.matrices
    else:
        matrices = {
            f"{name}{half}": matrix
            for half, part in enumerate(split(m, count, monitor))
            for name, matrix in part._asdict().items()
        }
        monitor.checkpoints.after_stage(Snapshot("split", "the first split", matrices, {}))
    in_turn = list(matrices.values())
    return in_turn[::2], in_turn[1::2]


def _lowest(m: DistMatrix, count: int, parameters: _Parameters) -> Eigenpairs:
    n, team = m.shape[0], m.grid.everyone
    if n <= parameters.cutoff:
        parameters.monitor.show(f"LAPACK on a block of order {n}")
        values, vectors = on_one_rank(m, count, parameters.cores)
        return Eigenpairs(values.astype(float), vectors, SplitCounts(largest_lapack_block=n))
    entries = diagonal(mirror_lower(m)).real
    mean_coupling = frobenius_norm(set_diagonal(m, 0)) / math.sqrt(n)
    size = max(float(np.abs(entries).max()), mean_coupling)
    parameters = parameters._replace(rounding_level=parameters.rounding_level or 2 * epsilon(m.dtype) * size)
    if mean_coupling <= parameters.rounding_level:
        return _diagonal_eigenpairs(m, entries, count)
    # Subtracting the mean eigenvalue makes the gaps in a tight cluster large relative to the norm.
    centre = float(team.max(entries.mean()))
    bases, blocks = _split(add_to_diagonal(m, entries - centre), count, parameters)
    halves = _solve_blocks(blocks, count, parameters._replace(top_level=False))
    vectors, start = m if count == n else m.new(n, count), 0
    for basis, half in zip(bases, halves, strict=True):
        multiply(basis, half.vectors, out=vectors[:, start : start + len(half.values)])
        start += len(half.values)
    # Rounding may leave the two sides of a cluster out of order.
    values = np.maximum.accumulate(np.concatenate([half.values for half in halves]) + centre)
    splits, levels, largest = zip(*(half.split_counts for half in halves), strict=True)
    return Eigenpairs(values, vectors, SplitCounts(1 + sum(splits), 1 + max(levels), max(largest)))


def lowest_eigenpairs(m: DistMatrix, count: int, cutoff: int, monitor: Monitor) -> Eigenpairs:
    """The `count` lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Collective.

    Overwrites m. Blocks up to the order `cutoff` are not split further, but solved by LAPACK on one rank.
    """
    with m.grid.threads():
        cores = cores_per_rank(m.grid.everyone)
        return _lowest(m, count, _Parameters(min(cutoff, LARGEST_ORDER), cores, monitor))
