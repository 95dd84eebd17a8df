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
    inverse_c = math.sqrt((1 - abs(rho)) * (1 + abs(rho)))
    x[...] = (x - rho.conjugate() * y) / inverse_c
    # y is computed from the new x. This mixed form keeps rounding errors from growing with c.
    y[...] = inverse_c * y - rho * x
    y[0] = 0
    count_flops(6 * len(x), x.dtype)


def _reflect(rows: Array) -> None:
    """Apply the Householder reflector that zeroes the first column below its first entry."""
    if len(rows) <= 1:
        return
    larfg = get_lapack_funcs("larfg", dtype=rows.dtype)
    _, tail, tau = larfg(len(rows), rows[0, 0], rows[1:, 0].copy())
    # rows ← (I − conj(τ) v vᴴ) rows
    v = np.concatenate([np.ones(1, rows.dtype), tail])[:, None]
    gemm(-tau.conjugate(), v, product(conjugate(v).T, rows), 1, rows)
    rows[1:, 0] = 0


def _leading_magnitude(rows: Array) -> float:
    """The magnitude of the first entry, or 0 if there are no rows."""
    return float(abs(rows[0, 0])) if len(rows) else 0.0


def _make_leading_entry_positive(row: Array) -> None:
    """Multiply a row by the phase that makes its first entry positive, unless that is zero."""
    leading = row[0].item()
    if leading:
        row *= abs(leading) / leading
        row[0] = abs(leading)


def eliminate(positive: Array, negative: Array) -> tuple[Array, Array, Array]:
    """Eliminate the columns of two upper trapezoids whose rows have the signs +1 and −1.

    Returns G⁻¹ with Gᴴ Σ G = Σ, G⁻¹ [positive; negative], and each column's sign. Row j of R is the next
    unused row with the sign of column j, and the rows left over are zero. At a column whose positive and
    negative parts have equal norms, elimination stops: the signs are 0 from there on.
    """
    height = len(positive) + len(negative)
    width = positive.shape[1]
    # The identity beside the trapezoids goes through the same row operations, and so becomes G⁻¹.
    work = np.hstack([np.vstack([positive, negative]), np.eye(height, dtype=positive.dtype)])
    rows_of_sign = {1: work[: len(positive)], -1: work[len(positive) :]}
    used_rows = {1: 0, -1: 0}
    signs = np.zeros(width)
    largest_ratio = 1 - _BREAKDOWN_TOLERANCE * epsilon(work.dtype)
    for j in range(width):
        # For each sign, a reflector moves the norm of column j into the first unused row.
        active = {}
        norms = {}
        for sign, rows in rows_of_sign.items():
            active[sign] = rows[used_rows[sign] : j + 1, j:]
            _reflect(active[sign])
            norms[sign] = _leading_magnitude(active[sign])

        # The row with the larger norm is the pivot, and a rotation zeroes the entry of the other.
        pivot_is_negative = len(active[1]) == 0 or norms[-1] > norms[1]
        sign = -1 if pivot_is_negative else 1
        pivot_row = active[sign][0]
        if norms[-sign] != 0:
            rotation_exists = norms[-sign] < norms[sign] * largest_ratio
            if not rotation_exists:
                break
            rotate(pivot_row, active[-sign][0])

        # A positive diagonal makes the factorization unique.
        _make_leading_entry_positive(pivot_row)
        signs[j] = sign
        used_rows[sign] += 1
    return work[:, width:], work[:, :width], signs
