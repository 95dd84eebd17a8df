"""The LU factorization with tournament pivoting (CALU) or partial pivoting."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import trsm
from distpolar.kernels.updates import Update
from distpolar.linalg.lu.panel import checked_pivoting, factor_panel, interchange
from distpolar.linalg.lu.tournament import pivot_order
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.panels import column_panel, panel_updates
from distpolar.matrix.redistribute import permute_rows, workspace
from distpolar.runtime.tasks import Staged, received, run_pipeline


@dataclass(frozen=True)
class LuFactors:
    """a[permutation] = L U. `lu` holds U, whose diagonal is `pivots`, and below it L, with unit diagonal.

    Dividing, solving and inverting need a square a, and raise `BreakdownError` if it is `singular`.
    """

    lu: DistMatrix
    permutation: Array
    pivots: Array

    @property
    def singular(self) -> bool:
        """Whether a pivot is exactly zero."""
        return not self.pivots.all()

    @property
    def log_abs_determinant(self) -> float:
        return -np.inf if self.singular else float(np.log(np.abs(self.pivots).astype(float)).sum())

    def _require_invertible(self) -> None:
        if self.lu.shape[0] != self.lu.shape[1]:
            raise ValueError(f"{self.lu} is not square")
        if self.singular:
            raise BreakdownError("the LU factorization has a zero pivot: its matrix is singular")

    def _divide(self, x: DistMatrix, upper_triangular: bool) -> DistMatrix:
        self._require_invertible()
        solve_right(x, self.lu, lower=False, triangular_x=upper_triangular)
        solve_right(x, self.lu, lower=True, unit=True)
        permute_rows(x.T, np.argsort(self.permutation))
        return x

    def divide(self, x: DistMatrix) -> DistMatrix:
        """x ← x a⁻¹."""
        return self._divide(x, upper_triangular=False)

    def inverse(self) -> DistMatrix:
        """a⁻¹ as a new matrix. Costs 4n³/3 flops."""
        return self._divide(set_diagonal(workspace(self.lu), 1), upper_triangular=True)

    def solve_vectors(self, vectors: Array, adjoint: bool = False) -> Array:
        """a⁻¹ · vectors or a⁻ᴴ · vectors, for a few replicated vectors."""
        self._require_invertible()
        if adjoint:
            half = solve_triangular(self.lu, vectors, lower=False, adjoint=True)
            solved = solve_triangular(self.lu, half, lower=True, adjoint=True, unit=True)
            return solved[np.argsort(self.permutation)]
        half = solve_triangular(self.lu, vectors[self.permutation], lower=True, unit=True)
        return solve_triangular(self.lu, half, lower=False)


def factor_lu(a: DistMatrix, pivoting: str = "tournament") -> LuFactors:
    """Factor a square or tall matrix in place. Costs mn² − n³/3 flops.

    A tournament chooses all the pivots of a panel in one reduction; partial pivoting needs one for each.
    """
    strategy, team = checked_pivoting(pivoting), a.columns.team
    if a.shape[0] < a.shape[1] or a.order != "F" or (a.rows.offset - a.columns.offset) % a.block_size:
        raise ValueError(f"{a} must be square or tall, not transposed, with whole blocks on its diagonal")
    permutation = np.arange(a.shape[0])

    def panel(k: slice) -> Staged[tuple[Array, Array]]:
        """Factor a[k:, k], and send it along the process rows in one message with its interchanges."""
        tall, width = a[k.start :, k], k.stop - k.start
        owner = int(a.columns.owners(np.array(k.start)))
        message = np.empty(8 * width + tall.rows.count * width * a.dtype.itemsize, np.uint8)
        swaps = message[-8 * width :].view(np.int64)
        factors = message[: -8 * width].view(a.dtype).reshape((tall.rows.count, width), order="F")
        if team.rank == owner:
            factors[...] = tall.local
            swaps[...] = factor_panel(factors, tall.rows, strategy)
        transfer = team.post_broadcast(message, owner)
        yield
        if team.rank != owner:
            transfer.wait()
        return factors, swaps

    def update(k: slice, factored: tuple[Array, Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        factors, swaps = factored
        permutation[k.start :] = permutation[k.start :][pivot_order(swaps, a.shape[0] - k.start)]
        interchange(a.local, a.rows, k.start, swaps)
        if (tall := a[k.start :, k].local).size:
            tall[...] = factors
        # a[k, k+1:] ← L[k, k]⁻¹ a[k, k+1:]
        beside, trailing, top = a[k, k.stop :], a[k.stop :, k.stop :], a.rows[k].count
        if beside.local.size:
            trsm(beside.local.T, factors[:top].T, lower=False, unit=True)
        left, right = factors[top:], received(column_panel(beside.T))
        return (
            panel_updates(trailing, -1, left, right, columns=slice(a.block_size)),
            panel_updates(trailing, -1, left, right, columns=slice(a.block_size, None)),
        )

    run_pipeline("lu", a.columns.blocks(), panel, update, stages=1)
    return LuFactors(a, permutation, diagonal(a))
