"""The pivoted LDLᴴ factorization of a Hermitian indefinite matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distpolar.errors import BreakdownError, InputError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.ldl.dividend import Dividend
from distpolar.linalg.ldl.elimination import eliminate
from distpolar.linalg.ldl.zero_pivots import zero_eigenvalues
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, second_operand
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower
from distpolar.matrix.redistribute import adjoint, converted, permute_rows, selected_rows
from distpolar.matrix.symmetry import hermitian_copy
from distpolar.runtime.tasks import TaskGraph, operation


class Inertia(NamedTuple):
    """The numbers of positive, negative and zero eigenvalues."""

    positive: int
    negative: int
    zero: int

    @classmethod
    def of(cls, values: Array) -> Inertia:
        positive = int((values > 0).sum())
        negative = int((values < 0).sum())
        zero = int((values == 0).sum())
        return cls(positive, negative, zero)


@dataclass(frozen=True)
class LdlFactors:
    """a[p][:, p] = L D Lᴴ, with p = `permutation` and L in the lower triangle of `l`."""

    l: DistMatrix  # noqa: E741
    d: BlockDiagonal
    permutation: Array

    @property
    def inertia(self) -> Inertia:
        return Inertia.of(self.d.eigenvalues())

    def divide_by_factor(self, x: DistMatrix) -> DistMatrix:
        """x ← x P L⁻ᴴ."""
        permute_rows(x.T, self.permutation)
        return solve_right(x, self.l, lower=True, adjoint=True, unit=True)

    def divided(self, x: DistMatrix) -> DistMatrix:
        """x a⁻¹ = x P L⁻ᴴ D⁻¹ L⁻¹ Pᵀ, as a new matrix."""
        result = selected_rows(x.T, self.permutation).T
        with operation("ldl solve") as graph:
            solve_right(result, self.l, lower=True, adjoint=True, unit=True, graph=graph)
            self.d.divide(result, graph)
            solve_right(result, self.l, lower=True, unit=True, graph=graph)
        permute_rows(result.T, np.argsort(self.permutation))
        return result

    def solve_vectors(self, vectors: Array) -> Array:
        """a⁻¹ · vectors, for a few replicated vectors."""
        x = solve_triangular(self.l, vectors[self.permutation], lower=True, unit=True)
        # D⁻¹ x = (xᴴ D⁻¹)ᴴ
        x_adjoint = self.d.divide_panel(conjugate(x).T)
        x = solve_triangular(self.l, conjugate(x_adjoint).T, lower=True, adjoint=True, unit=True)
        return x[np.argsort(self.permutation)]


def factor_ldl(a: DistMatrix, graph: TaskGraph | None = None) -> LdlFactors:
    """Factor in place the Hermitian matrix whose lower triangle a holds. Costs n³/3 flops.

    As long as pivots are found in the diagonal blocks, this is one graph. It starts with the tasks that
    `graph` holds, if one is given, and has run when the function returns.
    """
    d, permutation = eliminate(a, Dividend.without_rows(a), graph, keeps_factor=True)
    return LdlFactors(a, d, permutation)


def divide_by_hermitian(x: DistMatrix, a: DistMatrix, graph: TaskGraph | None = None) -> DistMatrix:
    """x ← x a⁻¹ = x P L⁻ᴴ D⁻¹ L⁻¹ Pᵀ, where a and `graph` are treated as by `factor_ldl`."""
    dividend = Dividend(x, BlockDiagonal.inverse, bandwidth=x.shape[0])
    d, permutation = eliminate(a, dividend, graph, keeps_factor=True)
    d.require_invertible()
    solve_right(x, a, lower=True, unit=True)
    permute_rows(x.T, np.argsort(permutation))
    return x


class Ldl:
    """a[p][:, p] = L D Lᴴ with p = `permutation`.

    `l` is unit lower triangular, with entries of at most 8. D is Hermitian with blocks of order 1 and 2, and
    is given by its `diagonal` and `subdiagonal`. `inertia` counts the positive, negative and zero
    eigenvalues. A pivot that is only the rounding error of the entries that formed it counts as zero, and is
    0 in D.
    """

    def __init__(self, factors: LdlFactors, like: MatrixLike) -> None:
        self._factors = factors
        self.l = like_input(keep_lower(factors.l), like)
        self.permutation = factors.permutation
        values, vectors = factors.d.eigh()
        is_zero = zero_eigenvalues(factors.l, factors.d)
        values[is_zero] = 0
        self.inertia = Inertia.of(values)
        diagonal, self.subdiagonal = factors.d.bands()
        self.diagonal = np.where(is_zero, 0, diagonal.real)
        # A 2 × 2 pivot with an eigenvalue that counts as zero is formed again, as V Λ Vᴴ.
        for first, v in zip(vectors.firsts.tolist(), vectors.pairs, strict=True):
            pair = slice(first, first + 2)
            if is_zero[pair].any():
                block = (v * values[pair]) @ conjugate(v).T
                self.diagonal[pair] = block.diagonal().real
                self.subdiagonal[first] = block[1, 0]

    def solve(self, b: MatrixLike) -> Any:
        """a⁻¹ b. Raises `BreakdownError` if a is singular."""
        factors = self._factors
        if self.inertia.zero:
            raise BreakdownError(
                f"the matrix is singular to working precision: its nullity is {self.inertia.zero}"
            )
        if not isinstance(b, DistMatrix) and np.ndim(b) == 1:
            column = np.asarray(b)[:, None]
            return self.solve(column)[:, 0]
        rhs = second_operand(b, factors.l, "the right-hand side")
        if rhs.shape[0] != factors.l.shape[0]:
            raise InputError(
                f"the right-hand side has {rhs.shape[0]} rows, but the matrix has {factors.l.shape[0]}"
            )
        with rhs.grid.threads():
            if rhs.dtype != factors.l.dtype:
                factors = LdlFactors(converted(factors.l, rhs.dtype), factors.d, factors.permutation)
            # a⁻¹ b = (bᴴ a⁻¹)ᴴ
            solution = factors.divided(adjoint(rhs))
            solution = adjoint(solution)
            return like_input(solution, b)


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
        factors = factor_ldl(hermitian_copy(matrix, "the matrix"))
        return Ldl(factors, like=a)
