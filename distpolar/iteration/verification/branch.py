"""Checking that S has no eigenvalue in the left half-plane, which small residuals do not show."""

import math

from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, frobenius_norm
from distpolar.matrix.paired import Matrix, dense

_MAX_STEPS = 60


def _sign_is_identity(x: DistMatrix) -> bool:
    """Whether sign x = I, that is, whether all eigenvalues of x lie in the right half-plane. Overwrites x.

    Newton's iteration keeps each eigenvalue in its half-plane, and takes those on the right to 1.
    """
    for _ in range(_MAX_STEPS):
        factors = factor_lu(x.copy())
        if factors.singular:
            return False
        mu = math.exp(-factors.log_abs_determinant / x.shape[0])
        inverse = factors.inverse()
        converged = frobenius_norm(x, minus=inverse) < 0.1
        combine(x, mu / 2, inverse, 1 / (2 * mu))
        del factors, inverse
        if frobenius_norm(add_to_diagonal(x.copy(), -1)) < 0.9:
            return True
        if converged:
            break
    return False


def _are_definite(parts: list[DistMatrix]) -> bool:
    try:
        for part in parts:
            cholesky(part)
    except NotDefiniteError:
        return False
    return True


def require_principal_branch(problem: Problem, w: Matrix, s: Matrix, definite: bool, slack: float) -> None:
    """Raise `VerificationError` if an eigenvalue of S has a real part below −slack · ‖S‖_F.

    If ΣA is `definite`, the test is instead that ΣW is definite with the same sign.
    """
    if definite:
        right = _are_definite(form_of(problem).split(w))
    else:
        s = dense(s)
        shifted = add_to_diagonal(s.copy(), slack * (frobenius_norm(s) or 1))
        right = _are_definite([shifted]) if problem.standard else _sign_is_identity(shifted)
    if not right:
        raise VerificationError("the result failed verification: S has an eigenvalue in the left half-plane")
