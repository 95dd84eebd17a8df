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
# So many blocks for each process row or column balance the work on a triangle.
_BLOCKS_PER_RANK = 4
# A default block size is a multiple of this, which keeps the columns of a block aligned for vector units.
_BLOCK_MULTIPLE = 8
# Whatever its width, a panel costs about as much time as the update with this many of its columns.
_PANEL_OVERHEAD = 24
# Updates with narrower panels leave BLAS short of its rate.
_FULL_RATE_WIDTH = 128
# Blocks are joined into panels only as far as a matrix keeps this many panels.
_FEWEST_PANELS = 8
# A local array is cut into tiles of the preferred edge, as far as their number stays within these bounds.
_PREFERRED_TILE_EDGE = 1024
_FEWEST_TILES = 8
_MOST_TILES = 64
# No tile is smaller than this, even if that leaves fewer tiles.
SMALLEST_TILE_EDGE = 512


def _entries_for(real_entries: int, dtype: DTypeLike) -> int:
    """A block size in this dtype that corresponds to a real one.

    Complex gemm is at its peak rate with half the block size, and converting a complex problem to its real
    form doubles the block size again.
    """
    return real_entries // 2 if np.dtype(dtype).kind == "c" else real_entries


def _widest_block(order: int, grid_shape: tuple[int, int], dtype: DTypeLike = float) -> int:
    """The largest power of two that gives each process row and column enough blocks to balance a triangle."""
    block = _entries_for(LARGEST_DEFAULT_BLOCK, dtype)
    blocks_wanted = _BLOCKS_PER_RANK * (sum(grid_shape) - 1)
    while block > SMALLEST_DEFAULT_BLOCK and order < block * blocks_wanted:
        block //= 2
        # Narrower blocks still would cost more in panels than they gain in balance, so fewer are enough.
        blocks_wanted = _BLOCKS_PER_RANK * max(grid_shape)
    return block


def _longest_share(order: int, block: int, ranks: int) -> int:
    """The number of indices that the first of so many `ranks` owns. No other rank owns more."""
    cycles, rest = divmod(order, block * ranks)
    return cycles * block + min(rest, block)


