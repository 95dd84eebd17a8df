"""Bounds on the moduli of the eigenvalues of S, and tests of existence that the estimates allow.

For a square A, the extreme singular values are such bounds (Lemma 5.3 of Benner, Nakatsukasa and Penke).
"""

import math
from functools import partial

from distpolar.errors import NoDecompositionError, NotDefiniteError
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.newton import Inverse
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
_MARGIN_ABOVE = 1.05
_MARGIN_BELOW = 1.1
# The depth of the Krylov space of an inverse, whose largest singular value gives σ_min.
_INVERSE_DEPTH = 4


def upper_bound(estimate: float) -> float:
    """Raise an estimate of σ_max by its safety margin."""
    return estimate * _MARGIN_ABOVE


def with_safety_margins(lowest: float, highest: float) -> tuple[float, float]:
    """Widen estimates of σ_min and σ_max into bounds."""
    return lowest / _MARGIN_BELOW, upper_bound(highest)


def two_norm(problem: Problem, x: Matrix, depth: int = 5) -> float:
    """Estimate ‖x‖₂ from a Krylov space of this `depth`."""
    multiply = partial(matvec, x)
    multiply_adjoint = partial(matvec, x, adjoint=True)
    return norm_estimate(problem.template, multiply, multiply_adjoint, x.shape[1], depth)


def smallest_singular_value(x: DistMatrix, inverse: Inverse) -> float:
    """Estimate σ_min of a square x from its inverse."""
    if inverse.singular:
        return 0.0
    solve, solve_adjoint = inverse.operators()
    return 1 / norm_estimate(x, solve, solve_adjoint, x.shape[1], depth=_INVERSE_DEPTH)


def _smallest_singular_value_of_triangle(triangle: DistMatrix, *, lower: bool) -> float:
    solve = partial(solve_triangular, triangle, lower=lower)
    solve_adjoint = partial(solve, adjoint=True)
    return 1 / norm_estimate(triangle, solve, solve_adjoint, triangle.shape[1], depth=_INVERSE_DEPTH)


def _gram_rounding_error(n: int, eps: float) -> float:
    """The rounding error of a Gram matrix of order n and norm 1. It hides smaller eigenvalues."""
    return 4 * math.sqrt(n) * eps


def require_matching_inertia(problem: Problem, positive: int, negative: int, name: str) -> None:
    """Raise if Σₙ has more positive or more negative entries than the given inertia of the matrix `name`.

    If a decomposition exists, Σₙ equals WᴴΣₘW and is congruent to AᴴΣₘA. Hence neither Σₘ nor AᴴΣₘA can have
    fewer eigenvalues of either sign than Σₙ.
    """
    needed_positive = int((problem.column_signs > 0).sum())
    needed_negative = int((problem.column_signs < 0).sum())
    if needed_positive > positive or needed_negative > negative:
        raise NoDecompositionError(
            f"no decomposition exists: the column signature has {needed_positive} positive and "
            f"{needed_negative} negative entries, but {name} has {positive} positive and {negative} negative "
            "eigenvalues"
        )


def smallest_singular_value_from_gram(gram_matrix: DistMatrix) -> float | None:
    """Estimate σ_min(X) from the lower triangle of XᴴX, for ‖X‖₂ ≤ 1. None if rounding errors hide it."""
    try:
        factor = cholesky(workspace_copy(gram_matrix))
    except NotDefiniteError:
        return None
    smallest = _smallest_singular_value_of_triangle(factor, lower=True)
    if smallest**2 > _gram_rounding_error(gram_matrix.shape[0], epsilon(gram_matrix.dtype)):
        return smallest
    return None


def _smallest_modulus_from_signed_gram(problem: Problem, x: DistMatrix) -> float | None:
    """Estimate √σ_min(XᴴΣₘX), which is a lower bound since XᴴΣₘX = ΣₙS². None if rounding errors hide it."""
    n = x.shape[1]
    factors = factor_ldl(gram(x, problem.row_signs))
    inertia = factors.inertia
    if inertia.zero:
        return None
    smallest = 1 / norm_estimate(x, factors.solve_vectors, None, n)
    if smallest > _gram_rounding_error(n, problem.eps):
        require_matching_inertia(problem, inertia.positive, inertia.negative, "AᴴΣA")
        return math.sqrt(smallest)
    return None


def smallest_modulus_of_tall(problem: Problem, x: DistMatrix) -> float:
    """A lower bound on the moduli of the eigenvalues of S, for a tall x with ‖x‖₂ ≤ 1.

    It is 0 if the columns of x are dependent. σ_min(x) is no such bound: if a vector v in the range of x is
    nearly Σ-neutral, vᴴΣv ≈ 0, then S can have far smaller eigenvalues.
    """
    # For the identity signature, the caller has tried the Gram matrix already.
    if not problem.standard:
        from_gram = _smallest_modulus_from_signed_gram(problem, x)
        if from_gram is not None:
            return from_gram

    # X = QR has the singular values of R.
    factored = x.copy()
    factor_qr(factored)
    if not diagonal(factored).all():
        return 0.0
    smallest = _smallest_singular_value_of_triangle(factored[: x.shape[1], :], lower=False)
    if problem.standard or smallest <= problem.rank_threshold:
        return smallest
    if smallest > problem.eps**0.25:
        raise NoDecompositionError(
            "no decomposition exists to working precision: AᴴΣA is singular although A has full rank, "
            "so a combination of its columns is Σ-neutral"
        )
    return problem.eps
