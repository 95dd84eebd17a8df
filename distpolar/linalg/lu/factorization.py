"""The LU factorization with tournament pivoting (CALU) or partial pivoting."""

from dataclasses import dataclass

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, packed
from distpolar.linalg.lu.panel import Pivoting, checked_pivoting, factor_panel, interchange
from distpolar.linalg.lu.tournament import moved_rows
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.triangular import solve_right
from distpolar.linalg.updates import add_panel_solve, add_update, column_groups
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.panels import column_panel
from distpolar.matrix.redistribute import permute_rows, workspace
from distpolar.runtime.regions import Value
from distpolar.runtime.tasks import TaskGraph, operation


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
        if self.singular:
            return -np.inf
        magnitudes = np.abs(self.pivots).astype(float)
        return float(np.log(magnitudes).sum())

    def _require_invertible(self) -> None:
        if self.lu.shape[0] != self.lu.shape[1]:
            raise ValueError(f"{self.lu} is not square")
        if self.singular:
            raise BreakdownError("the LU factorization has a zero pivot: its matrix is singular")

    def _divide(self, x: DistMatrix, *, upper_triangular: bool) -> DistMatrix:
        """x ← x U⁻¹ L⁻¹ P. If x is upper triangular, the first solve skips its zeros."""
        self._require_invertible()
        bandwidth = 0 if upper_triangular else None
        with operation("lu solve") as graph:
            solve_right(x, self.lu, lower=False, bandwidth=bandwidth, graph=graph)
            solve_right(x, self.lu, lower=True, unit=True, graph=graph)
        permute_rows(x.T, np.argsort(self.permutation))
        return x

    def divide(self, x: DistMatrix) -> DistMatrix:
        """x ← x a⁻¹."""
        return self._divide(x, upper_triangular=False)

    def inverse(self) -> DistMatrix:
        """a⁻¹ as a new matrix. Costs 4n³/3 flops."""
        identity = set_diagonal(workspace(self.lu), 1)
        return self._divide(identity, upper_triangular=True)

    def solve_vectors(self, vectors: Array, adjoint: bool = False) -> Array:
        """a⁻¹ · vectors or a⁻ᴴ · vectors, for a few replicated vectors."""
        self._require_invertible()
        if adjoint:
            half = solve_triangular(self.lu, vectors, lower=False, adjoint=True)
            solved = solve_triangular(self.lu, half, lower=True, adjoint=True, unit=True)
            return solved[np.argsort(self.permutation)]
        half = solve_triangular(self.lu, vectors[self.permutation], lower=True, unit=True)
        return solve_triangular(self.lu, half, lower=False)


def _add_panel_factorization(graph: TaskGraph, panel: DistMatrix, pivoting: Pivoting) -> Value[Array]:
    """Factor a panel in its process column. Returns its row interchanges, which all ranks will receive."""
    process_row = panel.columns.team
    root = panel.columns.owner(0)
    width = panel.shape[1]
    swaps = Value[Array](np.empty(width, np.int64))

    def factor() -> None:
        factors = packed(panel.local, "F")
        swaps.value[...] = factor_panel(factors, panel.rows, pivoting)
        panel.local[...] = factors

    def broadcast() -> None:
        swaps.value = process_row.broadcast(swaps.value.copy(), root)

    if process_row.rank == root:
        flops = panel.region.size * width
        graph.transfer(panel.rows.team, "factor", factor, writes=[panel.region, swaps], flops=flops)
    if process_row.size > 1:
        graph.transfer(process_row, "pivots", broadcast, writes=[swaps])
    return swaps


def _add_interchanges(graph: TaskGraph, part: DistMatrix, swaps: Value[Array], *, urgent: bool) -> None:
    """Apply a panel's row interchanges to other columns, whose first row is that of the panel."""

    def work() -> None:
        interchange(part.local, part.rows, swaps.value)

    if part.columns.count:
        graph.transfer(part.rows.team, "interchange", work, [swaps], [part.region], urgent=urgent, flops=0)


def _add_step(graph: TaskGraph, a: DistMatrix, k: slice, pivoting: Pivoting) -> Value[Array]:
    """Add the tasks that eliminate block column k, and return its row interchanges."""
    width = k.stop - k.start
    panel = a[k.start :, k]
    earlier = a[k.start :, : k.start]
    later = a[k.start :, k.stop :]

    # Factor a(k:, k) in its process column, and send it along the process rows.
    swaps = _add_panel_factorization(graph, panel, pivoting)
    factored = column_panel(graph, "left", panel).region
    diagonal_rows = a.rows[k].count
    l_diagonal = factored[:diagonal_rows]
    l_below = factored[diagonal_rows:]

    for group, (j, urgent) in enumerate(column_groups(graph, later)):
        _add_interchanges(graph, later[:, j], swaps, urgent=urgent)

        # a(k, j) ← L(k, k)⁻¹ a(k, j). Any other process rows wait for this.
        beside = later[:width, j].T
        is_awaited = urgent or a.rows.team.size > 1
        add_panel_solve(graph, beside.region, l_diagonal.T, lower=False, unit=True, urgent=is_awaited)

        # a(k+1:, j) −= L(k+1:, k) a(k, j)
        right = column_panel(graph, f"right {group}", beside).region
        add_update(graph, later[width:, j], -1, l_below, right, urgent=urgent)
    _add_interchanges(graph, earlier, swaps, urgent=False)
    return swaps


def factor_lu(a: DistMatrix, pivoting: str = "tournament") -> LuFactors:
    """Factor a square or tall matrix in place. Costs mn² − n³/3 flops.

    A tournament chooses all the pivots of a panel in one reduction; partial pivoting needs one for each.
    """
    strategy = checked_pivoting(pivoting)
    has_whole_diagonal_blocks = (a.rows.offset - a.columns.offset) % a.block_size == 0
    if a.shape[0] < a.shape[1] or a.order != "F" or not has_whole_diagonal_blocks:
        raise ValueError(f"{a} must be square or tall, not transposed, with whole blocks on its diagonal")
    blocks = a.columns.blocks()
    swaps_of_panels = []
    with operation("lu") as graph:
        for graph.panel, k in enumerate(blocks):
            swaps_of_panels.append(_add_step(graph, a, k, strategy))

    permutation = np.arange(a.shape[0])
    for k, swaps in zip(blocks, swaps_of_panels, strict=True):
        targets, sources = moved_rows(swaps.value)
        permutation[k.start + targets] = permutation[k.start + sources]
    return LuFactors(a, permutation, diagonal(a))
