"""Block diagonal matrices with blocks of order 1 and 2, replicated on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, column_maxima
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import assign_rows
from distpolar.runtime.tasks import TaskGraph, operation

# This many 2 × 2 blocks are applied at a time, which bounds the temporaries.
_PAIRS_AT_ONCE = 16


def _apply_pairs(x: Array, firsts: Array, pairs: Array) -> None:
    """x[:, j : j + 2] ← x[:, j : j + 2] · pair, for each j in `firsts`."""
    for start in range(0, len(firsts), _PAIRS_AT_ONCE):
        batch = slice(start, start + _PAIRS_AT_ONCE)
        j = firsts[batch]
        pair = pairs[batch]
        left = x.T[j].T
        right = x.T[j + 1].T
        x[:, j] = left * pair[:, 0, 0] + right * pair[:, 1, 0]
        x[:, j + 1] = left * pair[:, 0, 1] + right * pair[:, 1, 1]


def _apply_split_pairs(x: DistMatrix, firsts: Array, pairs: Array) -> None:
    """Do as `_apply_pairs` does, for pairs of columns that lie on two ranks.

    Each column becomes a weighted sum of itself and its partner, which the ranks exchange.
    """
    columns = np.concatenate([firsts, firsts + 1])
    partners = np.concatenate([firsts + 1, firsts])
    own_weights = np.concatenate([pairs[:, 0, 0], pairs[:, 1, 1]])
    partner_weights = np.concatenate([pairs[:, 1, 0], pairs[:, 0, 1]])
    is_local = x.columns.owners(columns) == x.columns.team.rank
    places = x.columns.positions(columns[is_local])
    own_terms = x.local[:, places] * own_weights[is_local]
    assign_rows(x.T, columns, x.T, partners)
    x.local[:, places] *= partner_weights[is_local]
    x.local[:, places] += own_terms


def _tile_edges(x: DistMatrix, local_firsts: Array) -> list[int]:
    """The local columns at which x is cut. A tile that would end inside a 2 × 2 block takes all of it."""
    edges = [0]
    for span in x.region.tile_spans(1):
        splits_pair = span.stop - 1 in local_firsts
        edges.append(span.stop + 1 if splits_pair else span.stop)
    return edges


@dataclass(frozen=True)
class BlockDiagonal:
    """A block diagonal matrix, with the 1 × 1 blocks `singles` and the 2 × 2 block `pairs[i]` at `firsts[i]`.

    At the indices that a 2 × 2 block covers, `singles` is 1.
    """

    singles: Array
    firsts: Array
    pairs: Array

    @classmethod
    def of_hermitian(cls, diagonal: Array, subdiagonal: Array) -> "BlockDiagonal":
        """The Hermitian matrix with these bands. Each nonzero of the subdiagonal marks a 2 × 2 block."""
        firsts = np.flatnonzero(subdiagonal)
        singles = diagonal.real.astype(subdiagonal.dtype)
        below = subdiagonal[firsts]
        pairs = np.stack([singles[firsts], below.conj(), below, singles[firsts + 1]], axis=-1)
        singles[firsts] = 1
        singles[firsts + 1] = 1
        return cls(singles, firsts, pairs.reshape(-1, 2, 2))

    @classmethod
    def joined(cls, parts: Sequence["BlockDiagonal"]) -> "BlockDiagonal":
        """The matrix that has these parts along its diagonal."""
        firsts = []
        offset = 0
        for part in parts:
            firsts.append(part.firsts + offset)
            offset += part.size
        singles = np.concatenate([part.singles for part in parts])
        pairs = np.concatenate([part.pairs for part in parts])
        return cls(singles, np.concatenate(firsts), pairs)

    @property
    def size(self) -> int:
        """The order of the matrix."""
        return len(self.singles)

    def leading(self, count: int) -> "BlockDiagonal":
        """The leading submatrix of order `count`, or `count` − 1 if that would split a 2 × 2 block."""
        if count - 1 in self.firsts:
            count -= 1
        kept = self.firsts < count
        return BlockDiagonal(self.singles[:count], self.firsts[kept], self.pairs[kept])

    def bands(self) -> tuple[Array, Array]:
        """The diagonal and the subdiagonal."""
        diagonal = self.singles.copy()
        diagonal[self.firsts] = self.pairs[:, 0, 0]
        diagonal[self.firsts + 1] = self.pairs[:, 1, 1]
        subdiagonal = np.zeros_like(self.singles[1:])
        subdiagonal[self.firsts] = self.pairs[:, 1, 0]
        return diagonal, subdiagonal

    def eigh(self) -> tuple[Array, "BlockDiagonal"]:
        """Λ and V with self = V Λ Vᴴ."""
        pair_values, pair_vectors = np.linalg.eigh(self.pairs)
        values = self.singles.real.copy()
        values[self.firsts] = pair_values[:, 0]
        values[self.firsts + 1] = pair_values[:, 1]
        return values, BlockDiagonal(np.ones_like(self.singles), self.firsts, pair_vectors)

    def eigenvalues(self) -> Array:
        """The Λ of `eigh`, in which each block's eigenvalues stand at its own indices."""
        values, _ = self.eigh()
        return values

    def scaled(self, columns: Array) -> "BlockDiagonal":
        """self · diag(columns)."""
        dtype = self.singles.dtype
        pair_indices = self.firsts[:, None] + np.arange(2)
        singles = (self.singles * columns).astype(dtype)
        singles[pair_indices] = 1
        pair_columns = columns[pair_indices]
        pairs = (self.pairs * pair_columns[:, None, :]).astype(dtype)
        return BlockDiagonal(singles, self.firsts, pairs)

    def adjoint(self) -> "BlockDiagonal":
        return BlockDiagonal(self.singles.conj(), self.firsts, self.pairs.conj().transpose(0, 2, 1))

    def _inverse_pairs(self) -> Array:
        """The inverse of each 2 × 2 block [[a, b], [c, d]], by Cramer's rule."""
        # Scaling by the off-diagonal entry keeps the determinant from overflowing.
        unit = np.abs(self.pairs[:, 1, 0])[:, None, None]
        scaled = self.pairs / unit
        a = scaled[:, 0, 0]
        b = scaled[:, 0, 1]
        c = scaled[:, 1, 0]
        d = scaled[:, 1, 1]
        inverses = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        return inverses.transpose(2, 0, 1) / unit

    def inverse(self) -> "BlockDiagonal":
        """self⁻¹, whose entries are not finite at a zero pivot."""
        with np.errstate(all="ignore"):
            return BlockDiagonal(1 / self.singles, self.firsts, self._inverse_pairs())

    def require_invertible(self) -> None:
        inverse = self.inverse()
        if not (np.isfinite(inverse.singles).all() and np.isfinite(inverse.pairs).all()):
            raise BreakdownError("the LDLᴴ factorization has a zero pivot: its matrix is singular")

    def normalizer(self) -> "BlockDiagonal":
        """N = V |Λ|^(−1/2), for which Nᴴ · self · N = sign Λ."""
        values, vectors = self.eigh()
        return vectors.scaled(np.abs(values) ** -0.5)

    def divide_panel(self, panel: Array) -> Array:
        """panel ← panel · self⁻¹ for a local array. A zero pivot gives 0 for 0 / 0, and else infinity."""
        is_zero = self.singles == 0
        with np.errstate(all="ignore"):
            panel /= np.where(is_zero, 1, self.singles)
            for j in np.flatnonzero(is_zero):
                panel[:, j] = np.where(panel[:, j] == 0, 0, np.inf)
            if len(self.firsts):
                _apply_pairs(panel, self.firsts, self._inverse_pairs())
        return panel

    def largest_multipliers(self, panel: Array) -> Array:
        """The largest magnitude in each column of panel · self⁻¹, which is formed only for 2 × 2 blocks."""
        largest = column_maxima(panel)
        with np.errstate(all="ignore"):
            largest = np.where(largest == 0, 0, largest / np.abs(self.singles))
            if len(self.firsts):
                paired = (self.firsts[:, None] + np.arange(2)).ravel()
                columns = panel.T[paired].T
                _apply_pairs(columns, np.arange(0, len(paired), 2), self._inverse_pairs())
                largest[paired] = column_maxima(columns)
        return largest

    def multiply_panel(self, panel: Array, out: Array | None = None) -> Array:
        """panel · self for a local array. It overwrites `out`, which is the panel itself by default."""
        if out is None:
            out = panel
        np.multiply(panel, self.singles, out=out)
        _apply_pairs(out, self.firsts, self.pairs)
        return out

    def divide(self, x: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
        """x ← x · self⁻¹."""
        self.require_invertible()
        return self.inverse().multiply(x, graph)

    def multiply(self, x: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
        """x ← x · self. With a `graph`, the tasks are only added to it."""
        axis = x.columns
        owners = axis.owners(self.firsts)
        is_split = owners != axis.owners(self.firsts + 1)
        is_local = (owners == axis.team.rank) & ~is_split
        singles = self.singles[axis.indices]
        firsts = axis.positions(self.firsts[is_local])
        pairs = self.pairs[is_local]
        with operation("block diagonal product", graph) as graph:
            for start, stop in pairwise(_tile_edges(x, firsts)):
                inside = (start <= firsts) & (firsts < stop)
                part = BlockDiagonal(singles[start:stop], firsts[inside] - start, pairs[inside])
                tile = x.region[:, start:stop]
                graph.task("scale", partial(part.multiply_panel, tile.array), writes=[tile])
            if is_split.any():
                split_firsts = self.firsts[is_split]
                columns = [x[:, j : j + 2].region for j in split_firsts.tolist()]
                work = partial(_apply_split_pairs, x, split_firsts, self.pairs[is_split])
                graph.transfer(axis.team, "exchange", work, writes=columns)
        return x
