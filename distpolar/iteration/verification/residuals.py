"""Measuring a result's errors, and how large they may be."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import VerificationError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import PROBES, matvec, probe_norms, random_vectors
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, frobenius_norm
from distpolar.matrix.paired import Matrix, Paired, dense


class Errors(NamedTuple):
    """‖WS − A‖_F / ‖A‖_F and ‖W^⋆W − I‖_F."""

    residual: float
    orthogonality: float


def residual_tolerance(eps: float, n: int, norm_w: float) -> float:
    """The largest residual accepted. It grows with ‖W‖₂² as rounding errors do, but never exceeds ε^(1/3)."""
    return min(eps**0.8 * math.sqrt(n) * max(1.0, min(norm_w, 1 / eps)) ** 2, eps ** (1 / 3))


def require_within_tolerance(errors: Errors, limit: float, n: int, norm_w: float) -> None:
    limits = Errors(limit, min(limit * math.sqrt(n), 0.1))
    for name, error, most in zip(("residual", "loss of orthogonality"), errors, limits, strict=True):
        if not error <= most:
            raise VerificationError(
                f"the result failed verification: its {name} is {error:.1e}, above the tolerance of "
                f"{most:.1e} (‖W‖₂ is about {norm_w:.1e})"
            )


def probe_defect(problem: Problem, x: Matrix) -> tuple[float, float]:
    """Estimates of the defect ‖X^⋆X − I‖_F and of ‖X‖_F, from products with random vectors."""
    vectors = problem.probes(seed=3)
    image = matvec(x, vectors)
    defect, norm = probe_norms(problem.template, problem.star(x, image) - vectors, image)
    return defect, norm


def probe_errors(problem: Problem, w: Matrix, s: Matrix | None) -> Errors:
    """Estimate the errors from products with random vectors. If s is None, S = (W^⋆A + A^⋆W) / 2 is applied.

    The vectors differ from those of the stopping test, so that the two checks are independent.
    """
    vectors = problem.probes(seed=4)
    a_image, w_image = matvec(problem.a, vectors), matvec(w, vectors)
    if s is None:
        s_image = (problem.star(w, a_image) + problem.star(problem.a, w_image)) / 2
    else:
        s_image = matvec(s, vectors)
    images = matvec(w, s_image) - a_image, a_image, problem.star(w, w_image) - vectors
    residual, norm, orthogonality = probe_norms(problem.template, *images)
    return Errors(residual / (norm or 1), orthogonality)


def relative_gap(a: DistMatrix, image: Array, expected: Array) -> float:
    """‖X − Y‖_F / ‖Y‖_F from the products of X and Y with the probes, whatever their scale."""
    size = np.abs(expected).max() or 1
    error, norm = probe_norms(a, (image - expected) / size, expected / size)
    return error / (norm or 1)


def product_residual(a: DistMatrix, left: DistMatrix, right: DistMatrix) -> float:
    """An estimate of ‖left · right − a‖_F / ‖a‖_F."""
    vectors = random_vectors(a.shape[1], PROBES, a.dtype, seed=6)
    return relative_gap(a, matvec(left, matvec(right, vectors)), matvec(a, vectors))


def _paired_errors(problem: Problem, w: Paired, s: Paired) -> tuple[float, float, float]:
    form = form_of(problem)
    k, residuals = form.split(w), form.split(problem.a)
    norm = math.hypot(*map(frobenius_norm, residuals))
    for part, s_part, out in zip(k, form.split(s), residuals, strict=True):
        multiply(part, s_part, beta=-1, out=out)
    residual = math.hypot(*map(frobenius_norm, residuals))
    squares = (
        multiply(x, y, out=out)
        for x, y, out in zip(form.sigma_similarity(form.split(w)), k, residuals, strict=True)
    )
    return residual, norm, math.hypot(*(frobenius_norm(add_to_diagonal(square, -1)) for square in squares))


def full_errors(problem: Problem, w: Matrix, s: Matrix) -> Errors:
    if isinstance(w, Paired) and isinstance(s, Paired):
        residual, norm, orthogonality = _paired_errors(problem, w, s)
    else:
        a, w = dense(problem.a), dense(w)
        residual, norm = frobenius_norm(multiply(w, dense(s)), minus=a), frobenius_norm(a)
        square = multiply(w, w, adjoint_a=not problem.unstructured, weights=problem.row_signs)
        orthogonality = frobenius_norm(add_to_diagonal(square, -problem.column_signs))
    return Errors(residual / (norm or 1), orthogonality)
