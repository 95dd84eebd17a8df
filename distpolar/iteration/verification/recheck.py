"""Checking in full the factors W and S that an earlier run has stored."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError, VerificationError
from distpolar.iteration.balancing import prepare_balanced, similar
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.options import is_solved_transposed
from distpolar.iteration.preparation import prepare_problem, prepare_sign_problem
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.selfadjoint import left_factor, selfadjoint_factor
from distpolar.iteration.verification.branch import require_principal_branch
from distpolar.iteration.verification.residuals import (
    Errors,
    full_errors,
    product_residual,
    relative_gap,
    require_within_tolerance,
    residual_tolerance,
)
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.ldl.congruence import congruences, to_signature_bases
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.linalg.real_form import real_form, real_form_signs
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import redistributed


class Recheck(NamedTuple):
    """The errors of the accepted factors, the tolerance of the residual, and an estimate of ‖W‖₂."""

    errors: Errors
    tolerance: float
    norm_w: float


def _checked(
    problem: Problem, w: DistMatrix, stored_residual: float, eps: float, magnification: float
) -> Recheck:
    """A stored S need not be self-adjoint, so the residual is also checked for the S that W implies."""
    n, implied = w.shape[1], selfadjoint_factor(problem, w)
    errors = full_errors(problem, w, implied)
    errors = errors._replace(residual=float(np.maximum(stored_residual, errors.residual)))
    norm_w = 1.0 if problem.standard else two_norm(problem, w, depth=2)
    tolerance = residual_tolerance(eps, n, norm_w * magnification**0.5)
    require_within_tolerance(errors, tolerance, n, norm_w)
    require_principal_branch(problem, w, implied, 10 * max(errors.residual, eps))
    return Recheck(errors, tolerance, norm_w)


@np.errstate(all="ignore")
def recheck_sign(
    a: DistMatrix, w: DistMatrix, sigma: Array | None, any_deviation: bool, stored_dtype: DTypeLike
) -> Recheck:
    """Raise `VerificationError` unless w = sign a. The tolerance follows from `stored_dtype`."""
    try:
        problem = prepare_sign_problem(a, sigma, any_deviation)
    except InputError as error:
        raise VerificationError(
            f"the result is not of this input: a W without S is a sign function, but {error}"
        ) from None
    balanced, exponents = prepare_balanced(a, problem)
    if exponents is not None:
        # Earlier releases did not balance, so their results pass only as they are.
        with suppress(VerificationError):
            return _checked(balanced, similar(w.copy(), exponents), 0.0, epsilon(stored_dtype), 1.0)
    return _checked(problem, w, 0.0, epsilon(stored_dtype), 1.0)


@np.errstate(all="ignore")
def recheck_factors(
    factors: Sequence[DistMatrix],
    signs: tuple[Array, Array],
    inner_products: Sequence[DistMatrix],
    side: str,
    form: str,
    stored_dtype: DTypeLike,
) -> Recheck:
    """Raise `VerificationError` unless `factors` are a matrix A, and the W and S of its decomposition.

    `inner_products` is empty, or M, or M and N, which then replace the row and column `signs`.
    """
    (a, w, s), magnification = factors, 1.0
    if form == "bilinear" and a.dtype.kind == "c":
        (a, w, s), signs = map(real_form, factors), (real_form_signs(signs[0]), real_form_signs(signs[1]))
        inner_products = [real_form(product, of_inner_product=True) for product in inner_products]
    if inner_products:
        rows, columns = congruences(a, inner_products[0], inner_products[1] if inner_products[1:] else None)
        a, w = (to_signature_bases(x, rows, columns) for x in (a, w))
        s = to_signature_bases(s, rows, rows) if side == "left" else to_signature_bases(s, columns, columns)
        signs, magnification = (rows.signs, columns.signs), rows.condition * columns.condition
    on_left = side == "left"
    if is_solved_transposed(a.shape, side):
        (a, w, s), signs, on_left = (redistributed(x.T) for x in (a, w, s)), (signs[1], signs[0]), not on_left
    residual = product_residual(a, s, w) if on_left else product_residual(a, w, s)
    if on_left:
        # A = SW does not determine this S on the complement of the range of W.
        vectors = random_vectors(a.shape[0], PROBES, a.dtype, seed=6)
        residual = max(
            residual, relative_gap(a, matvec(s, vectors), matvec(left_factor(a, w, *signs), vectors))
        )
    return _checked(prepare_problem(a, *signs), w, residual, epsilon(stored_dtype), magnification)
