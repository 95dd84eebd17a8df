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

# The largest dimension of the search space.
_MOST_VECTORS = 64
_INVERSE_ITERATIONS = 10
# Residuals and rounding errors are multiplied by this factor before they count as bounds.
_SAFETY = 10
# A candidate is at least this many times its error away from zero.
_LEAST_SEPARATION = 3
# A candidate is certain if its error is below this multiple of ε. After inverse iteration, whose
# factorization adds errors of about √n ε, the second multiple of √n ε may do.
_CERTAIN_ERROR = 100
_CERTAIN_REFINED_ERROR = 200
# Directions with a smaller defect may count as converged. An eigenvalue on the axis has one of at least 1.
_LARGEST_CONVERGED_DEFECT = 0.01


class _Candidate(NamedTuple):
    """A Ritz value that lies, to within its error, on the imaginary (A) or negative real (A^⋆A) axis.

    It is `certain` if that error is small enough to conclude that no decomposition exists.
    """

    value: complex
    error: float
    certain: bool

    def overlaps(self, other: "_Candidate") -> bool:
        """Whether both may be the same eigenvalue."""
        return abs(self.value - other.value) <= self.error + other.error


def _ritz_candidates(
    problem: Problem, basis: Array, image: Array, *, refined: bool = False
) -> list[_Candidate]:
    """The candidates, in the order of their relative errors.

    `image` is the operator times `basis`. `refined` says that they come from inverse iteration.
    """
    eps = problem.eps
    root_n = len(basis) ** 0.5
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    residuals = np.linalg.norm(image @ vectors - basis @ vectors * values, axis=0)
    errors = _SAFETY * (residuals + eps)
    if refined:
        # The residual of inverse iteration leaves out the rounding errors of the factorization.
        errors += _SAFETY * root_n * eps

    # The coordinates of each Ritz value: its distance from the axis, and its position along it.
    if problem.is_sign:
        off_axis = np.abs(values.real)
        along_axis = np.abs(values.imag)
    else:
        off_axis = np.abs(values.imag)
        along_axis = -values.real
    is_on_axis = (off_axis <= errors) & (errors < along_axis / _LEAST_SEPARATION)
    # Closer to zero than this, rounding alone decides on which side an eigenvalue falls.
    is_resolved = along_axis > _SAFETY * eps**0.75
    places = np.flatnonzero(is_on_axis & is_resolved)
    places = places[np.argsort(errors[places] / along_axis[places], kind="stable")]

    is_certain = errors < _CERTAIN_ERROR * eps
    if refined:
        is_certain |= errors < np.minimum(along_axis * eps**0.25, _CERTAIN_REFINED_ERROR * root_n * eps)
    return [_Candidate(complex(values[i]), float(errors[i]), bool(is_certain[i])) for i in places]


def _refine_candidate(problem: Problem, norm: float, candidate: _Candidate) -> _Candidate:
    """Refine a candidate by inverse iteration, since an unstable step may have perturbed its subspace.

    One that turns out to be off the axis is returned as it is.
    """
    shift = candidate.value
    # This matrix is `norm` times the operator: A, or A^⋆A / norm.
    matrix = dense(problem.a)
    if not problem.is_sign:
        matrix = multiply(matrix, matrix, adjoint_a=True, weights=problem.row_signs, alpha=1 / norm)
        scale(matrix, problem.column_signs)
    shifted = converted(matrix, np.result_type(matrix.dtype, np.complex64))
    if shifted is problem.a:
        shifted = shifted.copy()
    factors = factor_lu(add_to_diagonal(shifted, -shift * norm))
    if factors.singular:
        return candidate._replace(certain=True)

    vector = random_vectors(matrix.shape[1], 1, shifted.dtype, seed=2)
    for _ in range(_INVERSE_ITERATIONS):
        solved = factors.solve_vectors(vector * norm)
        length = np.linalg.norm(solved)
        previous = vector / length
        vector = solved / length
    # (operator − shift) · vector = previous, so the image takes no product.
    image = shift * vector + previous
    refined = matrix.grid.everyone.on_root(lambda: _ritz_candidates(problem, vector, image, refined=True))
    return refined[0] if refined else candidate


def _reciprocal_conditions(problem: Problem, ritz_vectors: Array, left: Array | None) -> Array:
    """For each Ritz value, the cosine of the angle between its right and its left eigenvector.

    The left eigenvectors are Σ times right ones, since the operator is self-adjoint with respect to Σ.
    Without that symmetry, they lie in the range of `left`.
    """
    if left is None:
        overlaps = conjugate(ritz_vectors).T @ (problem.column_signs[:, None] * ritz_vectors)
        return np.abs(overlaps).max(axis=0)
    left_directions, _, _ = np.linalg.svd(left, full_matrices=False)
    left_basis = left_directions[:, : ritz_vectors.shape[1]]
    overlaps = conjugate(left_basis).T @ ritz_vectors
    return 1 / np.linalg.norm(np.linalg.pinv(overlaps, rcond=0), axis=1)


