"""The block-cyclic map of one axis."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team

LARGEST_DEFAULT_BLOCK = 256
SMALLEST_DEFAULT_BLOCK = 32
# Updates with narrower panels leave BLAS short of its rate.
_FULL_RATE_WIDTH = 128
SMALLEST_TILE_EDGE, _PREFERRED_TILE_EDGE = 512, 1024
_FEWEST_TILES, _MOST_TILES = 8, 64


def default_block_size(order: int, grid_shape: tuple[int, int], dtype: DTypeLike = float) -> int:
    """The largest block that still gives each process row and column enough blocks to balance a triangle."""
    # Complex gemm is at its peak rate with half the block size, and converting a complex problem to its
    # real form doubles the block size again.
    block = LARGEST_DEFAULT_BLOCK // (2 if np.dtype(dtype).kind == "c" else 1)
    blocks_wanted = 4 * (sum(grid_shape) - 1)
    while block > SMALLEST_DEFAULT_BLOCK and order < block * blocks_wanted:
        # Narrower blocks still would cost more in panels than they gain in balance, so fewer are enough.
        block, blocks_wanted = block // 2, 4 * max(grid_shape)
    return block


def panel_width(order: int, grid_shape: tuple[int, int], block: int) -> int:
    """The columns that a factorization or a solve takes at a time: one block, or several narrow ones."""
    return block * max(1, min(_FULL_RATE_WIDTH, default_block_size(order, grid_shape), order // 8) // block)


def tile_edge(rows: "Axis", columns: "Axis") -> int:
    """The edge of the tiles, one task each, into which local updates are cut. It is the same on all ranks.

    More tiles give the scheduler more freedom, but BLAS packs its operands again for each.
    """
    entries = rows.size * columns.size / (rows.team.size * columns.team.size)
    tiles = min(max(entries / _PREFERRED_TILE_EDGE**2, _FEWEST_TILES), _MOST_TILES)
    return rows.block * math.ceil(max(math.sqrt(entries / tiles), SMALLEST_TILE_EDGE) / rows.block)


@dataclass(frozen=True)
class Axis:
    """`size` indices, distributed cyclically over the ranks of `team` in blocks of `block`.

    Index i belongs to rank (i + offset) // block mod team.size.
    """

    size: int
    block: int
    team: Team
    offset: int = 0

    @cached_property
    def indices(self) -> Array:
        """The indices that this rank owns, ascending."""
        return self.indices_of(self.team.rank)

    @cached_property
    def count(self) -> int:
        return self.count_before(self.size)

    @cached_property
    def _count_in_offset(self) -> int:
        return self._numroc(self.offset, self.team.rank)

    def _numroc(self, stop: int, rank: int) -> int:
        """How many of the first `stop` indices rank `rank` owns at offset 0, as in ScaLAPACK's NUMROC."""
        cycles, rest = divmod(stop, self.block * self.team.size)
        rest -= rank * self.block
        return cycles * self.block + (0 if rest < 0 else self.block if rest > self.block else rest)

    def count_before(self, index: int) -> int:
        """How many of this rank's indices are below `index`."""
        return self._numroc(index + self.offset, self.team.rank) - self._count_in_offset

    def indices_of(self, rank: int) -> Array:
        local = np.arange(self._numroc(self.offset, rank), self._numroc(self.offset + self.size, rank))
        return (local // self.block * self.team.size + rank) * self.block + local % self.block - self.offset

    def owners(self, indices: Array) -> Array:
        return (indices + self.offset) // self.block % self.team.size

    def owner(self, index: int) -> int:
        return (index + self.offset) // self.block % self.team.size

    def positions(self, indices: Array) -> Array:
        """Where this rank stores `indices`, all of which it must own."""
        return np.searchsorted(self.indices, indices)

    def local(self, span: slice) -> slice:
        """The local positions of a range of indices."""
        start, stop, _ = span.indices(self.size)
        if self.team.size == 1:
            return slice(start, max(start, stop))
        return slice(self.count_before(start), self.count_before(max(start, stop)))

    def __getitem__(self, span: slice) -> "Axis":
        start, stop, step = span.indices(self.size)
        if step != 1:
            raise IndexError("a distributed matrix is sliced in steps of 1")
        offset = (self.offset + start) % (self.block * self.team.size)
        return _shared_axis(max(stop - start, 0), self.block, self.team, offset)

    def matches(self, other: "Axis") -> bool:
        """Whether both axes give every index to the same rank."""
        if self.team is not other.team or self.size != other.size:
            return False
        return self.team.size == 1 or (self.block, self.offset) == (other.block, other.offset)

    def blocks(self, width: int | None = None) -> list[slice]:
        """The consecutive ranges that each lie on one rank, or runs of them with a `width` of several."""
        width = width or self.block
        edges = [0, *range(width - self.offset % self.block, self.size, width), self.size]
        return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]

    def on_one_rank(self, turn: int) -> "Axis":
        """This axis if it lies on one rank, or else one that lies on the rank whose `turn` it is."""
        if self.team.size == 1 or self.offset % self.block + self.size <= self.block:
            return self
        return _shared_axis(self.size, self.size, self.team, turn % self.team.size * self.size)


# The tasks of a panel slice the same axes many times, and so share their indices.
_shared_axis = lru_cache(maxsize=256)(Axis)


def group_by(owners: Array) -> dict[int, Array]:
    """Map each rank in `owners`, in ascending order, to the positions at which it occurs."""
    if not len(owners):
        return {}
    if (owners == owners[0]).all():
        return {int(owners[0]): np.arange(len(owners))}
    order = np.argsort(owners, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
    return {int(owners[group[0]]): group for group in groups}
