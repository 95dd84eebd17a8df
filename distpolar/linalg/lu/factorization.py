"""The LU factorization with tournament pivoting (CALU) or partial pivoting."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, packed
from distpolar.linalg.lu.panel import checked_pivoting, factor_panel, interchange
from distpolar.linalg.lu.tournament import moved_rows
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.triangular import solve_right
from distpolar.linalg.updates import add_panel_solve, add_update, column_groups
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, set_diagonal
from distpolar.matrix.panels import column_panel
from distpolar.matrix.redistribute import permute_rows, workspace
from distpolar.runtime.regions import Value
from distpolar.runtime.tasks import operation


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
        with operation("lu solve") as graph:
            solve_right(x, self.lu, lower=False, bandwidth=0 if upper_triangular else None, graph=graph)
            solve_right(x, self.lu, lower=True, unit=True, graph=graph)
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
    all_swaps: list[tuple[int, Value[Array]]] = []

    def factor(tall: DistMatrix, swaps: Value[Array]) -> None:
        factors = packed(tall.local, "F")
        swaps.value[...] = factor_panel(factors, tall.rows, strategy)
        tall.local[...] = factors

    def broadcast(swaps: Value[Array], root: int) -> None:
        swaps.value = team.broadcast(swaps.value.copy(), root)

    def add_interchanges(part: DistMatrix, swaps: Value[Array], urgent: bool) -> None:
        if part.columns.count:
            work = lambda: interchange(part.local, part.rows, swaps.value)  # noqa: E731
            graph.transfer(a.rows.team, "interchange", work, [swaps], [part.region], urgent=urgent, flops=0)

    with operation("lu") as graph:
        for graph.panel, k in enumerate(a.columns.blocks()):
            tall, root, width = a[k.start :, k], a.columns.owner(k.start), k.stop - k.start
            all_swaps.append((k.start, swaps := Value[Array](np.empty(width, np.int64))))

            # Factor a(k:, k) in its process column, and send it along the process rows.
            if team.rank == root:
                work, flops = partial(factor, tall, swaps), tall.region.size * width
                graph.transfer(a.rows.team, "factor", work, writes=[tall.region, swaps], flops=flops)
            if team.size > 1:
                graph.transfer(team, "pivots", partial(broadcast, swaps, root), writes=[swaps])
            panel, top = column_panel(graph, "left", tall).region, a.rows[k].count

            # a(k, j) ← L(k, k)⁻¹ a(k, j) and a(k+1:, j) −= L(k+1:, k) a(k, j), for each later group j
            later = a[k.start :, k.stop :]
            for group, (j, urgent) in enumerate(column_groups(graph, later)):
                add_interchanges(later[:, j], swaps, urgent)
                beside = later[:width, j].T
                is_awaited = urgent or a.rows.team.size > 1
                add_panel_solve(
                    graph, beside.region, panel[:top].T, lower=False, unit=True, urgent=is_awaited
                )
                right = column_panel(graph, f"right {group}", beside).region
                add_update(graph, later[width:, j], -1, panel[top:], right, urgent=urgent)
            add_interchanges(a[k.start :, : k.start], swaps, False)

    permutation = np.arange(a.shape[0])
    for first, swaps in all_swaps:
        targets, sources = moved_rows(swaps.value)
        permutation[first + targets] = permutation[first + sources]
    return LuFactors(a, permutation, diagonal(a))
