"""The lowest eigenpairs of a Hermitian matrix by spectral divide-and-conquer (Nakatsukasa and Higham)."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.eigen.lapack import LARGEST_ORDER, on_one_rank
from distpolar.eigen.splitting import split
from distpolar.errors import DistpolarError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.product import multiply
from distpolar.matrix.axis import default_block_size
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, diagonal, frobenius_norm, set_diagonal
from distpolar.matrix.redistribute import copy_across
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.cores import cores_per_rank

# The two groups of ranks have equal sizes. If the ratio of the blocks' orders is below this, the group with
# the smaller block would mostly be idle, so all ranks solve the blocks one after the other.
_MIN_ORDER_RATIO = 0.7


class SplitCounts(NamedTuple):
    splits: int = 0
    levels: int = 0
    largest_lapack_block: int = 0


class Eigenpairs(NamedTuple):
    """Ascending values in double precision, and orthonormal vectors."""

    values: Array
    vectors: DistMatrix
    split_counts: SplitCounts


class _Parameters(NamedTuple):
    """Settings of the recursion. LAPACK solves blocks up to the order `cutoff`.

    `cores` is the number of cores per rank, which may be fractional. `rounding_level` is the absolute
    rounding error in the eigenvalues of the original matrix.
    """

    cutoff: int
    cores: float
    rounding_level: float = 0.0


def _diagonal_eigenpairs(m: DistMatrix, entries: Array, count: int) -> Eigenpairs:
    lowest = np.argsort(entries, kind="stable")[:count]
    shape = m.shape[0], count
    vectors = DistMatrix.from_function(lambda i, j: i == lowest[j], shape, m.grid, m.dtype, m.block_size)
    return Eigenpairs(entries[lowest].astype(float), vectors, SplitCounts())


def _solve_in_groups(
    blocks: list[DistMatrix], counts: list[int], parameters: _Parameters
) -> list[Eigenpairs]:
    """Solve each of two blocks on its own half of the ranks. The larger group takes the larger block."""
    grid, dtype, block_size = blocks[0].grid, blocks[0].dtype, blocks[0].block_size
    team, orders = grid.everyone, [block.shape[0] for block in blocks]
    group, subgrid = grid.groups(2)
    mine = group if orders[0] >= orders[1] else 1 - group
    smaller_blocks = min(block_size, default_block_size(orders[mine], subgrid.shape, dtype))
    with team.agreement():
        block = DistMatrix.zeros((orders[mine], orders[mine]), subgrid, dtype, smaller_blocks)
    for half in range(2):
        copy_across(team, block if half == mine else None, blocks.pop(0))
    # A group raises expected errors on all its ranks. After any other, the rest of the group would never
    # arrive.
    with team.agreement(DistpolarError):
        found = _lowest(block, counts[mine], parameters)
    del block
    halves = []
    for half in range(2):
        vectors = DistMatrix.zeros((orders[half], counts[half]), grid, dtype, block_size)
        copy_across(team, vectors, found.vectors if half == mine else None)
        leader = int(team.max(team.rank if half == mine else -1))
        values, split_counts = team.broadcast_object((found.values, found.split_counts), leader)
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


def _lowest(m: DistMatrix, count: int, parameters: _Parameters) -> Eigenpairs:
    n, team = m.shape[0], m.grid.everyone
    if n <= parameters.cutoff:
        values, vectors = on_one_rank(m, count, parameters.cores)
        return Eigenpairs(values.astype(float), vectors, SplitCounts(largest_lapack_block=n))
    entries = diagonal(mirror_lower(m)).real
    parameters = parameters._replace(
        rounding_level=parameters.rounding_level or 2 * epsilon(m.dtype) * float(np.abs(entries).max())
    )
    if frobenius_norm(set_diagonal(m, 0)) <= parameters.rounding_level * math.sqrt(n):
        return _diagonal_eigenpairs(m, entries, count)
    # Subtracting the mean eigenvalue makes the gaps in a tight cluster large relative to the norm.
    centre = float(team.max(entries.mean()))
    parts = split(add_to_diagonal(m, entries - centre), count)
    bases, blocks = [part.basis for part in parts], [part.block for part in parts]
    del parts
    halves = _solve_blocks(blocks, count, parameters)
    vectors, start = m if count == n else m.new(n, count), 0
    for basis, half in zip(bases, halves, strict=True):
        multiply(basis, half.vectors, out=vectors[:, start : start + len(half.values)])
        start += len(half.values)
    # Rounding may leave the two sides of a cluster out of order.
    values = np.maximum.accumulate(np.concatenate([half.values for half in halves]) + centre)
    splits, levels, largest = zip(*(half.split_counts for half in halves), strict=True)
    return Eigenpairs(values, vectors, SplitCounts(1 + sum(splits), 1 + max(levels), max(largest)))


def lowest_eigenpairs(m: DistMatrix, count: int, cutoff: int) -> Eigenpairs:
    """The `count` lowest eigenpairs of the positive definite matrix in the lower triangle of m. Collective.

    Overwrites m. Blocks up to the order `cutoff` are not split further, but solved by LAPACK on one rank.
    """
    with m.grid.threads():
        return _lowest(m, count, _Parameters(min(cutoff, LARGEST_ORDER), cores_per_rank(m.grid.everyone)))
