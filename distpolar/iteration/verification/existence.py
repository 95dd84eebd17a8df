"""Finding the eigenvalue that keeps an iteration from converging.

A decomposition is ruled out by an imaginary eigenvalue of a pseudosymmetric A, and in general by a negative
eigenvalue of A^⋆A. Both operators are scaled to norm 1 here.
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

_MOST_VECTORS = 64
_INVERSE_ITERATIONS = 4


class _Suspect(NamedTuple):
    """A Ritz value that is on the forbidden axis to within its error."""

    value: complex
    certain: bool


def _suspect(problem: Problem, basis: Array, image: Array) -> _Suspect | None:
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    errors = 10 * (np.linalg.norm(image @ vectors - basis @ vectors * values, axis=0) + problem.eps)
    off, along = (
        (values.real, np.abs(values.imag)) if problem.pseudosymmetric else (values.imag, -values.real)
    )
    # Closer to zero than this, rounding alone decides on which side an eigenvalue falls.
    resolved = along > 10 * problem.eps**0.75
    found = np.flatnonzero((np.abs(off) <= errors) & (errors < along / 3) & resolved)
    if not len(found):
        return None
    best = found[np.argmin(errors[found] / along[found])]
    limit = min(along[best] * problem.eps**0.25, problem.eps**0.6)
    return _Suspect(complex(values[best]), bool(errors[best] < max(limit, 100 * problem.eps)))


def _refined(problem: Problem, norm: float, shift: complex) -> _Suspect | None:
    """Inverse iteration, for a suspect from an iterate that an unstable step has blurred."""
    a = dense(problem.a)
    if not problem.pseudosymmetric:
        a = scale(
            multiply(a, a, adjoint_a=True, weights=problem.row_signs, alpha=1 / norm), problem.column_signs
        )
    shifted = converted(a, np.result_type(a.dtype, np.complex64))
    shifted = shifted.copy() if shifted is problem.a else shifted
    factors = factor_lu(add_to_diagonal(shifted, -shift * norm))
    if factors.singular:
        return _Suspect(shift, True)
    vector = previous = random_vectors(a.shape[1], 1, shifted.dtype, seed=2)
    for _ in range(_INVERSE_ITERATIONS):
        solved = factors.solve_vectors(vector * norm)
        size = np.linalg.norm(solved)
        previous, vector = vector / size, solved / size
    return a.grid.everyone.on_root(lambda: _suspect(problem, vector, shift * vector + previous))


def require_existence(problem: Problem, x: DistMatrix, norm: float) -> None:
    """Raise if the iterate x leads to such an eigenvalue. `norm` is about ‖A‖₂.

    The range of X^⋆X − I is the invariant subspace that has not converged, so that is where to look.
    """
    n, team = x.shape[1], x.grid.everyone
    unconverged = problem.defect(x, random_vectors(n, min(n, _MOST_VECTORS), x.dtype, seed=2))
    if team.any(not np.isfinite(unconverged).all()):
        return
    basis = np.linalg.qr(unconverged)[0]
    image = matvec(problem.a, basis) / norm
    if not problem.pseudosymmetric:
        image = problem.star(problem.a, image) / norm
    suspect = team.on_root(lambda: _suspect(problem, basis, image))
    if suspect is not None and not suspect.certain:
        suspect = _refined(problem, norm, suspect.value)
    if suspect is None or not suspect.certain:
        return
    if problem.pseudosymmetric:
        raise NoDecompositionError(
            "no sign function or polar decomposition exists: the matrix has eigenvalues on the imaginary "
            f"axis, among them ±{abs(suspect.value) * norm * problem.scale:.4g}i"
        )
    raise NoDecompositionError(
        "no polar decomposition exists for these signatures: A^⋆A has eigenvalues on the negative real "
        f"axis, among them −({abs(suspect.value) ** 0.5 * norm * problem.scale:.4g})²"
    )
