"""Bounds on the moduli of the eigenvalues of S, and tests of existence that the estimates allow.

For a square A, the extreme singular values are such bounds (Lemma 5.3 of Benner, Nakatsukasa and Penke).
"""

import math
from functools import partial

from distpolar.errors import NoDecompositionError, NotDefiniteError
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.newton import IterateFactors
from distpolar.kernels.arrays import epsilon
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import matvec, norm_estimate, solve_triangular
from distpolar.linalg.product import gram
from distpolar.linalg.qr.householder import factor as factor_qr
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Matrix
from distpolar.matrix.redistribute import workspace_copy

# Krylov methods underestimate σ_max and overestimate σ_min, nearly always by less than these factors.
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
    """Raise if Σₙ has more positive or more negative entries than the given inertia of the matrix `name`.

    If a decomposition exists, Σₙ equals WᴴΣₘW and is congruent to AᴴΣₘA. Hence neither Σₘ nor AᴴΣₘA can have
    fewer eigenvalues of either sign than Σₙ.
    """
    wanted = int((problem.column_signs > 0).sum()), int((problem.column_signs < 0).sum())
    if wanted[0] > positive or wanted[1] > negative:
        raise NoDecompositionError(
            f"no decomposition exists: the column signature has {wanted[0]} positive and {wanted[1]} "
            f"negative entries, but {name} has {positive} positive and {negative} negative eigenvalues"
        )


def smallest_singular_value_from_gram(square: DistMatrix) -> float | None:
    """σ_min(X) from the lower triangle of XᴴX, for ‖X‖₂ ≤ 1; or None if rounding errors hide it."""
    n = square.shape[0]
    try:
        solve = partial(solve_triangular, cholesky(workspace_copy(square)), lower=True)
    except NotDefiniteError:
        return None
    smallest = 1 / norm_estimate(square, solve, partial(solve, adjoint=True), n, depth=4)
    return smallest if smallest**2 > 4 * math.sqrt(n) * epsilon(square.dtype) else None


def smallest_modulus_of_tall(problem: Problem, x: DistMatrix) -> float:
    """A lower bound on the moduli of the eigenvalues of S, for a tall x with ‖x‖₂ ≤ 1.

    It is 0 if the columns of x are dependent. σ_min(x) is no such bound: if a vector v in the range of x is
    nearly Σ-neutral, vᴴΣv ≈ 0, then S can have far smaller eigenvalues.
    """
    n = x.shape[1]
    # For the identity signature, the caller has tried the Gram matrix already.
    if not problem.standard and not (factors := factor_ldl(gram(x, problem.row_signs))).inertia.zero:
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
