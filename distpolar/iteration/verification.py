"""Measuring a result's errors, and how large they may be."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import VerificationError
from distpolar.iteration.forms import form_of
from distpolar.iteration.problem import Matrix, Problem, apply, dense
from distpolar.kernels.arrays import Array
from distpolar.linalg import thin
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, frobenius_norm, sum_of_squares
from distpolar.matrix.paired import Paired

# With this many Gaussian probes, the chance of missing an error by a factor of 10 is below 1e-6.
PROBES = 8


class Errors(NamedTuple):
    """‖WS − A‖_F / ‖A‖_F and ‖W^⋆W − I‖_F."""

    residual: float
    orthogonality: float


def tolerance(eps: float, n: int, norm_w: float) -> float:
    """The largest residual accepted: rounding grows with ‖W‖², but a third of the digits must be left."""
    return min(eps**0.8 * math.sqrt(n) * max(1.0, min(norm_w, 1 / eps)) ** 2, eps ** (1 / 3))


def require_small(errors: Errors, limit: float, n: int, norm_w: float) -> None:
    limits = Errors(limit, min(limit * math.sqrt(n), 0.1))
    for name, error, most in zip(("residual", "loss of orthogonality"), errors, limits, strict=True):
        if not error <= most:
            raise VerificationError(
                f"the result failed verification: its {name} is {error:.1e}, above the tolerance of "
                f"{most:.1e} (‖W‖₂ is about {norm_w:.1e})"
            )


def probe_norms(a: DistMatrix, *images: Array) -> list[float]:
    """The Frobenius norms of operators, from their images of the probes. The same on all ranks of a."""
    squares = a.grid.everyone.max([sum_of_squares(image) / PROBES for image in images])
    return np.sqrt(squares).tolist()


def probes(problem: Problem, seed: int) -> Array:
    return thin.random_vectors(len(problem.column_signs), PROBES, problem.template.dtype, seed)


def probe_defect(problem: Problem, x: Matrix) -> tuple[float, float]:
    """Estimates of ‖X^⋆X − I‖_F and ‖X‖_F."""
    vectors = probes(problem, seed=3)
    image = apply(x, vectors)
    defect, norm = probe_norms(problem.template, problem.star(x, image) - vectors, image)
    return defect, norm


def probe_errors(problem: Problem, w: Matrix, s: Matrix | None) -> Errors:
    """Without S, the probes go through (W^⋆A + A^⋆W) / 2. They differ from those that ended the iteration."""
    vectors = probes(problem, seed=4)
    a_image, w_image = apply(problem.a, vectors), apply(w, vectors)
    if s is None:
        s_image = (problem.star(w, a_image) + problem.star(problem.a, w_image)) / 2
    else:
        s_image = apply(s, vectors)
    images = apply(w, s_image) - a_image, a_image, problem.star(w, w_image) - vectors
    residual, norm, orthogonality = probe_norms(problem.template, *images)
    return Errors(residual / (norm or 1), orthogonality)


def _paired_errors(problem: Problem, w: Paired, s: Paired) -> tuple[float, float, float]:
    form = form_of(problem)
    k, residuals = form.split(w), form.split(problem.a)
    norm = math.hypot(*map(frobenius_norm, residuals))
    for part, s_part, out in zip(k, form.split(s), residuals, strict=True):
        multiply(part, s_part, beta=-1, out=out)
    residual = math.hypot(*map(frobenius_norm, residuals))
    squares = (
        multiply(x, y, out=out) for x, y, out in zip(form.twist(form.split(w)), k, residuals, strict=True)
    )
    return residual, norm, math.hypot(*(frobenius_norm(add_to_diagonal(square, -1)) for square in squares))


def full_errors(problem: Problem, w: Matrix, s: Matrix) -> Errors:
    if isinstance(w, Paired) and isinstance(s, Paired):
        residual, norm, orthogonality = _paired_errors(problem, w, s)
    else:
        a, w = dense(problem.a), dense(w)
        residual, norm = frobenius_norm(multiply(w, dense(s)), minus=a), frobenius_norm(a)
        square = multiply(w, w, adjoint_a=True, weights=problem.row_signs)
        orthogonality = frobenius_norm(add_to_diagonal(square, -problem.column_signs))
    return Errors(residual / (norm or 1), orthogonality)
