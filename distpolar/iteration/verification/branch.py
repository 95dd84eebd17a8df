"""Checking that S has no eigenvalue in the left half-plane, which small residuals do not show."""

import math

import numpy as np

from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.selfadjoint import selfadjoint_factor
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.probes import matvec, orthonormal_to, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, diagonal, frobenius_norm, scale
from distpolar.matrix.paired import Matrix, dense
from distpolar.matrix.redistribute import workspace_copy

# The limit on the Newton steps that prove the branch.
_MOST_STEPS = 60
# Newton's iteration has converged, to whatever sign, once ‖X − X⁻¹‖_F is below this.
_CONVERGED_GAP = 0.1
# Within this distance of I, which is less than 1, all eigenvalues lie in the right half-plane.
_SAFE_DISTANCE = 0.9
# The Krylov space of S that is searched for eigenvalues on the wrong side has this many blocks and columns.
_KRYLOV_DEPTH = 16
_KRYLOV_WIDTH = 4
# A Ritz value is clearly on the wrong side if it is further from the axis than this many times its residual.
_RITZ_MARGIN = 3
# An eigenvalue of S may lie on the wrong side by this many times the residual of the decomposition.
_SLACK_PER_RESIDUAL = 10


def branch_slack(residual: float, eps: float) -> float:
    """How far an eigenvalue of S may lie in the left half-plane, relative to ‖S‖_F."""
    return _SLACK_PER_RESIDUAL * max(residual, eps)


def _sign_is_identity(x: DistMatrix) -> bool:
    """Whether sign x = I, that is, whether all eigenvalues of x lie in the right half-plane. Overwrites x.

    Newton's iteration keeps each eigenvalue in its half-plane, and takes those on the right to 1.
    """
    for _ in range(_MOST_STEPS):
        factors = factor_lu(x.copy())
        if factors.singular:
            return False
        mu = math.exp(-factors.log_abs_determinant / x.shape[0])
        inverse = factors.inverse()
        converged = frobenius_norm(x, minus=inverse) < _CONVERGED_GAP
        combine(x, mu / 2, inverse, 1 / (2 * mu))
        del factors, inverse
        distance_to_identity = frobenius_norm(add_to_diagonal(x.copy(), -1))
        if distance_to_identity < _SAFE_DISTANCE:
            return True
        if converged:
            break
    return False


def _are_definite(parts: list[DistMatrix]) -> bool:
    """Whether all parts are positive definite. Overwrites them, and takes them off the list to free them."""
    try:
        while parts:
            cholesky(parts.pop())
    except NotDefiniteError:
        return False
    return True


def _trace_of_s(problem: Problem, w: DistMatrix) -> float:
    """The trace of S = Σₙ Wᴴ Σₘ A, without forming the product."""
    a = dense(problem.a)
    row_signs = problem.row_signs[w.row_indices]
    local_trace = 0.0
    for span in w.strip_spans():
        products = (conjugate(w.local[:, span]) * a.local[:, span]).real
        column_signs = problem.column_signs[w.column_indices[span]]
        local_trace += row_signs @ products @ column_signs
    team = w.grid.everyone
    trace = team.sum(float(local_trace))
    # The ranks may round the sum differently, but have to take the same branch.
    return float(team.max(trace))


def _has_left_ritz_value(problem: Problem, w: DistMatrix, s: Matrix | None) -> bool:
    """Whether a Ritz value of S lies in the left half-plane by clearly more than its residual."""

    def s_times(vectors: Array) -> Array:
        if s is not None:
            return matvec(s, vectors)
        # S = W^⋆A
        return problem.star(w, matvec(problem.a, vectors)).astype(w.dtype)

    n = w.shape[1]
    block = random_vectors(n, min(n, _KRYLOV_WIDTH), w.dtype, seed=8)
    basis = block[:, :0]
    images = block[:, :0]
    depth = min(_KRYLOV_DEPTH, math.ceil(n / _KRYLOV_WIDTH))
    for _ in range(depth):
        block = orthonormal_to(basis, block)
        basis = np.hstack([basis, block])
        block = s_times(block)
        images = np.hstack([images, block])
    values, vectors = np.linalg.eig(conjugate(basis).T @ images)
    residuals = np.linalg.norm(images @ vectors - basis @ vectors * values, axis=0)
    margins = _RITZ_MARGIN * residuals + problem.eps**0.5 * np.abs(values).max()
    is_left = -values.real > margins
    return w.grid.everyone.any(is_left.any())


