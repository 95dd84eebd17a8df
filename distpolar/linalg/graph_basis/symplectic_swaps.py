"""Symplectic swaps on the Hermitian block of a Lagrangian graph basis, kept in its lower triangle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, column_maxima, conjugate, take_rows
from distpolar.kernels.blas import trsm
from distpolar.linalg.graph_basis.hermitian_panels import along_columns, whole_columns
from distpolar.linalg.graph_basis.maxima import Maxima
from distpolar.linalg.graph_basis.principal_pivots import principal_pivots
from distpolar.linalg.graph_basis.swap_rounds import (
    LARGEST_SWAP_MULTIPLIER,
    Exchange,
    agreed_multipliers,
    first_distinct,
    owned,
    ranked,
    summed_rows,
)
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import bounded_pivots
from distpolar.matrix.distmatrix import DistMatrix


class _Candidates(NamedTuple):
    """Candidate columns along the block's rows, and their principal submatrix."""

    indices: Array
    panel: Array
    principal: Array


class _Factored(NamedTuple):
    """The pivots P = L D Lᴴ at `indices`, and the panels C L⁻ᴴ and C L⁻ᴴ D⁻¹ along the block's rows.

    `multipliers` has the largest of each pivot on this rank. No rank can have chosen more than `most` pivots.
    """

    indices: Array
    l_inverse_adjoint: Array
    d: BlockDiagonal
    ld: Array
    left: Array
    multipliers: Array
    most: int


@dataclass
class SymplecticSwaps:
    """Symplectic swaps that update `swaps` and `block` in place, and preserve the subspace.

    With the pivots P, they turn [[P, Cᴴ], [C, E]] into [[−P⁻¹, P⁻¹ Cᴴ], [C P⁻¹, E − C P⁻¹ Cᴴ]]. That is
    [[0, 0], [0, E]] − [−I; C] P⁻¹ [−I; C]ᴴ, one product.

    `start` holds earlier swaps, which are tried first.
    """

    swaps: Array
    block: DistMatrix
    start: Array | None = None
    limit = 2**0.5
    lower = True

    def _select_candidates(self, maxima: Maxima, threshold: float, count: int) -> Array:
        """The columns with the largest entries, each followed by the row of that entry."""
        start = self.swaps if self.start is None else self.start
        differs_from_start = self.swaps != start
        columns = ranked(maxima.of_columns, differs_from_start, threshold)[:count]
        interleaved = np.column_stack([columns, maxima.best_rows[columns]]).ravel()
        # Even a single swap may need a 2 × 2 pivot.
        return first_distinct(interleaved, max(count, 2))

    def gather(self, maxima: Maxima, threshold: float, count: int) -> _Candidates:
        """Select candidates, and gather their columns and their principal submatrix."""
        indices = self._select_candidates(maxima, threshold, count)
        panel = whole_columns(self.block, indices)
        principal = summed_rows(panel, self.block.rows, indices, "F")
        np.fill_diagonal(principal, principal.diagonal().real)
        return _Candidates(indices, panel, principal)

    def factor(self, candidates: _Candidates, threshold: float) -> _Factored:
        """Choose pivots among the candidates by complete pivoting, and divide the panel by their factors.

        With μ > √2 the largest entry, a pivot is a diagonal entry of at least μ/√2, or else a 2 × 2 block
        whose determinant is at least μ²/2. Either way the pivot's determinant exceeds 1 in magnitude.
        """
        indices, panel, principal = candidates
        # Two candidates are one swap of partial pivoting, on one of them or on both.
        most = len(indices) if len(indices) > 2 else 1
        order, lower, d = principal_pivots(principal, most, alpha=1 / self.limit, threshold=threshold)

        # ld = C L⁻ᴴ, and left = C L⁻ᴴ D⁻¹
        upper = conjugate(lower).T
        ld = take_rows(panel.T, order, "C").T
        l_inverse_adjoint = np.eye(len(order), dtype=panel.dtype)
        trsm(ld, upper, lower=False, unit=True)
        trsm(l_inverse_adjoint, upper, lower=False, unit=True)
        left = d.divide_panel(ld.copy(order="F"))
        multipliers = np.maximum(column_maxima(left), column_maxima(l_inverse_adjoint))
        return _Factored(indices[order], l_inverse_adjoint, d, ld, left, multipliers, most)

    def _stable_pivots(self, factored: _Factored) -> BlockDiagonal:
        """The leading pivots that are stable on all ranks."""
        d = factored.d
        if factored.most <= 1:
            return d
        begins_pair = np.isin(np.arange(d.size), d.firsts)
        pivots = np.column_stack([factored.indices, begins_pair])
        multipliers = agreed_multipliers(
            self.block.grid.everyone, factored.multipliers, pivots, factored.most
        )
        # The first pivot was chosen from the largest entries of the block, so it is stable.
        first_pivot_order = 2 if begins_pair[0] else 1
        multipliers[:first_pivot_order] = 0
        return bounded_pivots(d, multipliers, LARGEST_SWAP_MULTIPLIER)

    def accept(self, factored: _Factored) -> Exchange:
        """Record the stable pivots as swapped, and return the update that swaps them."""
        block = self.block
        d = self._stable_pivots(factored)
        count = d.size
        indices = factored.indices[:count]
        ld = factored.ld[:, :count]
        left = factored.left[:, :count]
        l_inverse_adjoint = factored.l_inverse_adjoint[:count, :count]

        # ld = [−I; C] L⁻ᴴ, and left = ld D⁻¹. Swapping an index twice negates its row and column, since
        # J² = −I.
        was_swapped = self.swaps[indices, None]
        pivot_rows = np.where(was_swapped, l_inverse_adjoint, -l_inverse_adjoint)
        places, local_rows = owned(block.rows, indices)
        ld[local_rows] = pivot_rows[places]
        left[local_rows] = d.divide_panel(pivot_rows[places])
        self.swaps[indices] = ~self.swaps[indices]

        right = conjugate(along_columns(block, ld))
        return Exchange(indices, indices, left, right)
