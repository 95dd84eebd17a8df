"""The scalar rational functions that the steps apply to the eigenvalues of the self-adjoint factor.

Each maps [ℓ, 1] into a narrower interval, whose lower end is the next ℓ. "The paper" is that of Benner,
Nakatsukasa and Penke, whose Corollary 5.2 shows that a step acts on those eigenvalues in this way.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ellipj, ellipk, ellipkm1

from distpolar.kernels.arrays import Array

MOST_ZOLOTAREV_TERMS = 8
# The flops / n³ of a Cholesky step, by its number of terms. One term takes a Gram product, a factorization
# and two solves. Several take a Gram product, an inverse for each, and a product.
_STEP_FLOPS = {1: 10 / 3, 2: 5.0, 3: 6.0}
# Among sequences of equal flops, this prefers one that ends in a Halley step, whose orthogonality is best.
_LATE_TERMS_PENALTY = 1e-3
# Below this ℓ, the modulus ℓ′ = √(1 − ℓ²) is too near to 1 to serve as the argument of elliptic functions.
_SMALLEST_ELLIPTIC_BOUND = 0.1
# The theta series here converge so fast that this many terms suffice.
_THETA_TERMS = 4


@dataclass(frozen=True)
class Rational:
    """A rational function in partial fractions, which maps [ℓ, 1] into [`next_bound`, 1].

    It is x ↦ linear · x + the sum of weight · x / (1 + c x²) over the pairs (weight, c) in `terms`.
    """

    linear: float
    terms: tuple[tuple[float, float], ...]
    next_bound: float

    @property
    def largest_c(self) -> float:
        """The c of the first term, which is the largest."""
        _, c = self.terms[0]
        return c

    @property
    def weights(self) -> dict[str, float]:
        """The coefficients, as a `Step` names them. A function with one term is Halley's."""
        if len(self.terms) == 1:
            weight, c = self.terms[0]
            return {"a": float(self.linear + weight), "b": float(self.linear * c), "c": float(c)}
        weights = {"w0": float(self.linear)}
        for j, (weight, c) in enumerate(self.terms, start=1):
            weights[f"w{j}"] = float(weight)
            weights[f"c{j}"] = float(c)
        return weights


def bound_has_converged(lower_bound: float, eps: float) -> bool:
    """Whether ℓ is within ε of 1, but for the rounding errors of computing ℓ in double precision.

    The singular values of W are only as close to 1 as ℓ is, and the residual shows twice that distance.
    """
    return 1 - lower_bound <= eps + 2 * math.ulp(1.0)


def newton_bound(lower_bound: float) -> float:
    """The next ℓ after x ↦ (x + ℓ/x) / (1 + ℓ), the Newton step with suboptimal scaling in `steps.newton`.

    It is the minimum 2√ℓ / (1 + ℓ) of that function, which is attained at x = √ℓ.
    """
    return min(1.0, 2 * math.sqrt(lower_bound) / (1 + lower_bound))


def _zolotarev_bound(lower_bound: float, terms: int) -> float:
    """The next ℓ: the elliptic modulus whose ratio of periods K / K′ is 2r + 1 times that of ℓ.

    Summing the partial fractions at ℓ instead would miss 1 by several rounding errors, and cost a step.
    """
    ratio = (2 * terms + 1) * ellipk(lower_bound**2) / ellipkm1(lower_bound**2)
    # Theta series in the smaller of the two nomes, which is at most exp(−π).
    nome = math.exp(-math.pi * max(ratio, 1 / ratio))
    n = np.arange(1, _THETA_TERMS + 1)
    theta3 = 1 + 2 * np.sum(nome ** (n**2))
    if ratio < 1:
        # In its own nome, the modulus is (θ₂/θ₃)².
        theta2 = 2 * np.sum(nome ** ((n - 0.5) ** 2))
        return float((theta2 / theta3) ** 2)
    # In the complementary nome, it is (θ₄/θ₃)² = (1 − gap)².
    gap = 4 * (nome + nome**9) / theta3
    return float(1 - gap * (2 - gap))


def halley(lower_bound: float) -> Rational:
    """The dynamically weighted Halley function, in partial fractions.

        x (a + b x²) / (1 + c x²) = (b/c) x + (a − b/c) x / (1 + c x²).

    The weights maximize the next ℓ. They are those of Nakatsukasa, Bai and Gygi, from Section 4 of the paper:

        d = ∛(4 (1 − ℓ²) / ℓ⁴),  a = √(1 + d) + ½ √(8 − 4d + 8 (2 − ℓ²) / (ℓ² √(1 + d))),
        b = (a − 1)² / 4,  c = a + b − 1.
    """
    square = lower_bound**2
    d = (4 * (1 - square)) ** (1 / 3) / lower_bound ** (4 / 3)
    root = math.sqrt(1 + d)
    a = root + math.sqrt(8 - 4 * d + 8 * (2 - square) / (square * root)) / 2
    b = (a - 1) ** 2 / 4
    c = a + b - 1
    return Rational(linear=b / c, terms=((a - b / c, c),), next_bound=_zolotarev_bound(lower_bound, terms=1))


