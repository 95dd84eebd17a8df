"""The terms (K⁻¹ + c ΣKΣ)⁻¹ of a Zolotarev step on a positive definite K, in lower triangles."""

import math

from distpolar.iteration.hermitian_forms import Form, Parts, invert_iterate
from distpolar.iteration.steps.zolotarev import Terms
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import multiply
from distpolar.linalg.qr.householder import factor as factor_qr
from distpolar.linalg.qr.householder import upper_factor
from distpolar.linalg.qr.stack import stacked_on_identity
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, keep_lower
from distpolar.matrix.symmetry import mirror_lower

# K̃ carries errors of ε/ℓ, so the sum K̃ + cK loses a factor 1/(ℓc) of accuracy. This much is accepted.
_LARGEST_LOSS = 10.0


def _factored(form: Form, k: Parts) -> list[tuple[DistMatrix, DistMatrix]]:
    """For each part, L and N = FᴴL, where K = LLᴴ and ΣKΣ = FFᴴ."""
    sigma_k_sigma = form.sigma_similarity([mirror_lower(part.copy()) for part in k])
    factors = [keep_lower(cholesky(part.copy())) for part in k]
    return [
        (f, multiply(keep_lower(cholesky(t)), f, adjoint_a=True))
        for f, t in zip(factors, sigma_k_sigma, strict=True)
    ]


def _term_by_qr(factor: DistMatrix, coupling: DistMatrix, c: float) -> DistMatrix:
    """L (I + c NᴴN)⁻¹ Lᴴ, which needs no inverse of K."""
    stack = stacked_on_identity(coupling, math.sqrt(c))
    factor_qr(stack, dense_rows=coupling.shape[0])
    half = solve_right(factor.copy(), upper_factor(stack), lower=False)
    return multiply(half, half, adjoint_b=True, lower=True)


def definite_terms(form: Form, lower_bound: float, shared: Parts, terms: Terms) -> Parts:
    """The weighted sum of the terms, from the parts of K followed by those of K̃ = ΣK⁻¹Σ."""
    k, k_tilde = shared[: len(shared) // 2], shared[len(shared) // 2 :]
    total, factored = [part.zeros_like() for part in k], None
    for weight, c in terms:
        if lower_bound * c * _LARGEST_LOSS >= 1:
            term, _ = invert_iterate(
                form, [combine(y.copy(), 1, x, c, lower=True) for x, y in zip(k, k_tilde, strict=True)]
            )
        else:
            factored = factored or _factored(form, k)
            term = [_term_by_qr(factor, coupling, c) for factor, coupling in factored]
        for sum_part, part in zip(total, term, strict=True):
            combine(sum_part, 1, part, weight, lower=True)
    return total