def default_block_size(order: int, grid_shape: tuple[int, int], dtype: DTypeLike = float) -> int:
    """The block size with which the busiest rank finishes an update first.

    A power of two may leave some process rows and columns a block more than the others. A somewhat narrower
    block evens that out, but takes more panels.
    """
    widest = _widest_block(order, grid_shape, dtype)
    narrowest = max(SMALLEST_DEFAULT_BLOCK, widest // 2)
    panel_overhead = _entries_for(_PANEL_OVERHEAD, dtype)

    def relative_time(block: int) -> float:
        local_entries = math.prod(_longest_share(order, block, ranks) for ranks in grid_shape)
        return local_entries * (1 + panel_overhead / block)

    candidates = range(widest, narrowest - 1, -_entries_for(_BLOCK_MULTIPLE, dtype))
    return min(candidates, key=relative_time)


def panel_width(order: int, grid_shape: tuple[int, int], block: int) -> int:
    """The columns that a factorization or a solve takes at a time: one block, or several narrow ones."""
    wanted_width = min(_FULL_RATE_WIDTH, _widest_block(order, grid_shape), order // _FEWEST_PANELS)
    blocks_per_panel = max(1, wanted_width // block)
    return block * blocks_per_panel


def tile_edge(rows: "Axis", columns: "Axis") -> int:
    """The edge of the tiles, one task each, into which local updates are cut. It is the same on all ranks.

    More tiles give the scheduler more freedom, but BLAS packs its operands again for each.
    """
    entries_per_rank = rows.size * columns.size / (rows.team.size * columns.team.size)
    preferred_tiles = entries_per_rank / _PREFERRED_TILE_EDGE**2
    tiles = min(max(preferred_tiles, _FEWEST_TILES), _MOST_TILES)
    edge = max(math.sqrt(entries_per_rank / tiles), SMALLEST_TILE_EDGE)
    # A tile holds whole blocks.
    return rows.block * math.ceil(edge / rows.block)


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
        """The number of indices that this rank owns."""
        return self.count_before(self.size)

    @cached_property
    def _count_in_offset(self) -> int:
        """How many of the `offset` indices that precede this axis would be this rank's."""
        return self._numroc(self.offset, self.team.rank)

    def _numroc(self, stop: int, rank: int) -> int:
        """How many of the first `stop` indices rank `rank` owns at offset 0, as in ScaLAPACK's NUMROC."""
        cycles, rest = divmod(stop, self.block * self.team.size)
        in_whole_cycles = cycles * self.block
        # The last cycle is not complete. It may end before, within or after the rank's block.
        past_block_start = rest - rank * self.block
        if past_block_start < 0:
            return in_whole_cycles
        if past_block_start > self.block:
            return in_whole_cycles + self.block
        return in_whole_cycles + past_block_start

    def count_before(self, index: int) -> int:
        """How many of this rank's indices are below `index`."""
        return self._numroc(index + self.offset, self.team.rank) - self._count_in_offset

    def indices_of(self, rank: int) -> Array:
        """The indices that `rank` owns, ascending."""
        # The rank's local positions, counted on an axis that begins `offset` indices earlier.
        first = self._numroc(self.offset, rank)
        stop = self._numroc(self.offset + self.size, rank)
        positions = np.arange(first, stop)
        cycles = positions // self.block
        block_starts = (cycles * self.team.size + rank) * self.block
        return block_starts + positions % self.block - self.offset

    def owners(self, indices: Array) -> Array:
        """The rank of the team that owns each of the `indices`."""
        return (indices + self.offset) // self.block % self.team.size

    def owner(self, index: int) -> int:
        """The rank of the team that owns `index`."""
        return (index + self.offset) // self.block % self.team.size

    def positions(self, indices: Array) -> Array:
        """Where this rank stores `indices`, all of which it must own."""
        return np.searchsorted(self.indices, indices)

    def local(self, span: slice) -> slice:
        """The local positions of a range of indices."""
        start, stop, _ = span.indices(self.size)
        stop = max(start, stop)
        if self.team.size == 1:
            return slice(start, stop)
        return slice(self.count_before(start), self.count_before(stop))

    def __getitem__(self, span: slice) -> "Axis":
        start, stop, step = span.indices(self.size)
        if step != 1:
            raise IndexError("a distributed matrix is sliced in steps of 1")
        offset = (self.offset + start) % (self.block * self.team.size)
        return _shared_axis(max(stop - start, 0), self.block, self.team, offset)

    def is_cut_like(self, other: "Axis") -> bool:
        """Whether both axes give every index to the same place in their teams, which may differ."""
        if self.team.size != other.team.size or self.size != other.size:
            return False
        if self.team.size == 1:
            return True
        return self.block == other.block and self.offset == other.offset

    def matches(self, other: "Axis") -> bool:
        """Whether both axes give every index to the same rank."""
        return self.team is other.team and self.is_cut_like(other)

    def blocks(self, width: int | None = None) -> list[slice]:
        """The ranges of indices of the blocks, each of which lies on one rank.

        With a `width` of several blocks, each range joins that many.
        """
        width = width or self.block
        # An axis that begins within a block has a shorter first range.
        first_edge = width - self.offset % self.block
        edges = [0, *range(first_edge, self.size, width), self.size]
        return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]

    def on_one_rank(self, turn: int) -> "Axis":
        """This axis if it lies on one rank, or else one that lies on the rank whose `turn` it is."""
        fits_one_block = self.offset % self.block + self.size <= self.block
        if self.team.size == 1 or fits_one_block:
            return self
        # The new axis is a single block, which its offset puts on the owner.
        owner = turn % self.team.size
        return _shared_axis(self.size, self.size, self.team, owner * self.size)


# The tasks of a panel slice the same axes many times, and so share their indices.
_shared_axis = lru_cache(maxsize=256)(Axis)


def group_by(owners: Array) -> dict[int, Array]:
    """Map each rank in `owners`, in ascending order, to the positions at which it occurs."""
    if not len(owners):
        return {}
    if (owners == owners[0]).all():
        return {int(owners[0]): np.arange(len(owners))}
    by_owner = np.argsort(owners, kind="stable")
    group_starts = np.flatnonzero(np.diff(owners[by_owner])) + 1
    groups = np.split(by_owner, group_starts)
    return {int(owners[group[0]]): group for group in groups}
