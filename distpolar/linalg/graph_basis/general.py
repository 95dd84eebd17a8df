"""Permuted graph bases with bounded entries: tournament-pivoted LU, then blocked swaps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import BreakdownError, InputError
from distpolar.kernels.arrays import Array
from distpolar.linalg.graph_basis.checks import (
    DEPENDENT_COLUMNS,
    equilibrated,
    is_rank_deficient,
    probes_in_span,
    span_error,
)
from distpolar.linalg.graph_basis.maxima import find_maxima
from distpolar.linalg.graph_basis.row_swaps import RowSwaps
from distpolar.linalg.graph_basis.swap_rounds import checked_tau, owned, swap_until_bounded
from distpolar.linalg.lu.factorization import LuFactors, factor_lu
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import assign_rows, redistributed, selected_rows
from distpolar.runtime.grid import Grid

# The bound on the entries of a basis, unless the caller gives one.
DEFAULT_TAU = 2.0
# The identity rows of `start` are scaled by this before the LU, so pivoting prefers them to any row that is
# not this many times larger. It is a power of two, so the scaling is exact.
_START_WEIGHT = 16.0
# An inaccurate basis is computed again, up to this many times in all.
_ATTEMPTS = 5
# Each attempt tolerates an error that is this many times larger than the one before did.
_SLACK_GROWTH = 4


class GraphBasis(NamedTuple):
    """The basis V with V[permutation[:n]] = I and V[permutation[n:]] = `block`, which has n columns."""

    permutation: Array
    block: Any

    def matrix(self) -> Any:
        """V, as an array or a `DistMatrix` as `block` is."""
        block = self.block
        if not isinstance(block, DistMatrix):
            block = DistMatrix.from_numpy(block, Grid.alone())
        basis = _basis_rows(block, np.argsort(self.permutation))
        return like_input(basis, self.block)


def _basis_rows(block: DistMatrix, places: Array) -> DistMatrix:
    """The rows `places` of [I; block], as a new matrix."""
    n = block.shape[1]
    result = block.new(len(places), n)
    block_rows = np.flatnonzero(places >= n)
    assign_rows(result, block_rows, block, places[block_rows] - n)

    # Row i of the identity has its 1 in column places[i]. This rank stores it if it owns both.
    identity_rows = np.flatnonzero(places < n)
    in_owned_row, local_rows = owned(result.rows, identity_rows)
    columns = places[identity_rows[in_owned_row]]
    in_owned_column, local_columns = owned(result.columns, columns)
    result.local[local_rows[in_owned_column], local_columns] = 1
    return result


def _largest_safe_entry(n: int) -> float:
    """The largest entry that swaps may remove without the basis being recomputed.

    A swap leaves an error of ε times the entry that it removes. Up to this size, a new LU is no better.
    """
    return 4 * math.sqrt(n + 16)


def shuffled_columns(u: DistMatrix, attempt: int) -> DistMatrix:
    """A copy of u, reordered on later attempts: growth in an LU depends on the order of the columns."""
    if attempt == 0:
        return u.copy()
    order = np.random.default_rng(attempt).permutation(u.shape[1])
    return selected_rows(u.T, order).T


def _basis_of(factors: LuFactors, weights: Array) -> GraphBasis:
    """The basis with the block L₂ L₁⁻¹, with the row scaling `weights` of the LU undone. U cancels out."""
    n = factors.lu.shape[1]
    block = redistributed(factors.lu[n:, :])
    if block.shape[0]:
        solve_right(block, factors.lu[:n, :], lower=True, unit=True)
    weights = weights[factors.permutation]
    scale(block, rows=1 / weights[n:], columns=weights[:n])
    return GraphBasis(factors.permutation, block)


def _basis_from_lu(u: DistMatrix, start: Array | None, pivoting: str, attempt: int) -> GraphBasis:
    """The graph basis of u whose identity lies in the pivot rows of an LU. Its entries may be large."""
    m, n = u.shape
    weights = np.ones(m)
    if start is not None:
        weights[start[:n]] = _START_WEIGHT
    with np.errstate(all="ignore"):
        weighted = scale(shuffled_columns(u, attempt), rows=weights)
        factors = factor_lu(weighted, pivoting)
        if attempt == 0 and is_rank_deficient(u, factors, weights):
            raise InputError(DEPENDENT_COLUMNS)
        return _basis_of(factors, weights)


def _is_accurate(basis: GraphBasis, probes: Array, largest_before: float, tau: float, attempt: int) -> bool:
    """Whether the swaps had no huge entry to remove, and the basis spans the `probes` to rounding."""
    n = basis.block.shape[1]
    slack = _SLACK_GROWTH**attempt
    if largest_before > max(tau, slack * _largest_safe_entry(n)):
        return False
    entry_bound = max(1, min(tau, largest_before))
    return span_error(probes, basis.permutation, basis.block) <= slack * entry_bound


def _find_basis(u: DistMatrix, tau: float, start: Array | None, pivoting: str) -> GraphBasis:
    """The graph basis of u. If the LU or the swaps lose accuracy, restart from the permutation found."""
    m, n = u.shape
    probes = probes_in_span(u)
    for attempt in range(_ATTEMPTS):
        basis = _basis_from_lu(u, start, pivoting, attempt)
        if m == n:
            return basis
        maxima = find_maxima(basis.block)
        if math.isfinite(maxima.largest):
            swap_until_bounded(RowSwaps(basis.permutation, basis.block), tau, pivoting, maxima)
            if _is_accurate(basis, probes, maxima.largest, tau, attempt):
                return basis
            start = basis.permutation
        # The next LU takes over this memory.
        del basis
    raise BreakdownError("no accurate graph basis was found: the LU had large growth in every column order")


def start_vector(start: ArrayLike) -> Array:
    """The argument `start` of a public function, as an array."""
    try:
        return np.atleast_1d(start)
    except (TypeError, ValueError) as error:
        raise InputError(f"start must be a vector: {error}") from error


def _checked_start(start: Any, m: int) -> Array | None:
    """The permutation that the argument `start` gives, if any."""
    if start is None:
        return None
    if isinstance(start, GraphBasis):
        start = start.permutation
    permutation = start_vector(start)
    if permutation.dtype.kind not in "iu" or not np.array_equal(np.sort(permutation), np.arange(m)):
        raise InputError(f"start must be a permutation of the row indices 0 to {m - 1}")
    return permutation


def graph_basis(
    u: MatrixLike,
    *,
    tau: float = DEFAULT_TAU,
    start: GraphBasis | ArrayLike | None = None,
    pivoting: str = "tournament",
) -> GraphBasis:
    """Find a basis of the columns of u that consists of rows of the identity and of small entries.

    Such a permuted graph basis is well conditioned. It costs 2mn² − 4n³/3 flops, and 2(m − n)n for each swap.

    Parameters
    ----------
    u : array_like or DistMatrix
        An m × n matrix of rank n.
    tau : float
        The bound on the entries, above 1. The default is 2.
    start : GraphBasis or array_like, optional
        An earlier basis or its permutation. Its rows are preferred as long as they are good pivots.
    pivoting : {"tournament", "partial"}
        "partial" picks and swaps one row at a time, which takes many more messages.

    Returns
    -------
    GraphBasis
        `matrix()` is the basis V. V[permutation[:n]] is the identity, and V[permutation[n:]] is `block`.

    Raises
    ------
    InputError
        If u is wide or has no full rank, or an option is not valid.

    References
    ----------
    V. Mehrmann and F. Poloni, Doubling algorithms with permuted Lagrangian graph bases, 2012,
    doi:10.1137/110850773.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.graph_basis([[1.0], [4.0], [2.0]]).matrix().ravel()
    array([0.25, 1.  , 0.5 ])
    """
    matrix = require_tall(distributed(u))
    with matrix.grid.everyone.agreement():
        tau = checked_tau(tau, RowSwaps.limit, "1")
        start_permutation = _checked_start(start, matrix.shape[0])
        pivoting = checked_pivoting(pivoting)
    with matrix.grid.threads():
        permutation, block = _find_basis(equilibrated(matrix), tau, start_permutation, pivoting)
    return GraphBasis(permutation, like_input(block, u))