def _poles_by_theta_series(lower_bound: float, u: Array) -> Array:
    """ℓ² sc²(u, ℓ′) = ℓ |θ₁(iv) / θ₄(iv)|², with v = πu / (2K) and the nome of ℓ.

    This avoids ℓ′, which rounds to 1 for a tiny ℓ.
    """
    square = lower_bound**2
    log_nome = -math.pi * ellipkm1(square) / ellipk(square)
    v = math.pi * u / (2 * ellipk(square))
    n = np.arange(_THETA_TERMS)
    theta1_coefficients = 2 * (-1) ** n * np.exp(log_nome * (n + 0.5) ** 2)
    theta4_coefficients = 2 * (-1) ** n * np.exp(log_nome * n**2)
    theta1 = np.sinh(np.outer(v, 2 * n + 1)) @ theta1_coefficients
    theta4 = np.cosh(np.outer(v, 2 * n)) @ theta4_coefficients - 1
    return lower_bound * (theta1 / theta4) ** 2


def zolotarev_poles(lower_bound: float, terms: int) -> Array:
    """Zolotarev's coefficients cᵢ = ℓ² sc²(i K′ / (2r + 1), ℓ′) for i = 1 … 2r, with r = `terms`.

    sc = sn/cn is Jacobi's elliptic function of modulus ℓ′ = √(1 − ℓ²), and K′ is the complete elliptic
    integral of that modulus. The second half of the coefficients follows from cᵢ c₂ᵣ₊₁₋ᵢ = ℓ².
    """
    square = lower_bound**2
    period = ellipkm1(square)
    u = np.arange(1, terms + 1) * period / (2 * terms + 1)
    if lower_bound > _SMALLEST_ELLIPTIC_BOUND:
        sn, cn, _, _ = ellipj(u, 1 - square)
        first_half = square * (sn / cn) ** 2
    else:
        first_half = _poles_by_theta_series(lower_bound, u)
    second_half = square / first_half[::-1]
    return np.concatenate([first_half, second_half])


def zolotarev(lower_bound: float, terms: int) -> Rational:
    """Zolotarev's best rational approximation of type (2r + 1, 2r) to sign x on ±[ℓ, 1], with r = `terms`.

        Z(x) = C x ∏ⱼ (x² + c₂ⱼ) / (x² + c₂ⱼ₋₁)  for j = 1 … r.

    The cᵢ are `zolotarev_poles`, and C is chosen so that Z(1) = 1. The result is the expansion of Z into
    partial fractions in x², where term j has c = 1 / c₂ⱼ₋₁. For r = 1 it equals `halley`. Section 4 of the
    paper refers to Nakatsukasa and Freund for these functions.
    """
    poles = zolotarev_poles(lower_bound, terms)
    odd = poles[::2]
    even = poles[1::2]
    # Z(x) / C = x (1 + the sum of residueⱼ / (x² + c₂ⱼ₋₁)). Ratios of neighbouring factors keep the products
    # in range. The identity fills in for the factor that each residue leaves out.
    gaps = odd[:, None] - odd + np.eye(terms)
    residues = -np.prod((odd[:, None] - even) / gaps, axis=1)
    value_at_one = 1 + np.sum(residues / (1 + odd))
    weights = residues / odd / value_at_one
    c = 1 / odd
    return Rational(
        linear=float(1 / value_at_one),
        terms=tuple(zip(weights.tolist(), c.tolist(), strict=True)),
        next_bound=_zolotarev_bound(lower_bound, terms),
    )


def zolotarev_in_steps(lower_bound: float, steps: int, eps: float) -> Rational:
    """The Zolotarev function with the fewest terms that bring ℓ to 1 within `steps` steps.

    The number of terms is at most `MOST_ZOLOTAREV_TERMS`, even if that is not enough.
    """
    for terms in range(1, MOST_ZOLOTAREV_TERMS):
        bound = lower_bound
        for _ in range(steps):
            bound = _zolotarev_bound(bound, terms)
        if bound_has_converged(bound, eps):
            return zolotarev(lower_bound, terms)
    return zolotarev(lower_bound, MOST_ZOLOTAREV_TERMS)


def _function_with_terms(lower_bound: float, terms: int) -> Rational:
    if terms == 1:
        return halley(lower_bound)
    return zolotarev(lower_bound, terms)


def _cheapest_sequence(lower_bound: float, eps: float, largest_c: float, budget: float) -> tuple[float, int]:
    """Search for the cheapest sequence of steps that takes ℓ to 1.

    Returns its flops / n³, and the number of terms of its first step. The search drops every sequence that
    exceeds the `budget`, and every Zolotarev step with a c above `largest_c`.
    """
    if bound_has_converged(lower_bound, eps):
        return 0.0, 1
    best_cost = math.inf
    best_terms = 1
    for terms, flops in _STEP_FLOPS.items():
        limit = min(budget, best_cost)
        if flops >= limit:
            continue
        function = _function_with_terms(lower_bound, terms)
        if terms == 1 or function.largest_c <= largest_c:
            later_cost, _ = _cheapest_sequence(function.next_bound, eps, largest_c, limit - flops)
            cost = flops + later_cost + _LATE_TERMS_PENALTY * terms * lower_bound
            if cost < best_cost:
                best_cost = cost
                best_terms = terms
    return best_cost, best_terms


def cheapest_step(lower_bound: float, eps: float, largest_c: float) -> Rational:
    """The Halley or Zolotarev function that starts the cheapest way to ℓ = 1, by Cholesky factorizations."""
    _, terms = _cheapest_sequence(lower_bound, eps, largest_c, budget=math.inf)
    return _function_with_terms(lower_bound, terms)
