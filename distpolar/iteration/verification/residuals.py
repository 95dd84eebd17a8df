"""Measuring a result's errors, and how large they may be."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import VerificationError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.hermitian_forms import Parts, form_of
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import PROBES, matvec, probe_norms, random_vectors
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, frobenius_norm
from distpolar.matrix.paired import Matrix, Paired, dense

# No larger ‖W^⋆W − I‖_F is accepted, whatever the order and the norm of W.
_LARGEST_ORTHOGONALITY_LOSS = 0.1


class Errors(NamedTuple):
    """The residual ‖WS − A‖_F / ‖A‖_F, and the loss of orthogonality ‖W^⋆W − I‖_F."""

    residual: float
    orthogonality: float


def polar_factor_norm(problem: Problem, w: Matrix) -> float:
    """Estimate ‖W‖₂ roughly, for the tolerances. It is 1 in the standard decomposition."""
    if problem.standard:
        return 1.0
    return two_norm(problem, w, depth=2)


def residual_tolerance(eps: float, n: int, norm_w: float) -> float:
    """The largest residual accepted. It grows with ‖W‖₂² as rounding errors do, but never exceeds ε^(1/3)."""
    # The limit of 1/ε keeps the square from overflowing.
    growth = max(1.0, min(norm_w, 1 / eps)) ** 2
    return min(eps**0.8 * math.sqrt(n) * growth, eps ** (1 / 3))


def require_within_tolerance(errors: Errors, limit: float, n: int, norm_w: float) -> None:
    """Raise `VerificationError` if an error is too large. `limit` is the tolerance of the residual."""

    def require(name: str, error: float, tolerance: float) -> None:
        # A NaN fails too.
        if not error <= tolerance:
            raise VerificationError(
                f"the result failed verification: its {name} is {error:.1e}, above the tolerance of "
                f"{tolerance:.1e} (‖W‖₂ is about {norm_w:.1e})",
                **errors._asdict(),
                tolerance=limit,
                norm_w=norm_w,
            )

    require("residual", errors.residual, limit)
    orthogonality_limit = min(limit * math.sqrt(n), _LARGEST_ORTHOGONALITY_LOSS)
    require("loss of orthogonality", errors.orthogonality, orthogonality_limit)


def probe_defect(problem: Problem, x: Matrix) -> tuple[float, float]:
    """Estimate the defect ‖X^⋆X − I‖_F and the norm ‖X‖_F, from products with random vectors."""
    vectors = problem.probes(seed=3)
    image = matvec(x, vectors)
    defect, norm = probe_norms(problem.template, problem.star(x, image) - vectors, image)
    return defect, norm


def probe_errors(problem: Problem, w: Matrix, s: Matrix | None) -> Errors:
    """Estimate the errors from products with random vectors. If s is None, S = (W^⋆A + A^⋆W) / 2 is applied.

    The vectors differ from those of the stopping test, so that the two checks are independent.
    """
    vectors = problem.probes(seed=4)
    a_image = matvec(problem.a, vectors)
    w_image = matvec(w, vectors)
    if s is None:
        s_image = (problem.star(w, a_image) + problem.star(problem.a, w_image)) / 2
    else:
        s_image = matvec(s, vectors)
    residual_image = matvec(w, s_image) - a_image
    defect_image = problem.star(w, w_image) - vectors
    residual, norm, orthogonality = probe_norms(problem.template, residual_image, a_image, defect_image)
    return Errors(residual / (norm or 1), orthogonality)


def relative_gap(a: DistMatrix, image: Array, expected: Array) -> float:
    """Estimate ‖X − Y‖_F / ‖Y‖_F from the products of X and Y with the probes, whatever their scale."""
    size = np.abs(expected).max() or 1
    error, norm = probe_norms(a, (image - expected) / size, expected / size)
    return error / (norm or 1)


def product_residual(a: DistMatrix, left: DistMatrix, right: DistMatrix) -> float:
    """Estimate ‖left · right − a‖_F / ‖a‖_F."""
    vectors = random_vectors(a.shape[1], PROBES, a.dtype, seed=6)
    image = matvec(left, matvec(right, vectors))
    return relative_gap(a, image, matvec(a, vectors))


def _norm_of_parts(parts: Parts) -> float:
    """The Frobenius norm of the matrix that has these parts."""
    norms = [frobenius_norm(part) for part in parts]
    return math.hypot(*norms)


def _paired_errors(problem: Problem, w: Paired, s: Paired) -> Errors:
    """The errors of factors in `Paired` storage, from the parts of K = ΣW, of S and of ΣA."""
    form = form_of(problem)
    k = form.split(w)
    work = form.split(problem.a)
    norm = _norm_of_parts(work)

    # KS − ΣA = Σ (WS − A)
    for k_part, s_part, out in zip(k, form.split(s), work, strict=True):
        multiply(k_part, s_part, beta=-1, out=out)
    residual = _norm_of_parts(work)

    # (ΣKΣ) K − I = W² − I
    sigma_k_sigma = form.sigma_similarity(form.split(w))
    for left, right, out in zip(sigma_k_sigma, k, work, strict=True):
        multiply(left, right, out=out)
        add_to_diagonal(out, -1)
    return Errors(residual / (norm or 1), _norm_of_parts(work))


def full_errors(problem: Problem, w: Matrix, s: Matrix) -> Errors:
    """Compute the errors from products of the whole matrices."""
    if isinstance(w, Paired) and isinstance(s, Paired):
        return _paired_errors(problem, w, s)
    a = dense(problem.a)
    w = dense(w)
    residual = frobenius_norm(multiply(w, dense(s)), minus=a)
    norm = frobenius_norm(a)
    # WᴴΣₘW − Σₙ has the norm of W^⋆W − I. For a sign function without symmetry, it is W² − I.
    defect = multiply(w, w, adjoint_a=not problem.unstructured, weights=problem.row_signs)
    add_to_diagonal(defect, -problem.column_signs)
    return Errors(residual / (norm or 1), frobenius_norm(defect))