def _shifted(s: Matrix, slack: float) -> DistMatrix:
    """S + slack · ‖S‖_F I, as a new matrix. The zero matrix is shifted by `slack`."""
    copy = workspace_copy(dense(s))
    norm = frobenius_norm(copy) or 1
    return add_to_diagonal(copy, slack * norm)


def _negative_eigenvalues(x: DistMatrix, signs: Array) -> int:
    """The number of negative eigenvalues of the Hermitian matrix Σx. Overwrites x."""
    return factor_ldl(scale(x, signs)).inertia.negative


def _inertia_differs(
    problem: Problem, w: DistMatrix, s: Matrix | None, slack: float, negative_of_a: int | None
) -> bool:
    """Whether the inertia of ΣₙS, or of ΣW for a sign function, is not that of the principal branch.

    On that branch, S can be moved to I through self-adjoint matrices that are not singular. So ΣₙS has the
    inertia of Σₙ and, for a sign function, ΣW has that of ΣA. A real eigenvalue of S on the wrong side
    changes the inertia by one, however small it is.
    """
    signs = problem.column_signs
    if s is None:
        negative = _negative_eigenvalues(workspace_copy(w), signs)
        expected = negative_of_a
        if expected is None:
            expected = _negative_eigenvalues(workspace_copy(dense(problem.a)), signs)
    else:
        negative = _negative_eigenvalues(_shifted(s, slack), signs)
        expected = int((signs < 0).sum())
    return negative != expected


def _both_are_definite(problem: Problem, w: DistMatrix, negative_of_a: int | None) -> bool:
    """Whether ΣA and ΣW are definite with the same sign. Then S = (WΣ)(ΣA) has only positive eigenvalues."""
    if negative_of_a not in (0, w.shape[0]):
        return False
    orientation = -1 if negative_of_a else 1
    return _are_definite([scale(workspace_copy(w), orientation * problem.row_signs)])


def branch_is_in_doubt(
    problem: Problem, w: DistMatrix, s: Matrix | None, slack: float, negative_of_a: int | None = None
) -> bool:
    """Whether cheap tests suggest that S has an eigenvalue in the left half-plane.

    They take up to 2n³/3 flops, and serve where the proof is expensive. s is None for a sign function.
    `negative_of_a` is the number of negative eigenvalues of a Hermitian ΣA, if that is known.
    """
    if problem.unstructured:
        return _has_left_ritz_value(problem, w, s)
    if _both_are_definite(problem, w, negative_of_a):
        return False
    if _trace_of_s(problem, w) < 0 or _has_left_ritz_value(problem, w, s):
        return True
    return _inertia_differs(problem, w, s, slack, negative_of_a)


def _require_principal(is_principal: bool) -> None:
    if not is_principal:
        raise VerificationError("the result failed verification: S has an eigenvalue in the left half-plane")


def require_definite_branch(problem: Problem, w: Matrix) -> None:
    """For a definite ΣA, raise `VerificationError` unless ΣW is definite with the same sign."""
    if problem.standard:
        # The unitary matrix ±W is I if its trace is n.
        signs = np.sign(diagonal(dense(problem.a)).real)
        trace = (signs * diagonal(dense(w))).real.sum(dtype=float)
        shortfall = problem.template.grid.everyone.max(len(signs) - trace)
        _require_principal(bool(shortfall < 1))
    else:
        parts = form_of(problem).split(w)
        _require_principal(_are_definite(parts))


def require_principal_branch(problem: Problem, w: Matrix, s: Matrix | None, slack: float) -> None:
    """Raise `VerificationError` if an eigenvalue of S has a real part below −slack · ‖S‖_F."""
    # An S that is formed here is released as soon as it has been copied.
    shifted = _shifted(selfadjoint_factor(problem, w) if s is None else s, slack)
    if problem.standard:
        # S is Hermitian, so one Cholesky factorization decides.
        _require_principal(_are_definite([shifted]))
    else:
        _require_principal(_sign_is_identity(shifted))
