"""Finding the eigenvalue that keeps an iteration from converging."""

import numpy as np

from distpolar.errors import NoDecompositionError
from distpolar.iteration.problem import Problem, apply
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg import thin
from distpolar.matrix.distmatrix import DistMatrix

_MOST_VECTORS = 64


def _on_the_axis(problem: Problem, basis: Array, image: Array) -> list[complex]:
    """The trustworthy Ritz values of an operator of norm 1 that rule out a decomposition."""
    values, vectors = np.linalg.eig(conjugate(basis).T @ image)
    errors = 10 * (np.linalg.norm(image @ vectors - basis @ vectors * values, axis=0) + problem.eps)
    off, along = (
        (values.real, np.abs(values.imag)) if problem.pseudosymmetric else (values.imag, -values.real)
    )
    return list(
        values[(errors < problem.eps**0.4) & (np.abs(off) <= errors) & (along * problem.eps**0.25 > errors)]
    )


def require_existence(problem: Problem, x: DistMatrix, norm: float) -> None:
    """Raise if A has imaginary eigenvalues, or A^⋆A negative ones. `norm` is about ‖A‖₂.

    The range of X^⋆X − I is the invariant subspace that has not converged, so they are found there.
    """
    n, team = x.shape[1], x.grid.everyone
    with np.errstate(all="ignore"):
        unconverged = problem.defect(x, thin.random_vectors(n, min(n, _MOST_VECTORS), x.dtype, seed=2))
    if team.any(not np.isfinite(unconverged).all()):
        return
    basis = np.linalg.qr(unconverged)[0]
    image = apply(problem.a, basis) / norm
    if not problem.pseudosymmetric:
        image = problem.star(problem.a, image) / norm
    found = np.abs(team.on_root(lambda: _on_the_axis(problem, basis, image)))
    if not len(found):
        return
    if problem.pseudosymmetric:
        raise NoDecompositionError(
            "no sign function or polar decomposition exists: the matrix has eigenvalues on the imaginary "
            f"axis, among them ±{found.max() * norm * problem.unit:.4g}i"
        )
    raise NoDecompositionError(
        "no polar decomposition exists for these signatures: A^⋆A has eigenvalues on the negative real "
        f"axis, among them −({np.sqrt(found.max()) * norm * problem.unit:.4g})²"
    )
