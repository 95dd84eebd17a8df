"""The pivoted LDLᴴ factorization of a Hermitian indefinite matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import BreakdownError, InputError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.diagonal_blocks import eliminate_diagonal_blocks
from distpolar.linalg.ldl.wide_search import eliminate_by_wide_search
from distpolar.linalg.ldl.zero_pivots import zero_eigenvalues
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, second_operand
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, set_diagonal
from distpolar.matrix.redistribute import (
    adjoint,
    converted,
    permute_rows,
    selected_rows,
    workspace,
)
from distpolar.matrix.symmetry import hermitian_copy, mirror_lower
from distpolar.runtime.tasks import TaskGraph, operation


class Inertia(NamedTuple):
    positive: int
    negative: int
    zero: int

    @classmethod
    def of(cls, values: Array) -> Inertia:
        return cls(int((values > 0).sum()), int((values < 0).sum()), int((values == 0).sum()))


@dataclass(frozen=True)
class LdlFactors:
    """a[p][:, p] = L D Lᴴ, with p = `permutation` and L in the lower triangle of `l`."""

    l: DistMatrix  # noqa: E741
    d: BlockDiagonal
    permutation: Array

    @property
    def inertia(self) -> Inertia:
        return Inertia.of(self.d.eigh()[0])

    @property
    def log_abs_determinant(self) -> float:
        return float(np.log(np.abs(self.d.eigh()[0]).astype(float)).sum())

    def permuted(self, x: DistMatrix) -> DistMatrix:
        """x P as a new matrix."""
        return selected_rows(x.T, self.permutation).T

    def solve_adjoint_factor(
        self, x: DistMatrix, graph: TaskGraph | None = None, bandwidth: int | None = None
    ) -> DistMatrix:
        """x ← x L⁻ᴴ, with the arguments of `solve_right`."""
        return solve_right(x, self.l, lower=True, adjoint=True, unit=True, bandwidth=bandwidth, graph=graph)

    def divide_by_factor(self, x: DistMatrix) -> DistMatrix:
        """x ← x P L⁻ᴴ."""
        permute_rows(x.T, self.permutation)
        return self.solve_adjoint_factor(x)

    def divided(self, x: DistMatrix) -> DistMatrix:
        """x a⁻¹ as a new matrix."""
        result = self.permuted(x)
        with operation("ldl solve") as graph:
            self.d.divide(self.solve_adjoint_factor(result, graph), graph)
            solve_right(result, self.l, lower=True, unit=True, graph=graph)
        permute_rows(result.T, np.argsort(self.permutation))
        return result

    def inverse(self) -> DistMatrix:
        """Overwrite L with a⁻¹. Costs 2n³/3 flops, and two matrices of workspace."""
        upper = self.solve_adjoint_factor(set_diagonal(workspace(self.l), 1), bandwidth=0)
        divided = self.d.divide(upper.copy())
        inverse = mirror_lower(
            multiply(divided, upper, adjoint_b=True, out=self.l, lower=True, bandwidths=(1, 0))
        )
        for view in (inverse, inverse.T):
            permute_rows(view, np.argsort(self.permutation))
        return inverse

    def solve_vectors(self, vectors: Array) -> Array:
        """a⁻¹ · vectors, for a few replicated vectors."""
        half = solve_triangular(self.l, vectors[self.permutation], lower=True, unit=True)
        half = conjugate(self.d.divide_panel(conjugate(half).T)).T
        solved = solve_triangular(self.l, half, lower=True, adjoint=True, unit=True)
        return solved[np.argsort(self.permutation)]


def factor_ldl(a: DistMatrix, graph: TaskGraph | None = None) -> LdlFactors:
    """Factor in place the Hermitian matrix whose lower triangle a holds. Costs n³/3 flops.

    As long as pivots are found in the diagonal blocks, this is one graph. It starts with the tasks that
    `graph` holds, if one is given, and has run when the function returns.
    """
    n, graph = a.shape[0], graph or TaskGraph("ldl")
    permutation, parts, done, panels = np.arange(n), list[BlockDiagonal](), 0, n
    while done < n:
        d, stalled = eliminate_diagonal_blocks(graph, a, done, panels, permutation)
        parts.append(d)
        done += len(d.singles)
        if stalled:
            parts.append(eliminate_by_wide_search(graph, a, done, permutation))
            done += len(parts[-1].singles)
        # Tasks after a stall are built in vain, so the next graphs start short.
        panels = 2 if stalled else 2 * panels
    return LdlFactors(a, BlockDiagonal.joined(parts), permutation)


class Ldl:
    """a[p][:, p] = L D Lᴴ with p = `permutation`.

    `l` is unit lower triangular, with entries of at most 8. D is Hermitian with blocks of order 1 and 2, and
    is given by its `diagonal` and `subdiagonal`. `inertia` counts the positive, negative and zero
    eigenvalues. A pivot that is only the rounding error of the entries that formed it counts as zero, and is
    0 in D.
    """

    def __init__(self, factors: LdlFactors, given: MatrixLike) -> None:
        self._factors = factors
        self.l = like_input(keep_lower(factors.l), given)
        self.permutation = factors.permutation
        (values, vectors), zero = factors.d.eigh(), zero_eigenvalues(factors.l, factors.d)
        values[zero] = 0
        self.inertia = Inertia.of(values)
        diagonal, self.subdiagonal = factors.d.bands()
        self.diagonal = np.where(zero, 0, diagonal.real)
        for k, v in zip(vectors.firsts.tolist(), vectors.pairs, strict=True):
            if zero[k : k + 2].any():
                block = v * values[k : k + 2] @ conjugate(v).T
                self.diagonal[k : k + 2], self.subdiagonal[k] = block.diagonal().real, block[1, 0]

    def solve(self, b: MatrixLike) -> Any:
        """a⁻¹ b. Raises `BreakdownError` if a is singular."""
        factors = self._factors
        if self.inertia.zero:
            raise BreakdownError(
                f"the matrix is singular to working precision: its nullity is {self.inertia.zero}"
            )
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
            return like_input(adjoint(factors.divided(adjoint(rhs))), b)


def ldl(a: MatrixLike) -> Ldl:
    """Factor a Hermitian matrix, definite or not, with 1 × 1 and 2 × 2 pivots. It costs n³/3 flops.

    The entries of L are bounded, but no residual is checked.

    Parameters
    ----------
    a : array_like or DistMatrix
        The matrix. It may be singular.

    Returns
    -------
    Ldl
        With p = `permutation`, `a[p][:, p]` is LDLᴴ. It has `l`, the `diagonal` and `subdiagonal` of D, the
        `inertia` (the numbers of positive, negative and zero eigenvalues), and `solve(b)`.

    Raises
    ------
    InputError
        If a is not Hermitian.

    References
    ----------
    J. R. Bunch and L. Kaufman, Some stable methods for calculating inertia and solving symmetric linear
    systems, 1977, doi:10.1090/S0025-5718-1977-0428694-0.

    Examples
    --------
    >>> import distpolar
    >>> factors = distpolar.ldl([[0.0, 2.0], [2.0, 0.0]])
    >>> tuple(factors.inertia), factors.solve([2.0, 4.0])
    ((1, 1, 0), array([2., 1.]))
    """
    matrix = distributed(a)
    with matrix.grid.threads():
        return Ldl(factor_ldl(hermitian_copy(matrix, "the matrix")), a)
