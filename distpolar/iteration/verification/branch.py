"""Checking that S has no eigenvalue in the left half-plane, which small residuals do not show."""

import math

import numpy as np

from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.selfadjoint import selfadjoint_factor
from distpolar.kernels.arrays import conjugate
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.probes import matvec, orthonormal_to, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, diagonal, frobenius_norm, scale
from distpolar.matrix.paired import Matrix, dense
from distpolar.matrix.redistribute import workspace_copy

_MAX_STEPS = 60
# The Krylov space of S that is searched for eigenvalues on the wrong side has this many blocks and columns.
_KRYLOV_DEPTH, _KRYLOV_WIDTH = 16, 4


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
    """Overwrites the parts."""
    try:
        while parts:
            cholesky(parts.pop())
    except NotDefiniteError:
        return False
    return True


def _trace_of_s(problem: Problem, w: DistMatrix) -> float:
    """tr(Σₙ Wᴴ Σₘ A), without forming the product."""
    a, total = dense(problem.a), 0.0
    for span in w.strip_spans():
        products = (conjugate(w.local[:, span]) * a.local[:, span]).real
        total += problem.row_signs[w.row_indices] @ products @ problem.column_signs[w.column_indices[span]]
    return float(w.grid.everyone.max(w.grid.everyone.sum(float(total))))


def _has_left_ritz_value(problem: Problem, w: DistMatrix, s: Matrix | None) -> bool:
    """Whether a Ritz value of S lies in the left half-plane by clearly more than its residual."""
    n = w.shape[1]
    block = random_vectors(n, min(n, _KRYLOV_WIDTH), w.dtype, seed=8)
    basis = images = block[:, :0]
    for _ in range(min(_KRYLOV_DEPTH, -(-n // _KRYLOV_WIDTH))):
        block = orthonormal_to(basis, block)
        basis = np.hstack([basis, block])
        block = problem.star(w, matvec(problem.a, block)).astype(w.dtype) if s is None else matvec(s, block)
        images = np.hstack([images, block])
    values, vectors = np.linalg.eig(conjugate(basis).T @ images)
    residuals = np.linalg.norm(images @ vectors - basis @ vectors * values, axis=0)
    return w.grid.everyone.any((-values.real > 3 * residuals + problem.eps**0.5 * np.abs(values).max()).any())


def _inertia_differs(problem: Problem, w: DistMatrix, s: Matrix | None, slack: float) -> bool:
    """On the principal branch, S can be moved to I through self-adjoint matrices that are not singular.

    So ΣₙS has the inertia of Σₙ and, for a sign function, ΣW has that of ΣA. A real eigenvalue of S on the
    wrong side changes the inertia by one, however small it is.
    """

    def negative(x: DistMatrix) -> int:
        return factor_ldl(scale(x, problem.column_signs)).inertia.negative

    if s is None:
        return negative(workspace_copy(w)) != negative(workspace_copy(dense(problem.a)))
    return negative(_shifted(s, slack)) != (problem.column_signs < 0).sum()


def _shifted(s: Matrix, slack: float) -> DistMatrix:
    copy = workspace_copy(dense(s))
    return add_to_diagonal(copy, slack * (frobenius_norm(copy) or 1))


def branch_is_in_doubt(problem: Problem, w: DistMatrix, s: Matrix | None, slack: float) -> bool:
    """Tests of up to 2n³/3 flops, for where the proof is expensive. s is None for a sign function."""
    if problem.unstructured:
        return _has_left_ritz_value(problem, w, s)
    if _trace_of_s(problem, w) < 0 or _has_left_ritz_value(problem, w, s):
        return True
    return _inertia_differs(problem, w, s, slack)


def _require(principal: bool) -> None:
    if not principal:
        raise VerificationError("the result failed verification: S has an eigenvalue in the left half-plane")


def require_definite_branch(problem: Problem, w: Matrix) -> None:
    """For a definite ΣA, raise `VerificationError` unless ΣW is definite with the same sign."""
    if problem.standard:
        # The unitary matrix ±W is I if its trace is n.
        signs = np.sign(diagonal(dense(problem.a)).real)
        trace = (signs * diagonal(dense(w))).real.sum(dtype=float)
        _require(bool(problem.template.grid.everyone.max(len(signs) - trace) < 1))
    else:
        _require(_are_definite(form_of(problem).split(w)))


def require_principal_branch(problem: Problem, w: Matrix, s: Matrix | None, slack: float) -> None:
    """Raise `VerificationError` if an eigenvalue of S has a real part below −slack · ‖S‖_F."""
    shifted = _shifted(selfadjoint_factor(problem, w) if s is None else s, slack)
    _require(_are_definite([shifted]) if problem.standard else _sign_is_identity(shifted))
