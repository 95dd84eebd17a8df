"""A matrix H that is divided by the factor of Z = P L D Lᴴ Pᵀ, in the loop that finds the factor.

That is one elimination on the stack [Z; H]. The pivots' columns of H become Y = H(:, pivots) L₁₁⁻ᴴ, and the
later columns lose Y L₂₁ᴴ. In the end H has become H P L⁻ᴴ, and no column was moved but with its panel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import trsm
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.redistribute import assign_rows, permute_rows


def largest_advance(permutation: Array) -> int:
    """The most places by which a permutation moves a column to the left. It widens a band by as much."""
    return int((permutation - np.arange(len(permutation))).max(initial=0))


@dataclass(frozen=True)
class Dividend:
    """The matrix `h`, which becomes h P L⁻ᴴ · scaling(D). Its columns are distributed like those of Z.

    h is zero below its first `bandwidth` subdiagonals. If it `ends_in_identity`, those rows are permuted like
    the rows of Z, which keeps them triangular.
    """

    h: DistMatrix
    scaling: Callable[[BlockDiagonal], BlockDiagonal]
    bandwidth: int
    ends_in_identity: bool = False

    @classmethod
    def without_rows(cls, z: DistMatrix) -> "Dividend":
        """The dividend of a plain factorization."""
        return cls(z[:0, :], BlockDiagonal.inverse, bandwidth=0)

    def from_column(self, done: int, permutation: Array) -> "Dividend":
        """The columns that remain after `done` pivots, once `permutation` has been applied."""
        widening = 0 if self.ends_in_identity else largest_advance(permutation)
        return replace(self, h=self.h[:, done:], bandwidth=self.bandwidth + done + widening)

    def nonzero_rows(self, stop: int) -> DistMatrix:
        """The rows of h that are not zero in its columns before `stop`."""
        return self.h[: stop + self.bandwidth, :]

    def store(self, places: slice, y: Array, d: BlockDiagonal) -> None:
        """h(:, places) ← y · scaling(d), in the leading rows, for which the panel y has entries."""
        target = self.h[:, places]
        local = target.local[: len(y)]
        if not local.size:
            return
        if local.shape == y.shape:
            self.scaling(d).multiply_panel(y, out=local)
        else:
            scaled = self.scaling(d).multiply_panel(y.copy(order="F"))
            local[...] = scaled[:, target.column_indices]

    def sort_identity(self, labels: Array) -> None:
        """Bring the identity's leading rows into the order `labels`."""
        if self.ends_in_identity:
            permute_rows(self.h[self.bandwidth : self.bandwidth + len(labels), :], labels)

    def move_columns(self, targets: Array, sources: Array) -> None:
        """h(:, targets) ← h(:, sources), which is a permutation of these columns."""
        # Permuting both the rows and the columns of an identity changes nothing.
        moved = self.h[: self.bandwidth, :] if self.ends_in_identity else self.h
        assign_rows(moved.T, targets, moved.T, sources)

    def divide_leading_columns(self, triangle: Array, d: BlockDiagonal) -> Array:
        """Divide the leading columns of h by the pivots' L₁₁ᴴ, and store them. Returns Y, on every rank."""
        leading = self.nonzero_rows(d.size)[:, : d.size]
        y = np.empty((leading.rows.count, d.size), leading.dtype, order="F")
        gather_rows(leading.local.T, leading.columns, None, "C", y.T)
        trsm(y, conjugate(triangle).T, lower=False, unit=True)
        self.store(slice(d.size), y, d)
        return y
