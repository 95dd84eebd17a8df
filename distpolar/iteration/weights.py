"""The scalar functions behind the steps. Each maps [ℓ, 1] into a narrower [ℓ', 1]."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ellipj, ellipk, ellipkm1

from distpolar.kernels.arrays import Array

MOST_ZOLOTAREV_TERMS = 8


@dataclass(frozen=True)
class Rational:
    """x ↦ linear · x + Σ weight · x / (1 + c x²), over `terms` of (weight, c)."""

    linear: float
    terms: tuple[tuple[float, float], ...]

    def __call__(self, x: float) -> float:
        return min(1.0, self.linear * x + sum(weight * x / (1 + c * x * x) for weight, c in self.terms))


def bound_has_converged(lower_bound: float, eps: float) -> bool:
    return 1 - lower_bound <= 4 * eps


def newton_bound(lower_bound: float) -> float:
    """ℓ' of x ↦ (x + ℓ/x) / (1 + ℓ), which is Newton's step with the suboptimal scaling."""
    return min(1.0, 2 * math.sqrt(lower_bound) / (1 + lower_bound))


def halley(lower_bound: float) -> Rational:
    """The dynamically weighted Halley step x (a + b x²) / (1 + c x²)."""
    square = lower_bound**2
    d = (4 * (1 - square)) ** (1 / 3) / lower_bound ** (4 / 3)
    root = math.sqrt(1 + d)
    a = root + math.sqrt(8 - 4 * d + 8 * (2 - square) / (square * root)) / 2
    b = (a - 1) ** 2 / 4
    c = a + b - 1
    return Rational(b / c, ((a - b / c, c),))


def zolotarev_poles(lower_bound: float, terms: int) -> Array:
    """cᵢ = ℓ² sc²(i K′ / (2r + 1), ℓ′) for i = 1 … 2r, where ℓ′² = 1 − ℓ²."""
    square = lower_bound**2
    period = ellipkm1(square)
    u = np.arange(1, terms + 1) * period / (2 * terms + 1)
    if lower_bound > 0.1:
        sn, cn, _, _ = ellipj(u, 1 - square)
        first = square * (sn / cn) ** 2
    else:
        # ℓ′ rounds to 1 for tiny ℓ. Theta series in the nome of ℓ itself need no ℓ′, and converge at once.
        log_nome, v, n = -math.pi * period / ellipk(square), math.pi * u / (2 * ellipk(square)), np.arange(4)
        odd = np.sinh(np.outer(v, 2 * n + 1)) @ (2 * (-1) ** n * np.exp(log_nome * (n + 0.5) ** 2))
        even = np.cosh(np.outer(v, 2 * n)) @ (2 * (-1) ** n * np.exp(log_nome * n**2)) - 1
        first = lower_bound * (odd / even) ** 2
    return np.concatenate([first, square / first[::-1]])


def zolotarev(lower_bound: float, terms: int) -> Rational:
    """The best rational function of type (2r + 1, 2r), with r = `terms`."""
    poles = zolotarev_poles(lower_bound, terms)
    odd, even = poles[::2], poles[1::2]
    # Ratios of neighbouring factors keep the products in range.
    gaps = odd[:, None] - odd + np.eye(terms)
    residues = -np.prod((odd[:, None] - even) / gaps, axis=1)
    size = 1 + np.sum(residues / (1 + odd))
    return Rational(
        float(1 / size), tuple(zip((residues / odd / size).tolist(), (1 / odd).tolist(), strict=True))
    )


def zolotarev_in_steps(lower_bound: float, steps: int, eps: float) -> Rational:
    """The step with the fewest terms that converges when taken `steps` times."""
    for terms in range(1, MOST_ZOLOTAREV_TERMS):
        bound = lower_bound
        for _ in range(steps):
            bound = zolotarev(bound, terms)(bound)
        if bound_has_converged(bound, eps):
            return zolotarev(lower_bound, terms)
    return zolotarev(lower_bound, MOST_ZOLOTAREV_TERMS)
