"""The terms of a Zolotarev step for X = ΣK with a positive definite K. Only lower triangles are used.

The formula is derived here. X is pseudosymmetric, so X^⋆X = X², and X⁻¹ = ΣK̃ with K̃ = ΣK⁻¹Σ. Therefore

    Σ X (I + c X²)⁻¹ = Σ (X⁻¹ + cX)⁻¹ = Σ (K̃ + cK)⁻¹ Σ = (K⁻¹ + c ΣKΣ)⁻¹.

Once K̃ is known, each term costs one inverse of a positive definite matrix. Where the rounding errors of K̃
would dominate, the term is computed from a QR factorization instead.
"""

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

# The computed K̃ has errors of size ε/ℓ, which magnifies the error of a term by about 1/(ℓc). If that factor
# exceeds this limit, the term is computed by QR.
_LARGEST_LOSS = 10.0


def _cholesky_factors(form: Form, k: Parts) -> list[tuple[DistMatrix, DistMatrix]]:
    """The pair (L, N) for each part of K, where K = LLᴴ, ΣKΣ = FFᴴ and N = FᴴL."""
    sigma_k_sigma = form.sigma_similarity([mirror_lower(part.copy()) for part in k])
    factors = [keep_lower(cholesky(part.copy())) for part in k]
    pairs = []
    for factor, part in zip(factors, sigma_k_sigma, strict=True):
        f = keep_lower(cholesky(part))
        coupling = multiply(f, factor, adjoint_a=True)
        pairs.append((factor, coupling))
    return pairs


def _term_by_inverse(form: Form, k: Parts, k_tilde: Parts, c: float) -> Parts:
    """Σ (K̃ + cK)⁻¹ Σ, as new matrices."""
    inner = [tilde_part.copy() for tilde_part in k_tilde]
    for inner_part, part in zip(inner, k, strict=True):
        combine(inner_part, 1, part, c, lower=True)
    term, _ = invert_iterate(form, inner)
    return term


def _term_by_qr(factor: DistMatrix, coupling: DistMatrix, c: float) -> DistMatrix:
    """(K⁻¹ + c ΣKΣ)⁻¹ without the inverse of K, from L = `factor` and N = `coupling`.

    K⁻¹ + c FFᴴ = L⁻ᴴ (I + c NᴴN) L⁻¹, so the term is (LR⁻¹)(LR⁻¹)ᴴ, where [√c N; I] = QR.
    """
    stack = stacked_on_identity(coupling, math.sqrt(c))
    factor_qr(stack, dense_rows=coupling.shape[0])
    quotient = solve_right(factor.copy(), upper_factor(stack), lower=False)
    return multiply(quotient, quotient, adjoint_b=True, lower=True)


def definite_terms(form: Form, lower_bound: float, shared: Parts, terms: Terms) -> Parts:
    """The sum of weight · (K⁻¹ + c ΣKΣ)⁻¹ over `terms`. `shared` lists the parts of K, then those of K̃."""
    part_count = len(shared) // 2
    k = shared[:part_count]
    k_tilde = shared[part_count:]
    total = [part.zeros_like() for part in k]
    factors = None
    for weight, c in terms:
        if lower_bound * c * _LARGEST_LOSS >= 1:
            term = _term_by_inverse(form, k, k_tilde, c)
        else:
            if factors is None:
                factors = _cholesky_factors(form, k)
            term = [_term_by_qr(factor, coupling, c) for factor, coupling in factors]
        for sum_part, part in zip(total, term, strict=True):
            combine(sum_part, 1, part, weight, lower=True)
    return total
