"""Bounds on the moduli of the eigenvalues of S, and what they reveal about existence."""

import math
from functools import partial

from distpolar.errors import NoDecompositionError
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.newton import IterateFactors
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import matvec, norm_estimate, solve_triangular
from distpolar.linalg.product import gram
from distpolar.linalg.qr.householder import factor as factor_qr
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Matrix

# Krylov estimates lie inside the spectrum, nearly always by less than these factors.
_MARGIN_ABOVE, _MARGIN_BELOW = 1.05, 1.1


def with_safety_margins(lowest: float, highest: float) -> tuple[float, float]:
    return lowest / _MARGIN_BELOW, highest * _MARGIN_ABOVE


def two_norm(problem: Problem, x: Matrix, depth: int = 5) -> float:
    forward, backward = partial(matvec, x), partial(matvec, x, adjoint=True)
    return norm_estimate(problem.template, forward, backward, x.shape[1], depth)


def smallest_singular_value(x: DistMatrix, factored: IterateFactors) -> float:
    if factored.singular:
        return 0.0
    return 1 / norm_estimate(x, factored.solve, factored.solve_adjoint, x.shape[1], depth=4)


def require_matching_inertia(problem: Problem, positive: int, negative: int, name: str) -> None:
    """Σₙ is congruent to AᴴΣₘA and to WᴴΣₘW, so neither may have fewer signs of a kind."""
    wanted = int((problem.column_signs > 0).sum()), int((problem.column_signs < 0).sum())
    if wanted[0] > positive or wanted[1] > negative:
        raise NoDecompositionError(
            f"no decomposition exists: the column signature has {wanted[0]} positive and {wanted[1]} "
            f"negative entries, but {name} has {positive} positive and {negative} negative eigenvalues"
        )


def smallest_modulus_of_tall(problem: Problem, x: DistMatrix) -> float:
    """A lower bound for S of a tall x with ‖x‖₂ ≤ 1, or 0 if its columns are dependent.

    σ_min(x) alone would not do: columns that are nearly Σ-neutral make S far smaller.
    """
    n, factors = x.shape[1], factor_ldl(gram(x, problem.row_signs))
    if not factors.inertia.zero:
        square = 1 / norm_estimate(x, factors.solve_vectors, None, n)
        if square > 4 * math.sqrt(n) * problem.eps:
            require_matching_inertia(problem, *factors.inertia[:2], "AᴴΣA")
            return math.sqrt(square)
    del factors
    factored = x.copy()
    factor_qr(factored)
    if not diagonal(factored).all():
        return 0.0
    solve = partial(solve_triangular, factored[:n, :], lower=False)
    smallest = 1 / norm_estimate(x, solve, partial(solve, adjoint=True), n, depth=4)
    if problem.standard or smallest <= problem.rank_threshold:
        return smallest
    if smallest > problem.eps**0.25:
        raise NoDecompositionError(
            "no decomposition exists to working precision: AᴴΣA is singular although A has full rank, "
            "so a combination of its columns is Σ-neutral"
        )
    return problem.eps
