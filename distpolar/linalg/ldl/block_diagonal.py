"""Block diagonal matrices with blocks of order 1 and 2, replicated on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import assign_rows

# This many 2 × 2 blocks are applied at a time, which bounds the temporaries.
_PAIRS_AT_ONCE = 16


def _apply_pairs(x: Array, firsts: Array, pairs: Array) -> None:
    """x[:, j : j + 2] ← x[:, j : j + 2] · pair, for each j in `firsts`."""
    for start in range(0, len(firsts), _PAIRS_AT_ONCE):
        j, pair = firsts[start : start + _PAIRS_AT_ONCE], pairs[start : start + _PAIRS_AT_ONCE]
        left, right = x.T[j].T, x.T[j + 1].T
        x[:, j] = left * pair[:, 0, 0] + right * pair[:, 1, 0]
        x[:, j + 1] = left * pair[:, 0, 1] + right * pair[:, 1, 1]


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

    def divided_panel(self, panel: Array) -> Array:
        """panel · self⁻¹ for a local array. For a zero pivot, 0 / 0 gives 0 and any other entry infinity."""
        with np.errstate(all="ignore"):
            result = panel / self.singles
            for j in np.flatnonzero(self.singles == 0):
                result[:, j] = np.where(panel[:, j] == 0, 0, np.inf)
            _apply_pairs(result, self.firsts, self._inverse_pairs())
        return result

    def divide(self, x: DistMatrix) -> DistMatrix:
        """x ← x · self⁻¹."""
        with np.errstate(all="ignore"):
            inverse = BlockDiagonal(1 / self.singles, self.firsts, self._inverse_pairs())
        if not (np.isfinite(inverse.singles).all() and np.isfinite(inverse.pairs).all()):
            raise BreakdownError("the LDLᴴ factorization has a zero pivot: its matrix is singular")
        return inverse.multiply(x)

    def multiply(self, x: DistMatrix) -> DistMatrix:
        """x ← x · self."""
        axis, me = x.columns, x.columns.team.rank
        scale(x, columns=self.singles)
        owners, partners = axis.owners(self.firsts), axis.owners(self.firsts + 1)
        whole = (owners == me) & (partners == me)
        _apply_pairs(x.local, axis.positions(self.firsts[whole]), self.pairs[whole])
        if (split := owners != partners).any():
            firsts, pairs = self.firsts[split], self.pairs[split]
            columns, others = np.concatenate([firsts, firsts + 1]), np.concatenate([firsts + 1, firsts])
            mine = axis.owners(columns) == me
            places = axis.positions(columns[mine])
            own = x.local[:, places] * np.concatenate([pairs[:, 0, 0], pairs[:, 1, 1]])[mine]
            assign_rows(x.T, columns, x.T, others)
            x.local[:, places] *= np.concatenate([pairs[:, 1, 0], pairs[:, 0, 1]])[mine]
            x.local[:, places] += own
        return x
