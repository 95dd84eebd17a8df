"""The pivoted LDLᴴ factorization of a Hermitian indefinite matrix."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.pivots import Pivots, choose_pivots
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, second_operand
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, set_diagonal
from distpolar.matrix.gather import move_rows
from distpolar.matrix.panels import panel_updates, realign, set_hermitian_columns
from distpolar.matrix.redistribute import adjoint, assign_rows, converted, permute_rows, workspace
from distpolar.matrix.symmetry import hermitian_copy, mirror_lower
from distpolar.runtime.tasks import TaskGraph, received


class Inertia(NamedTuple):
    positive: int
    negative: int
    zero: int


@dataclass(frozen=True)
class LdlFactors:
    """a[p][:, p] = L D Lᴴ, with p = `permutation` and L in the lower triangle of `l`."""

    l: DistMatrix  # noqa: E741
    d: BlockDiagonal
    permutation: Array

    @property
    def inertia(self) -> Inertia:
        values = self.d.eigh()[0]
        return Inertia(int((values > 0).sum()), int((values < 0).sum()), int((values == 0).sum()))

    @property
    def log_abs_determinant(self) -> float:
        return float(np.log(np.abs(self.d.eigh()[0]).astype(float)).sum())

    def divide_by_factor(self, x: DistMatrix) -> DistMatrix:
        """x ← x P L⁻ᴴ."""
        permute_rows(x.T, self.permutation)
        return solve_right(x, self.l, lower=True, adjoint=True, unit=True)

    def divide(self, x: DistMatrix) -> DistMatrix:
        """x ← x a⁻¹."""
        solve_right(self.d.divide(self.divide_by_factor(x)), self.l, lower=True, unit=True)
        permute_rows(x.T, np.argsort(self.permutation))
        return x

    def inverse(self) -> DistMatrix:
        """Overwrite L with a⁻¹. Costs 2n³/3 flops, and two matrices of workspace."""
        upper = set_diagonal(workspace(self.l), 1)
        solve_right(upper, self.l, lower=True, adjoint=True, unit=True, triangular_x=True)
        divided = self.d.divide(upper.copy())
        inverse = mirror_lower(
            multiply(divided, upper, adjoint_b=True, out=self.l, lower=True, lower_bandwidth=1)
        )
        for view in (inverse, inverse.T):
            permute_rows(view, np.argsort(self.permutation))
        return inverse

    def solve_vectors(self, vectors: Array) -> Array:
        """a⁻¹ · vectors, for a few replicated vectors."""
        half = solve_triangular(self.l, vectors[self.permutation], lower=True, unit=True)
        half = conjugate(self.d.divided_panel(conjugate(half).T)).T
        solved = solve_triangular(self.l, half, lower=True, adjoint=True, unit=True)
        return solved[np.argsort(self.permutation)]


def _panel_width(a: DistMatrix) -> int:
    """The next panel ends at a block boundary, which realigns the panels after delayed pivots.

    If only half a block or less remains, the next block is added. A panel has at least two columns, if the
    matrix does, so that a 2 × 2 pivot fits.
    """
    width = a.columns.blocks()[0].stop
    return min(a.shape[0], max(2, width if 2 * width > a.block_size else width + a.block_size))


def _eliminate(a: DistMatrix, done: int, permutation: Array) -> BlockDiagonal:
    """Run the task graph of the panel that starts at column `done`, and return its part of D."""
    rest = a[done:, done:]

    def interchange(pivots: Pivots) -> tuple[Array, Array]:
        """Permute the pivots to the front, and the columns that they displace to where the pivots were."""
        count = len(pivots.indices)
        displaced, vacated = (
            np.setdiff1d(np.arange(count), pivots.indices),
            pivots.indices[pivots.indices >= count],
        )
        targets, sources = (
            np.concatenate([np.arange(count), vacated]),
            np.concatenate([pivots.indices, displaced]),
        )
        targets, sources = targets[targets != sources], sources[targets != sources]
        permutation[done + targets] = permutation[done + sources]
        assign_rows(a[done:, :done], targets, a[done:, :done], sources)
        moved = pivots.leading_columns.T[displaced].T
        for panel in (pivots.l, moved):
            move_rows(panel, rest.rows, sources, panel, rest.rows, targets, "F")
        move_rows(pivots.ld, rest.rows, sources, pivots.ld, rest.rows, targets, "F")
        if len(vacated):
            set_hermitian_columns(rest, vacated, moved, received(realign(moved, rest.rows, rest.columns)))
        front = rest[:, :count]
        front.local[...] = pivots.l[:, front.column_indices]
        below = rest.rows.local(slice(count, None))
        return pivots.l[below], pivots.ld[below]

    def transpose(pivots: Pivots, panels: tuple[Array, Array]) -> Array:
        trailing = rest[len(pivots.indices) :, len(pivots.indices) :]
        return conjugate(received(realign(panels[1], trailing.rows, trailing.columns)))

    def update(pivots: Pivots, panels: tuple[Array, Array], transposed: Array) -> BlockDiagonal:
        trailing = rest[len(pivots.indices) :, len(pivots.indices) :]
        for part in panel_updates(trailing, -1, panels[0], transposed, lower=True):
            part.apply()
        return pivots.d

    graph = TaskGraph("ldl")
    pivots = graph.add_transfer(("pivots", done), partial(choose_pivots, rest, _panel_width(rest)))
    panels = graph.add_transfer(("interchange", done), interchange, pivots)
    transposed = graph.add_transfer(("transpose", done), transpose, pivots, panels)
    return graph.run(graph.add(("update", done), update, pivots, panels, transposed))


def factor_ldl(a: DistMatrix) -> LdlFactors:
    """Factor in place the Hermitian matrix whose lower triangle a holds. Costs n³/3 flops."""
    permutation, parts, done = np.arange(a.shape[0]), [], 0
    while done < a.shape[0]:
        parts.append(_eliminate(a, done, permutation))
        done += len(parts[-1].singles)
    return LdlFactors(a, BlockDiagonal.joined(parts), permutation)


class Ldl:
    """a[p][:, p] = L D Lᴴ with p = `permutation`.

    `l` is unit lower triangular, with entries of at most 8. D is Hermitian with blocks of order 1 and 2, and
    is given by its `diagonal` and `subdiagonal`. `inertia` counts the positive, negative and zero
    eigenvalues.
    """

    def __init__(self, factors: LdlFactors, given: MatrixLike) -> None:
        self._factors = factors
        self.l = like_input(keep_lower(factors.l), given)
        self.permutation = factors.permutation
        diagonal, self.subdiagonal = factors.d.bands()
        self.diagonal = diagonal.real
        self.inertia = factors.inertia

    def solve(self, b: MatrixLike) -> Any:
        """a⁻¹ b. Raises `BreakdownError` if a is singular."""
        factors = self._factors
        if not isinstance(b, DistMatrix) and np.ndim(b) == 1:
            return self.solve(np.asarray(b)[:, None])[:, 0]
        rhs = second_operand(b, factors.l, "the right-hand side")
        if rhs.shape[0] != factors.l.shape[0]:
            raise InputError(
                f"the right-hand side has {rhs.shape[0]} rows, but the matrix has {factors.l.shape[0]}"
            )
        with rhs.grid.threads():
            if rhs.dtype != factors.l.dtype:
                factors = LdlFactors(converted(factors.l, rhs.dtype), factors.d, factors.permutation)
            return like_input(adjoint(factors.divide(adjoint(rhs))), b)


def ldl(a: MatrixLike) -> Ldl:
    """Factor a Hermitian matrix, definite or not, with 1 × 1 and 2 × 2 pivots. Costs n³/3 flops."""
    matrix = distributed(a)
    with matrix.grid.threads():
        return Ldl(factor_ldl(hermitian_copy(matrix, "the matrix")), a)
