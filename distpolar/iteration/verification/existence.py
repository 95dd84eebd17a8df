"""Deciding whether an iteration fails to converge because no decomposition exists.

No sign function exists if A has an imaginary eigenvalue, and no polar decomposition if A^⋆A has a negative
real one (Theorem 2.2 of Benner, Nakatsukasa and Penke). The Rayleigh–Ritz method searches for such an
eigenvalue of A or of A^⋆A, each scaled to norm 1.
"""

from typing import NamedTuple

import numpy as np

from distpolar.errors import NoDecompositionError
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.probes import matvec, random_vectors
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import converted

_MAX_VECTORS = 64
_INVERSE_ITERATIONS = 10


class _Candidate(NamedTuple):
    """A Ritz value that lies, to within its error, on the imaginary (A) or negative real (A^⋆A) axis.

    It is `certain` if that error is small enough to conclude that no decomposition exists.
    """

    value: complex
    certain: bool


def _ritz_candidate(problem: Problem, basis: Array, image: Array, refined: bool = False) -> _Candidate | None:
    """The candidate with the least relative error, if any. `image` is the operator times `basis`."""
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    errors = 10 * (np.linalg.norm(image @ vectors - basis @ vectors * values, axis=0) + problem.eps)
    if refined:
        # The residual of inverse iteration leaves out the rounding errors of the factorization.
        errors += 10 * len(basis) ** 0.5 * problem.eps
    off, along = (values.real, np.abs(values.imag)) if problem.is_sign else (values.imag, -values.real)
    # Closer to zero than this, rounding alone decides on which side an eigenvalue falls.
    resolved = along > 10 * problem.eps**0.75
    found = np.flatnonzero((np.abs(off) <= errors) & (errors < along / 3) & resolved)
    if not len(found):
        return None
    best = found[np.argmin(errors[found] / along[found])]
    limit = min(along[best] * problem.eps**0.25, 200 * len(basis) ** 0.5 * problem.eps) if refined else 0
    return _Candidate(complex(values[best]), bool(errors[best] < max(limit, 100 * problem.eps)))


def _refine_candidate(problem: Problem, norm: float, shift: complex) -> _Candidate | None:
    """Refine a candidate by inverse iteration, since an unstable step may have perturbed its subspace."""
    a = dense(problem.a)
    if not problem.is_sign:
        a = scale(
            multiply(a, a, adjoint_a=True, weights=problem.row_signs, alpha=1 / norm), problem.column_signs
        )
    shifted = converted(a, np.result_type(a.dtype, np.complex64))
    shifted = shifted.copy() if shifted is problem.a else shifted
    factors = factor_lu(add_to_diagonal(shifted, -shift * norm))
    if factors.singular:
        return _Candidate(shift, True)
    vector = previous = random_vectors(a.shape[1], 1, shifted.dtype, seed=2)
    for _ in range(_INVERSE_ITERATIONS):
        solved = factors.solve_vectors(vector * norm)
        size = np.linalg.norm(solved)
        previous, vector = vector / size, solved / size
    return a.grid.everyone.on_root(lambda: _ritz_candidate(problem, vector, shift * vector + previous, True))


def _all_off_the_axis(
    problem: Problem, unconverged: Array, basis: Array, image: Array, left: Array | None
) -> bool:
    """Whether `unconverged` spans an invariant subspace whose eigenvalues are certainly off the axis.

    The error bound of a Ritz value is its residual times its condition number. The left eigenvectors that the
    latter needs are Σ times right ones, since the operator is self-adjoint with respect to Σ. Without that
    symmetry, they lie in the range of `left`.
    """
    directions, sizes, _ = np.linalg.svd(conjugate(basis).T @ unconverged)
    # An eigenvalue on the axis has a defect of at least 1.
    directions = directions[:, sizes > min(problem.eps**0.5 * sizes[0], 0.01)]
    if not directions.size or len(basis) > directions.shape[1] == _MAX_VECTORS:
        return False
    basis, image = basis @ directions, image @ directions
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    ritz = basis @ vectors
    residuals = np.linalg.norm(image @ vectors - ritz * values, axis=0) + problem.eps
    if left is None:
        cosines = np.abs(conjugate(ritz).T @ (problem.column_signs[:, None] * ritz)).max(axis=0)
    else:
        overlaps = conjugate(np.linalg.svd(left, full_matrices=False)[0][:, : len(values)]).T @ ritz
        cosines = 1 / np.linalg.norm(np.linalg.pinv(overlaps, rcond=0), axis=1)
    distances = np.abs(values.real if problem.is_sign else np.where(values.real > 0, values, values.imag))
    return bool((distances * cosines > 10 * residuals).all())


def require_existence(problem: Problem, x: DistMatrix, norm: float) -> bool:
    """Raise `NoDecompositionError` if such an eigenvalue is found from the iterate x. `norm` is about ‖A‖₂.

    The search space is the range of X^⋆X − I, the invariant subspace on which X has not converged. Returns
    whether the search has shown that there is no such eigenvalue.
    """
    n, team = x.shape[1], x.grid.everyone
    vectors = random_vectors(n, min(n, _MAX_VECTORS), x.dtype, seed=2)
    unconverged, left = problem.defect(x, vectors), None
    if team.any(not np.isfinite(unconverged).all()):
        return False
    basis = np.linalg.qr(unconverged)[0]
    image = matvec(problem.a, basis) / norm
    if not problem.is_sign:
        image = problem.star(problem.a, image) / norm
    candidate = team.on_root(lambda: _ritz_candidate(problem, basis, image))
    if candidate is None:
        if problem.unstructured:
            left = matvec(x, matvec(x, vectors, adjoint=True), adjoint=True) - vectors
        return team.on_root(lambda: _all_off_the_axis(problem, unconverged, basis, image, left))
    if not candidate.certain:
        candidate = _refine_candidate(problem, norm, candidate.value)
    if candidate is None or not candidate.certain:
        return False
    if problem.is_sign:
        wanted = "sign function or polar decomposition" if problem.pseudosymmetric else "sign function"
        raise NoDecompositionError(
            f"no {wanted} exists: the matrix has eigenvalues on the imaginary axis, among them "
            f"±{abs(candidate.value) * norm * problem.scale:.4g}i"
        )
    raise NoDecompositionError(
        "no polar decomposition exists for these signatures: A^⋆A has eigenvalues on the negative real "
        f"axis, among them −({abs(candidate.value) ** 0.5 * norm * problem.scale:.4g})²"
    )