def _all_off_the_axis(
    problem: Problem, unconverged: Array, basis: Array, image: Array, left: Array | None
) -> bool:
    """Whether `unconverged` spans an invariant subspace whose eigenvalues are certainly off the axis.

    The error bound of a Ritz value is its residual times its condition number. `left` spans the left
    invariant subspace, and is needed only for a matrix without symmetry.
    """
    directions, defects, _ = np.linalg.svd(conjugate(basis).T @ unconverged)
    threshold = min(problem.eps**0.5 * defects[0], _LARGEST_CONVERGED_DEFECT)
    directions = directions[:, defects > threshold]
    dimension = directions.shape[1]
    may_be_incomplete = dimension == _MOST_VECTORS and dimension < len(basis)
    if dimension == 0 or may_be_incomplete:
        return False

    basis = basis @ directions
    image = image @ directions
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    ritz_vectors = basis @ vectors
    residuals = np.linalg.norm(image @ vectors - ritz_vectors * values, axis=0) + problem.eps
    cosines = _reciprocal_conditions(problem, ritz_vectors, left)
    if problem.is_sign:
        distances = np.abs(values.real)
    else:
        # From the right half-plane, the nearest point of the negative real axis is zero.
        distances = np.abs(np.where(values.real > 0, values, values.imag))
    return bool((distances * cosines > _SAFETY * residuals).all())


def _no_decomposition(problem: Problem, value: complex, norm: float) -> NoDecompositionError:
    """The error for an eigenvalue `value` of the scaled operator that lies on the axis."""
    if problem.is_sign:
        wanted = "sign function or polar decomposition" if problem.pseudosymmetric else "sign function"
        return NoDecompositionError(
            f"no {wanted} exists: the matrix has eigenvalues on the imaginary axis, among them "
            f"±{abs(value) * norm * problem.scale:.4g}i"
        )
    return NoDecompositionError(
        "no polar decomposition exists for these signatures: A^⋆A has eigenvalues on the negative real "
        f"axis, among them −({abs(value) ** 0.5 * norm * problem.scale:.4g})²"
    )


class ExistenceTest:
    """The search for an eigenvalue on the axis, on successive iterates. `norm` is about ‖A‖₂.

    An uncertain candidate is refined, at the cost of a complex LU factorization, once two searches in a row
    have found it. Most are eigenvalues that are about to converge, and the next step removes them from the
    search space. An eigenvalue on the axis stays in it.
    """

    def __init__(self, problem: Problem, norm: float) -> None:
        self._problem = problem
        self._norm = norm
        self._previous_candidates: list[_Candidate] = []

    def __call__(self, x: DistMatrix, *, may_wait: bool) -> bool:
        """Raise `NoDecompositionError` if the iterate x leads to an eigenvalue on the axis.

        The search space is the range of X^⋆X − I, the invariant subspace on which X has not converged.
        Returns whether the search has shown that there is no such eigenvalue. Unless it `may_wait`, it
        refines a candidate at once.
        """
        problem = self._problem
        norm = self._norm
        n = x.shape[1]
        team = x.grid.everyone
        vectors = random_vectors(n, min(n, _MOST_VECTORS), x.dtype, seed=2)
        unconverged = problem.defect(x, vectors)
        if team.any(not np.isfinite(unconverged).all()):
            return False
        basis, _ = np.linalg.qr(unconverged)
        image = matvec(problem.a, basis) / norm
        if not problem.is_sign:
            image = problem.star(problem.a, image) / norm

        candidates = team.on_root(lambda: _ritz_candidates(problem, basis, image))
        previous_candidates = self._previous_candidates
        self._previous_candidates = candidates
        if not candidates:
            left = None
            if problem.unstructured:
                # The range of (X² − I)ᴴ.
                left = matvec(x, matvec(x, vectors, adjoint=True), adjoint=True) - vectors
            return team.on_root(lambda: _all_off_the_axis(problem, unconverged, basis, image, left))

        best = candidates[0]
        if not best.certain:
            has_persisted = any(new.overlaps(old) for new in candidates for old in previous_candidates)
            if may_wait and not team.any(has_persisted):
                return False
            best = _refine_candidate(problem, norm, best)
        if best.certain:
            raise _no_decomposition(problem, best.value, norm)
        return False
