"""Symplectic swaps on the Hermitian block of a Lagrangian graph basis, kept in its lower triangle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product, trsm
from distpolar.kernels.flops import count_flops
from distpolar.linalg.graph_basis.swap_rounds import (
    Maxima,
    Plan,
    first_distinct,
    largest_in,
    own_rows,
    owned,
    ranked,
)
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import panel_updates, set_hermitian_columns


class _Candidates(NamedTuple):
    """Candidate columns, distributed like the block's rows and columns, and their principal submatrix."""

    indices: Array
    along_rows: Array
    along_columns: Array
    principal: Array


@dataclass
class SymplecticSwaps:
    """Symplectic swaps that update `swaps` and `block` in place, and preserve the subspace.

    `start` holds earlier swaps, which are tried first.
    """

    swaps: Array
    block: DistMatrix
    start: Array | None = None
    limit = 2**0.5
    lower = True

    def _select_candidates(self, maxima: Maxima, count: int) -> Array:
        pending = self.swaps != (self.swaps if self.start is None else self.start)
        columns = ranked(maxima.of_columns, pending)[:count]
        return first_distinct(np.stack([columns, maxima.rows[columns]], axis=1).ravel(), max(count, 2))

    def gather(self, maxima: Maxima, count: int) -> _Candidates:
        b, indices = self.block, self._select_candidates(maxima, count)
        # Above the diagonal, a column is read from the row that mirrors it.
        mirrored = own_rows(b.local, b.rows, indices) * (b.column_indices < indices[:, None])
        stored = own_rows(b.local.T, b.columns, indices)
        stored[b.row_indices < indices[:, None]] = 0
        mirrored = own_rows(conjugate(b.rows.team.sum(mirrored)).T, b.columns, b.row_indices)
        along_rows = b.columns.team.sum(stored.T + mirrored)
        both = b.rows.team.sum(own_rows(along_rows, b.rows, np.concatenate([indices, b.column_indices])))
        principal = both[: len(indices)]
        np.fill_diagonal(principal, principal.diagonal().real)
        return _Candidates(indices, along_rows, both[len(indices) :], principal)

    def choose(self, candidates: _Candidates, threshold: float, most: int) -> Array:
        """A mask of the candidates that are swapped an odd number of times.

        With μ > √2 the largest entry, a pivot is a diagonal entry of at least μ/√2, or else a 2 × 2 block
        whose determinant is at least μ²/2. Either way the pivot's determinant exceeds 1 in magnitude.
        """
        b, chosen = candidates.principal.copy(), np.zeros(len(candidates.indices), bool)
        for swap in range(most):
            sizes = np.abs(b)
            pair, single = divmod(int(sizes.argmax()), len(b)), int(sizes.diagonal().argmax())
            if swap and not sizes[pair] > threshold:
                break
            k = list(pair) if sizes[single, single] < sizes[pair] / self.limit else [single]
            inverse, columns = np.linalg.inv(b[np.ix_(k, k)]), b[:, k]
            solved = product(columns, inverse)
            gemm(-1, solved, conjugate(columns).T, 1, b)
            b[:, k], b[k] = solved, conjugate(solved).T
            b[np.ix_(k, k)] = -inverse
            chosen[k] ^= True
        return chosen

    def plan(self, candidates: _Candidates, chosen: Array) -> Plan:
        """[[P, Cᴴ], [C, E]] ← [[−P⁻¹, P⁻¹ Cᴴ], [C P⁻¹, E − C P⁻¹ Cᴴ]], with the chosen pivots P = L D Lᴴ."""
        b, k = self.block, np.flatnonzero(chosen)
        factor, bands, order = scipy.linalg.ldl(candidates.principal[np.ix_(k, k)], check_finite=False)
        count_flops(len(k) ** 3 / 3, b.dtype)
        factor, k = factor[order].astype(b.dtype), k[order]
        d = BlockDiagonal.of_hermitian(bands.diagonal(), bands.diagonal(-1).astype(b.dtype))
        indices = candidates.indices[k]
        # Swapping an index twice negates its row and column, since J² = −I.
        signs = np.ones(b.shape[0], b.dtype)
        signs[indices[self.swaps[indices]]] = -1

        def solve(panel: Array, axis: Axis) -> tuple[Array, Array]:
            """C L⁻ᴴ and C P⁻¹, with −I in the rows of P."""
            half, (places, stored) = np.asfortranarray(panel[:, k]), owned(axis, indices)
            half[stored] = -np.eye(len(k))[places]
            trsm(half, conjugate(factor).T, lower=False, unit=True)
            whole = d.divided_panel(half)
            trsm(whole, factor, lower=True, unit=True)
            whole *= signs[axis.indices, None]
            whole *= signs[indices]
            return half, whole

        left, along_rows = solve(candidates.along_rows, b.rows)
        right, along_columns = solve(candidates.along_columns, b.columns)

        def apply() -> None:
            for part in panel_updates(b, -1, d.divided_panel(left), conjugate(right), lower=True):
                part.apply()
            set_hermitian_columns(b, indices, along_rows, along_columns)
            self.swaps[indices] ^= True

        return Plan(largest_in(along_rows), apply)
