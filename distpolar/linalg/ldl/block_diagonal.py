"""Block diagonal matrices with blocks of order 1 and 2, replicated on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import assign_rows
from distpolar.runtime.tasks import TaskGraph, operation

# This many 2 × 2 blocks are applied at a time, which bounds the temporaries.
_PAIRS_AT_ONCE = 16


def _apply_pairs(x: Array, firsts: Array, pairs: Array) -> None:
    """x[:, j : j + 2] ← x[:, j : j + 2] · pair, for each j in `firsts`."""
    for start in range(0, len(firsts), _PAIRS_AT_ONCE):
        j, pair = firsts[start : start + _PAIRS_AT_ONCE], pairs[start : start + _PAIRS_AT_ONCE]
        left, right = x.T[j].T, x.T[j + 1].T
        x[:, j] = left * pair[:, 0, 0] + right * pair[:, 1, 0]
        x[:, j + 1] = left * pair[:, 0, 1] + right * pair[:, 1, 1]


def _apply_split_pairs(x: DistMatrix, firsts: Array, pairs: Array) -> None:
    """As `_apply_pairs`, for pairs of columns that lie on two ranks."""
    columns, others = np.concatenate([firsts, firsts + 1]), np.concatenate([firsts + 1, firsts])
    mine = x.columns.owners(columns) == x.columns.team.rank
    places = x.columns.positions(columns[mine])
    own = x.local[:, places] * np.concatenate([pairs[:, 0, 0], pairs[:, 1, 1]])[mine]
    assign_rows(x.T, columns, x.T, others)
    x.local[:, places] *= np.concatenate([pairs[:, 1, 0], pairs[:, 0, 1]])[mine]
    x.local[:, places] += own


@dataclass(frozen=True)
class BlockDiagonal:
    """`pairs[i]` is the 2 × 2 block at index `firsts[i]`. `singles` holds the 1 × 1 blocks.

    At the indices that a 2 × 2 block covers, `singles` is 1.
    """

    singles: Array
    firsts: Array
    pairs: Array

    @classmethod
    def of_hermitian(cls, diagonal: Array, subdiagonal: Array) -> "BlockDiagonal":
        firsts = np.flatnonzero(subdiagonal)
        singles, below = diagonal.real.astype(subdiagonal.dtype), subdiagonal[firsts]
        pairs = np.stack([singles[firsts], below.conj(), below, singles[firsts + 1]], axis=-1)
        singles[firsts] = singles[firsts + 1] = 1
        return cls(singles, firsts, pairs.reshape(-1, 2, 2))

    @classmethod
    def joined(cls, parts: Sequence["BlockDiagonal"]) -> "BlockDiagonal":
        offsets = np.cumsum([0, *(len(part.singles) for part in parts)])
        return cls(
            np.concatenate([part.singles for part in parts]),
            np.concatenate([part.firsts + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part.pairs for part in parts]),
        )

    def leading(self, count: int) -> "BlockDiagonal":
        """The leading submatrix of order `count`, or `count` − 1 if that would split a 2 × 2 block."""
        count -= int(count - 1 in self.firsts)
        kept = self.firsts < count
        return BlockDiagonal(self.singles[:count], self.firsts[kept], self.pairs[kept])

    def bands(self) -> tuple[Array, Array]:
        """The diagonal and the subdiagonal."""
        diagonal, subdiagonal = self.singles.copy(), np.zeros_like(self.singles[1:])
        diagonal[self.firsts], diagonal[self.firsts + 1] = self.pairs[:, 0, 0], self.pairs[:, 1, 1]
        subdiagonal[self.firsts] = self.pairs[:, 1, 0]
        return diagonal, subdiagonal

    def eigh(self) -> tuple[Array, "BlockDiagonal"]:
        """Λ and V with self = V Λ Vᴴ."""
        values = self.singles.real.copy()
        found, vectors = np.linalg.eigh(self.pairs)
        values[self.firsts], values[self.firsts + 1] = found.T
        return values, BlockDiagonal(np.ones_like(self.singles), self.firsts, vectors)

    def scaled(self, columns: Array) -> "BlockDiagonal":
        """self · diag(columns)."""
        dtype, within = self.singles.dtype, self.firsts[:, None] + np.arange(2)
        singles = (self.singles * columns).astype(dtype)
        singles[within] = 1
        return BlockDiagonal(singles, self.firsts, (self.pairs * columns[within][:, None, :]).astype(dtype))

    def adjoint(self) -> "BlockDiagonal":
        return BlockDiagonal(self.singles.conj(), self.firsts, self.pairs.conj().transpose(0, 2, 1))

    def _inverse_pairs(self) -> Array:
        # Scaling by the off-diagonal entry keeps the determinant from overflowing.
        size = np.abs(self.pairs[:, 1, 0])[:, None, None]
        (a, b), (c, d) = (self.pairs / size).transpose(1, 2, 0)
        return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1) / size

    def divide_panel(self, panel: Array) -> Array:
        """panel ← panel · self⁻¹ for a local array. A zero pivot gives 0 for 0 / 0, and else infinity."""
        with np.errstate(all="ignore"):
            panel /= np.where(self.singles == 0, 1, self.singles)
            for j in np.flatnonzero(self.singles == 0):
                panel[:, j] = np.where(panel[:, j] == 0, 0, np.inf)
            if len(self.firsts):
                _apply_pairs(panel, self.firsts, self._inverse_pairs())
        return panel

    def multiply_panel(self, panel: Array) -> Array:
        """panel ← panel · self for a local array."""
        panel *= self.singles
        _apply_pairs(panel, self.firsts, self.pairs)
        return panel

    def divide(self, x: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
        """x ← x · self⁻¹."""
        with np.errstate(all="ignore"):
            inverse = BlockDiagonal(1 / self.singles, self.firsts, self._inverse_pairs())
        if not (np.isfinite(inverse.singles).all() and np.isfinite(inverse.pairs).all()):
            raise BreakdownError("the LDLᴴ factorization has a zero pivot: its matrix is singular")
        return inverse.multiply(x, graph)

    def multiply(self, x: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
        """x ← x · self. With a `graph`, the tasks are only added to it."""
        axis, owners = x.columns, x.columns.owners(self.firsts)
        split = owners != axis.owners(self.firsts + 1)
        local = (owners == axis.team.rank) & ~split
        singles = self.singles[axis.indices]
        firsts = axis.positions(self.firsts[local])
        pairs = self.pairs[local]
        with operation("block diagonal product", graph) as graph:
            # A tile that would end inside a 2 × 2 block takes all of it.
            edges = [0, *(span.stop + (span.stop - 1 in firsts) for span in x.region.tile_spans(1))]
            for start, stop in pairwise(edges):
                inside = (start <= firsts) & (firsts < stop)
                part = BlockDiagonal(singles[start:stop], firsts[inside] - start, pairs[inside])
                tile = x.region[:, start:stop]
                graph.task("scale", partial(part.multiply_panel, tile.array), writes=[tile])
            if split.any():
                columns = [x[:, j : j + 2].region for j in self.firsts[split].tolist()]
                work = partial(_apply_split_pairs, x, self.firsts[split], self.pairs[split])
                graph.transfer(axis.team, "exchange", work, writes=columns)
        return x
