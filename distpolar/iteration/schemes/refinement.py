"""Correcting a computed sign function X of A.

With S = XA, the part Δ of the error that anticommutes with X solves the Sylvester equation

    SΔ + ΔS = C,  where C is the part of X(AX − XA) that anticommutes with X.

Two digits of Δ suffice. They come from Newton's iteration for the sign of [[S, C], [0, −S]], which is
[[I, 2Δ], [0, −I]]. S is shifted a little first. Where its eigenvalues are tiny, the exact Δ is so large that
Δ² spoils X² = I, and it hardly changes the residual. A correction is kept only if it proves itself.
"""

import math

from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.selfadjoint import selfadjoint_factor
from distpolar.iteration.verification.residuals import Errors, full_errors
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, frobenius_norm
from distpolar.matrix.paired import Matrix, dense
from distpolar.matrix.symmetry import pseudosymmetrize

# The limit on the Newton steps for the Sylvester equation. They end once ‖S − I‖_F is below the tolerance.
_MOST_STEPS = 40
_TOLERANCE = 0.1
# S is shifted by this power of ε, relative to its norm. A shift above √ε keeps Δ² below ε.
_SHIFT_EXPONENT = 0.375
# The residual must fall by this factor, which is more than the rounding errors in measuring it.
_LEAST_GAIN = 0.8
# Rounding errors alone change the measured ‖X² − I‖_F by up to this factor.
_NOISE = 1.05


def _solve_sylvester(s: DistMatrix, c: DistMatrix) -> DistMatrix | None:
    """Return Δ with SΔ + ΔS = C, or None if the iteration fails. Overwrites s and c."""
    for _ in range(_MOST_STEPS):
        distance_to_identity = frobenius_norm(add_to_diagonal(s.copy(), -1))
        if distance_to_identity < _TOLERANCE:
            c.local *= 0.5
            return c
        factors = factor_lu(s.copy())
        if factors.singular:
            break
        inverse = factors.inverse()
        mu = math.sqrt(frobenius_norm(inverse) / frobenius_norm(s))
        if not 0 < mu < math.inf:
            break
        # C ← (μC + S⁻¹CS⁻¹/μ) / 2 and S ← (μS + S⁻¹/μ) / 2
        multiply(multiply(inverse, c), inverse, alpha=1 / (2 * mu), beta=mu / 2, out=c)
        combine(s, mu / 2, inverse, 1 / (2 * mu))
    return None


def _errors(problem: Problem, x: DistMatrix) -> Errors:
    return full_errors(problem, x, selfadjoint_factor(problem, x))


def _anticommuting_part(y: DistMatrix, x: DistMatrix) -> DistMatrix:
    """Overwrite y with (y − xyx) / 2, its part that anticommutes with x."""
    return multiply(multiply(x, y), x, alpha=-0.5, beta=0.5, out=y)


def refined_sign(problem: Problem, w: Matrix) -> tuple[Matrix, bool]:
    """Try to correct the sign function w. Returns the sign function to use, and whether it was corrected.

    The correction is kept if the residual is lower, and X² = I holds no worse.
    """
    a = dense(problem.a)
    x = dense(w)
    s = multiply(x, a)
    commutator = combine(multiply(a, x), 1, s, -1)
    c = multiply(x, commutator)
    del commutator
    _anticommuting_part(c, x)
    shift = problem.eps**_SHIFT_EXPONENT * frobenius_norm(s) / frobenius_norm(x)
    add_to_diagonal(s, shift)
    delta = _solve_sylvester(s, c)
    del s, c
    if delta is None:
        return w, False
    # The errors of an ill-conditioned solve need not anticommute with X, and would spoil X² = I.
    _anticommuting_part(delta, x)
    if problem.pseudosymmetric:
        pseudosymmetrize(delta, problem.row_signs)
    # X − Δ overwrites Δ.
    corrected = combine(delta, -1, x, 1)

    before = _errors(problem, x)
    after = _errors(problem, corrected)
    residual_is_lower = after.residual < _LEAST_GAIN * before.residual
    orthogonality_is_kept = after.orthogonality <= _NOISE * before.orthogonality
    if residual_is_lower and orthogonality_is_kept:
        return corrected, True
    return w, False
