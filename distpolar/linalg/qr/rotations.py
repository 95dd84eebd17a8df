"""Column elimination for a signature on one rank: Householder reflectors and hyperbolic rotations."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.kernels.blas import gemm, product
from distpolar.kernels.flops import count_flops

# If the norms of a column's positive and negative parts agree to this many ε, no rotation is attempted.
_BREAKDOWN_TOLERANCE = 4


def rotate(x: Array, y: Array) -> None:
    """Apply to two rows of opposite signs the hyperbolic rotation that zeroes y[0], for |y[0]| < |x[0]|.

    With ρ = y[0] / x[0] and c = (1 − |ρ|²)^(−1/2), that is G⁻¹ = c [[1, −conj ρ], [−ρ, 1]], the inverse
    of G = c [[1, conj ρ], [ρ, 1]]. G preserves both diag(1, −1) and diag(−1, 1), so if the negative row
    has the larger entry, it is passed as x, and the pivot's sign is −1.
    """
    rho = y[0].item() / x[0].item()
    secant = math.sqrt((1 - abs(rho)) * (1 + abs(rho)))
    x[...] = (x - rho.conjugate() * y) / secant
    # y is computed from the new x. This mixed form keeps rounding errors from growing with c.
    y[...] = secant * y - rho * x
    y[0] = 0
    count_flops(6 * len(x), x.dtype)


def _reflect(rows: Array) -> None:
    """Apply the Householder reflector that zeroes the first column below its first entry."""
    if len(rows) > 1:
        _, tail, tau = get_lapack_funcs("larfg", dtype=rows.dtype)(len(rows), rows[0, 0], rows[1:, 0].copy())
        v = np.concatenate([np.ones(1, rows.dtype), tail])[:, None]
        gemm(-tau.conjugate(), v, product(conjugate(v).T, rows), 1, rows)


def eliminate(positive: Array, negative: Array) -> tuple[Array, Array, Array]:
    """Eliminate the columns of two upper trapezoids whose rows have the signs +1 and −1.

    Returns G⁻¹ with Gᴴ Σ G = Σ, G⁻¹ [positive; negative], and each column's sign. Row j of R is the next
    unused row with the sign of column j, and the rows left over are zero. At a column whose positive and
    negative parts have equal norms, elimination stops: the signs are 0 from there on.
    """
    height, width = len(positive) + len(negative), positive.shape[1]
    work = np.hstack([np.vstack([positive, negative]), np.eye(height, dtype=positive.dtype)])
    signs, used = np.zeros(width), {1: 0, -1: 0}
    halves = {1: work[: len(positive)], -1: work[len(positive) :]}
    for j in range(width):
        active = {sign: halves[sign][used[sign] : j + 1, j:] for sign in halves}
        for rows in active.values():
            _reflect(rows)
            rows[1:, 0] = 0
        norms = {sign: float(abs(rows[0, 0])) for sign, rows in active.items() if len(rows)}
        sign = max(norms, key=norms.__getitem__)
        pivot = active[sign][0]
        if norms.get(-sign):
            if not norms[-sign] < norms[sign] * (1 - _BREAKDOWN_TOLERANCE * epsilon(work.dtype)):
                break
            rotate(pivot, active[-sign][0])
        if pivot[0]:
            # A positive diagonal makes the factorization unique.
            lead = pivot[0].item()
            pivot *= abs(lead) / lead
            pivot[0] = abs(lead)
        signs[j] = sign
        used[sign] += 1
    return work[:, width:], work[:, :width], signs
