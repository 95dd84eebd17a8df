"""Checking in full the factors W and S that an earlier run has stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import VerificationError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.preparation import prepare_problem
from distpolar.iteration.selfadjoint import selfadjoint_factor
from distpolar.iteration.verification.branch import require_principal_branch
from distpolar.iteration.verification.residuals import (
    Errors,
    full_errors,
    probe_errors,
    require_within_tolerance,
    residual_tolerance,
)
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.ldl.congruence import congruences, to_signature_bases
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import divide


class Recheck(NamedTuple):
    """The errors of the accepted factors, the tolerance of the residual, and an estimate of ‖W‖₂."""

    errors: Errors
    tolerance: float
    norm_w: float


def recheck_factors(
    a: DistMatrix,
    w: DistMatrix,
    s: DistMatrix | None,
    signs: tuple[Array, Array],
    inner_products: Sequence[DistMatrix],
    stored_dtype: DTypeLike,
) -> Recheck:
    """Raise `VerificationError` unless a = ws is the decomposition, or w = sign a if s is None.

    `inner_products` is empty, or M, or M and N, which then replace the row and column `signs`. The tolerance
    follows from `stored_dtype`, the precision in which w was computed. Overwrites s.
    """
    eps, magnification = epsilon(stored_dtype), 1.0
    if inner_products:
        rows, columns = congruences(a, inner_products[0], inner_products[1] if inner_products[1:] else None)
        a, w = (to_signature_bases(x, rows, columns) for x in (a, w))
        s = None if s is None else to_signature_bases(s, columns, columns)
        signs, magnification = (rows.signs, columns.signs), rows.condition * columns.condition
    problem = prepare_problem(a, *signs, False)
    if s is None and not problem.pseudosymmetric:
        raise VerificationError(
            "the result is not of this input: a W without S is a sign function, which needs A = ΣAᴴΣ"
        )
    with np.errstate(all="ignore"):
        # A stored S need not be self-adjoint, so the residual is checked both for it and for the self-adjoint
        # S that is recomputed from W.
        n, implied = w.shape[1], selfadjoint_factor(problem, w)
        errors = full_errors(problem, w, implied)
        if s is not None:
            stored_residual = probe_errors(problem, w, divide(s, problem.scale)).residual
            errors = errors._replace(residual=float(np.maximum(stored_residual, errors.residual)))
        norm_w = 1.0 if problem.standard else two_norm(problem, w, depth=2)
        tolerance = residual_tolerance(eps, n, norm_w * magnification**0.5)
        require_within_tolerance(errors, tolerance, n, norm_w)
        require_principal_branch(problem, w, implied, False, 10 * max(errors.residual, eps))
    return Recheck(errors, tolerance, norm_w)
