"""Permuted Lagrangian graph bases: symplectic swaps and an exactly Hermitian block with bounded entries."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.noise import uniform
from distpolar.linalg.graph_basis.checks import (
    DEPENDENT_COLUMNS,
    equilibrated,
    has_negligible_pivot,
    probes_in_span,
    span_error,
)
from distpolar.linalg.graph_basis.general import DEFAULT_TAU, GraphBasis, shuffled_columns, start_vector
from distpolar.linalg.graph_basis.swap_rounds import checked_tau, swap_until_bounded
from distpolar.linalg.graph_basis.symplectic_swaps import SymplecticSwaps
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.linalg.probes import matvec
from distpolar.linalg.product import multiply
from distpolar.linalg.qr.householder import qr
from distpolar.matrix.arguments import MatrixLike, distributed, like_input
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import (
    combine,
    diagonal,
    keep_lower,
    largest_magnitude,
    scale,
    set_diagonal,
    sum_of_squares,
)
from distpolar.matrix.redistribute import selected_rows
from distpolar.matrix.symmetry import average_into_lower, mirror_lower

# The block is solved for at most this often, before the subspace is refused.
_ATTEMPTS = 8
# The columns count as dependent once U₁ has been singular this often in spite of a shear.
_MOST_SINGULAR_SHEARS = 2
# The `span_error` that is accepted at first. From the second inaccurate basis on, each widens it by a factor.
_SPAN_TOLERANCE = 2
_TOLERANCE_GROWTH = 4
# After this many inaccurate bases, the basis itself is made Lagrangian, in at most so many Newton steps.
_FAILURES_BEFORE_RESTORING = 2
_NEWTON_STEPS = 12
# An input is refused at once if ‖uᴴ J u‖ exceeds this many ε ‖u‖².
_LARGEST_DEFECT = 100


class LagrangianGraphBasis(NamedTuple):
    """The basis [I; block] in which, wherever `swaps[i]` is set, rows i and n + i are (−block[i], eᵢ)."""

    swaps: Array
    block: Any

    def matrix(self) -> Any:
        """The 2n × n basis, as an array or a `DistMatrix` as `block` is."""
        signs = swap_signs(self.swaps)
        if isinstance(self.block, DistMatrix):
            signed = scale(self.block.copy(), signs)
        else:
            signed = self.block * signs[:, None].astype(self.block.dtype)
        return GraphBasis(swap_permutation(self.swaps), signed).matrix()


def swap_permutation(swaps: Array) -> Array:
    """The rows that hold the identity, and then those that hold the block."""
    n = len(swaps)
    upper_half = np.arange(n)
    lower_half = np.arange(n, 2 * n)
    identity_rows = np.where(swaps, lower_half, upper_half)
    block_rows = np.where(swaps, upper_half, lower_half)
    return np.concatenate([identity_rows, block_rows])


def swap_signs(swaps: Array) -> Array:
    """The signs under which the rows of the block appear in the basis."""
    return np.where(swaps, -1.0, 1.0)


def _bounded_basis(swaps: SymplecticSwaps, tau: float, pivoting: str) -> LagrangianGraphBasis:
    """Swap until no entry exceeds tau, and return the basis with both triangles of its block."""
    swap_until_bounded(swaps, tau, pivoting)
    return LagrangianGraphBasis(swaps.swaps, mirror_lower(swaps.block))


def basis_of_hermitian(k: DistMatrix, tau: float, start: Array | None, pivoting: str) -> LagrangianGraphBasis:
    """The basis of [I; K], by swaps alone. `k` holds the lower triangle of K, and becomes the block.

    The indices that `start` has swapped are tried first, but must pass the same pivot tests as the others.
    """
    none_swapped = np.zeros(k.shape[0], bool)
    return _bounded_basis(SymplecticSwaps(none_swapped, k, start), tau, pivoting)


def _hermitian_block(u: DistMatrix, swaps: Array, shear: float, pivoting: str) -> DistMatrix | None:
    """The lower triangle of U₂ (U₁ + shear U₂)⁻¹ for the swapped halves of u, or None if singular."""
    identity_rows, block_rows = np.split(swap_permutation(swaps), 2)
    u1 = selected_rows(u, identity_rows)
    u2 = selected_rows(u, block_rows)
    scale(u2, swap_signs(swaps))
    with np.errstate(all="ignore"):
        if shear:
            combine(u1, 1, u2, shear)
        factors = factor_lu(u1, pivoting)
        if u.grid.everyone.any(has_negligible_pivot(factors)):
            return None
        block = factors.divide(u2)
        asymmetry = average_into_lower(block)
    return block if math.isfinite(asymmetry) else None


def _times_j(q: DistMatrix) -> DistMatrix:
    """J q = [Q₂; −Q₁] for q = [Q₁; Q₂], as a new matrix."""
    n = q.shape[0] // 2
    halves_exchanged = selected_rows(q, np.roll(np.arange(2 * n), n))
    return scale(halves_exchanged, np.repeat([1.0, -1.0], n))


def _orthonormal_factor(a: DistMatrix) -> DistMatrix:
    q, _ = qr(a)
    return q


def _restore_lagrangian(u: DistMatrix) -> DistMatrix:
    """An orthonormal basis that is Lagrangian to rounding, and spans u to rounding.

    If u is ill conditioned, rounding perturbs the directions of its small singular values by much more than
    ε, and symmetrizing the block would spread that error to the dominant directions. A QR factorization of u
    times a random orthogonal matrix puts the dominant directions first. Newton steps then restore
    Qᴴ J Q = 0, correcting each column only against the columns up to it.
    """
    n = u.shape[1]
    noise = DistMatrix.from_function(
        lambda i, j: uniform(0, i, j) - 0.5, (n, n), u.grid, u.dtype, u.block_size
    )
    q = multiply(u, _orthonormal_factor(noise))
    for _ in range(_NEWTON_STEPS):
        q = _orthonormal_factor(q)
        jq = _times_j(q)
        defect = multiply(q, jq, adjoint_a=True)
        largest_defect = largest_magnitude(defect)

        # Q ← Q + J Q T removes Qᴴ J Q = T − Tᴴ to first order. The upper triangular T overwrites the defect.
        keep_lower(defect.T)
        set_diagonal(defect, diagonal(defect) / 2)
        multiply(jq, defect, beta=1, out=q)

        # The step leaves a defect of second order.
        if largest_defect**2 * n <= epsilon(u.dtype):
            break
    return q


def _span_error(probes: Array, basis: LagrangianGraphBasis) -> float:
    """The `span_error` of the probes. In the upper half, a swapped row holds the negated block."""
    signs = np.concatenate([swap_signs(basis.swaps), np.ones(len(basis.swaps))])
    signed_probes = probes * signs[:, None].astype(probes.dtype)
    return span_error(signed_probes, swap_permutation(basis.swaps), basis.block)


def _find_basis(
    u: DistMatrix, probes: Array, tau: float, swaps: Array, pivoting: str
) -> LagrangianGraphBasis:
    """Solve for the block, swap, and solve again with the new swaps until the basis is accurate."""
    n = u.shape[1]
    needs_shear = False
    singular_shears = 0
    failures = 0
    for attempt in range(_ATTEMPTS):
        # The shear U₁ ← U₁ + shear U₂ is symplectic and makes a singular U₁ nonsingular. It is small, so
        # swaps that bound the sheared block are also good for the original one. Each attempt has its own.
        shear = math.cos(attempt) / (4 * n) if needs_shear else 0
        block = _hermitian_block(shuffled_columns(u, attempt), swaps, shear, pivoting)
        if block is None:
            if needs_shear:
                singular_shears += 1
            if singular_shears == _MOST_SINGULAR_SHEARS:
                raise InputError(DEPENDENT_COLUMNS)
            needs_shear = True
            continue

        bound = tau if attempt == 0 else min(tau, DEFAULT_TAU)
        basis = _bounded_basis(SymplecticSwaps(swaps.copy(), block), bound, pivoting)
        tolerance = _SPAN_TOLERANCE * _TOLERANCE_GROWTH ** max(0, failures - 1)
        if not needs_shear and _span_error(probes, basis) <= tolerance:
            return basis

        swaps = basis.swaps
        # The next attempt takes over this memory.
        del basis, block
        if needs_shear:
            # The block belonged to the sheared subspace, so only its swaps are of use.
            needs_shear = False
            continue
        failures += 1
        if failures == _FAILURES_BEFORE_RESTORING:
            u = _restore_lagrangian(u)
    raise InputError("the subspace is not Lagrangian: no Hermitian block spans it to rounding")


def _require_lagrangian(u: DistMatrix, probes: Array) -> None:
    """Raise unless uᴴ J u vanishes to rounding, as far as the probes in the span of u show."""
    top, bottom = np.split(probes, 2)
    j_probes = np.concatenate([bottom, -top])
    defect = sum_of_squares(matvec(u, j_probes, adjoint=True)) ** 0.5
    squared_norm = sum_of_squares(probes)
    if u.grid.everyone.any(defect > _LARGEST_DEFECT * epsilon(u.dtype) * squared_norm):
        raise InputError(
            f"the subspace is not Lagrangian: ‖uᴴ J u‖ is about {defect / squared_norm:.1e} of ‖u‖²"
        )


def _checked_start(start: Any, n: int) -> Array:
    """The swaps that the argument `start` gives. By default, nothing is swapped."""
    if start is None:
        return np.zeros(n, bool)
    if isinstance(start, LagrangianGraphBasis):
        start = start.swaps
    swaps = start_vector(start)
    if swaps.shape != (n,) or swaps.dtype.kind not in "biu" or not np.isin(swaps, (0, 1)).all():
        raise InputError(f"start must be {n} truth values, one for each symplectic swap")
    return swaps.astype(bool)


def lagrangian_graph_basis(
    u: MatrixLike,
    *,
    tau: float = DEFAULT_TAU,
    start: LagrangianGraphBasis | ArrayLike | None = None,
    pivoting: str = "tournament",
) -> LagrangianGraphBasis:
    """Find a graph basis of a Lagrangian subspace, whose block is exactly Hermitian and has small entries.

    It costs 8n³/3 flops, as much again if the start was poor, and n² for each swap.

    Parameters
    ----------
    u : array_like or DistMatrix
        A 2n × n matrix [U₁; U₂] of rank n, with U₁ᴴU₂ = U₂ᴴU₁.
    tau : float
        The bound on the entries, above √2. The default is 2.
    start : LagrangianGraphBasis or array_like, optional
        An earlier basis or its swaps.
    pivoting : {"tournament", "partial"}
        "partial" picks and swaps one row at a time, which takes many more messages.

    Returns
    -------
    LagrangianGraphBasis
        `matrix()` is [I; block], but wherever `swaps[i]` is set, its rows i and n + i are −block[i] and eᵢ.

    Raises
    ------
    InputError
        If u is not Lagrangian or has no full rank, or an option is not valid.

    References
    ----------
    V. Mehrmann and F. Poloni, Doubling algorithms with permuted Lagrangian graph bases, 2012,
    doi:10.1137/110850773.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.lagrangian_graph_basis([[1.0], [100.0]]).matrix().ravel()
    array([0.01, 1.  ])
    """
    matrix = distributed(u)
    rows, n = matrix.shape
    if rows != 2 * n:
        raise InputError(f"a Lagrangian basis is 2n × n, but this matrix is {rows} × {n}")
    with matrix.grid.everyone.agreement():
        tau = checked_tau(tau, SymplecticSwaps.limit, "√2")
        start_swaps = _checked_start(start, n)
        pivoting = checked_pivoting(pivoting)
    with matrix.grid.threads():
        matrix = equilibrated(matrix)
        probes = probes_in_span(matrix)
        _require_lagrangian(matrix, probes)
        swaps, block = _find_basis(matrix, probes, tau, start_swaps, pivoting)
    return LagrangianGraphBasis(swaps, like_input(block, u))
