"""Checking in full the factors W and S that an earlier run has stored, or that have been rounded."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distpolar.errors import InputError, VerificationError
from distpolar.iteration.balancing import prepare_balanced, similar
from distpolar.iteration.options import is_solved_transposed
from distpolar.iteration.preparation import prepare_problem, prepare_sign_problem
from distpolar.iteration.problem import Problem
from distpolar.iteration.steps.selfadjoint import left_factor, selfadjoint_factor
from distpolar.iteration.verification.branch import branch_slack, require_principal_branch
from distpolar.iteration.verification.residuals import (
    Errors,
    full_errors,
    polar_factor_norm,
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
    problem: Problem,
    w: DistMatrix,
    eps: float,
    *,
    accept_any: bool,
    stored_residual: float = 0.0,
    magnification: float = 1.0,
) -> Recheck:
    """Check w in full, with the S that it implies, or raise `VerificationError`.

    A stored S need not be self-adjoint, so its `stored_residual` alone would not do. `magnification` is the
    product of the condition numbers of the congruences that led to the problem. With `accept_any`, the
    errors are only measured.
    """
    n = w.shape[1]
    implied_s = selfadjoint_factor(problem, w)
    errors = full_errors(problem, w, implied_s)
    # Unlike max, NumPy's maximum keeps a NaN.
    errors = errors._replace(residual=float(np.maximum(stored_residual, errors.residual)))
    norm_w = polar_factor_norm(problem, w)
    tolerance = residual_tolerance(eps, n, norm_w * magnification**0.5)
    if not accept_any:
        require_within_tolerance(errors, tolerance, n, norm_w)
        require_principal_branch(problem, w, implied_s, branch_slack(errors.residual, eps))
    return Recheck(errors, tolerance, norm_w)


@np.errstate(all="ignore")
def recheck_sign(
    a: DistMatrix,
    w: DistMatrix,
    sigma: ArrayLike | None,
    any_deviation: bool,
    stored_dtype: DTypeLike,
    *,
    accept_any: bool = False,
) -> Recheck:
    """Raise `VerificationError` unless w = sign a. The tolerance follows from `stored_dtype`."""
    try:
        problem = prepare_sign_problem(a, sigma, any_deviation)
    except InputError as error:
        raise VerificationError(
            f"the result is not of this input: a W without S is a sign function, but {error}"
        ) from None
    eps = epsilon(stored_dtype)
    balanced, exponents = prepare_balanced(a, problem)
    if exponents is not None:
        # Earlier releases did not balance, so their results pass only as they are.
        with suppress(VerificationError):
            return _checked(balanced, similar(w.copy(), exponents), eps, accept_any=accept_any)
    return _checked(problem, w, eps, accept_any=accept_any)


def _residual_of_left_factor(
    a: DistMatrix, w: DistMatrix, s: DistMatrix, row_signs: Array, column_signs: Array
) -> float:
    """Estimate the residual of A = SW, or the distance of s from the S that W implies, whichever is larger.

    The residual alone does not determine S on the complement of the range of W.
    """
    residual = product_residual(a, s, w)
    vectors = random_vectors(a.shape[0], PROBES, a.dtype, seed=6)
    image = matvec(s, vectors)
    implied_image = matvec(left_factor(a, w, row_signs, column_signs), vectors)
    return max(residual, relative_gap(a, image, implied_image))


@np.errstate(all="ignore")
def recheck_factors(
    factors: Sequence[DistMatrix],
    signs: tuple[Array, Array],
    inner_products: Sequence[DistMatrix],
    side: str,
    form: str,
    stored_dtype: DTypeLike,
    *,
    accept_any: bool = False,
) -> Recheck:
    """Raise `VerificationError` unless `factors` are a matrix A, and the W and S of its decomposition.

    `inner_products` is empty, or M, or M and N, which then replace the row and column `signs`.
    """
    a, w, s = factors
    row_signs, column_signs = signs
    on_left = side == "left"

    # The factors go through the same reductions as the matrix did when it was solved.
    if form == "bilinear" and a.dtype.kind == "c":
        a = real_form(a)
        w = real_form(w)
        s = real_form(s)
        row_signs = real_form_signs(row_signs)
        column_signs = real_form_signs(column_signs)
        inner_products = [real_form(product, of_inner_product=True) for product in inner_products]

    magnification = 1.0
    if inner_products:
        column_product = inner_products[1] if len(inner_products) > 1 else None
        row_congruence, column_congruence = congruences(a, inner_products[0], column_product)
        s_congruence = row_congruence if on_left else column_congruence
        a = to_signature_bases(a, row_congruence, column_congruence)
        w = to_signature_bases(w, row_congruence, column_congruence)
        s = to_signature_bases(s, s_congruence, s_congruence)
        row_signs = row_congruence.signs
        column_signs = column_congruence.signs
        magnification = row_congruence.condition * column_congruence.condition

    if is_solved_transposed(a.shape, side):
        a = redistributed(a.T)
        w = redistributed(w.T)
        s = redistributed(s.T)
        row_signs, column_signs = column_signs, row_signs
        on_left = not on_left

    if on_left:
        residual = _residual_of_left_factor(a, w, s, row_signs, column_signs)
    else:
        residual = product_residual(a, w, s)
    problem = prepare_problem(a, row_signs, column_signs)
    return _checked(
        problem,
        w,
        epsilon(stored_dtype),
        accept_any=accept_any,
        stored_residual=residual,
        magnification=magnification,
    )
