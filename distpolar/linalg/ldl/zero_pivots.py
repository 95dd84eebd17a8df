"""Finding the pivots of LDLᴴ that are only the rounding errors of the entries that formed them.

Pivot k is zᴴAz for z = L⁻ᴴeₖ. Rounding changes each entry of A in proportion to the terms of LDLᴴ that add up
to it. With independent errors, the pivot then changes by about ε Σₘ |Dₘ| yₘ², where yₘ² = Σᵢ |zᵢ Lᵢₘ|².
Scaling the rows and columns of A scales that as it does the pivot, so a badly scaled matrix has no zero
pivots.
"""

import numpy as np

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.probes import PROBES, matvec, random_vectors, solve_triangular
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

# A pivot counts as zero up to this many times its expected rounding error.
_SAFETY = 4
# The chance that the probes underestimate that error by more than this factor is below 1e-6.
_PROBE_MARGIN = 100
# The errors of this many suspect pivots are computed at a time, which bounds the replicated vectors.
_BATCH = 32


def _band_magnitudes(d: BlockDiagonal) -> tuple[Array, Array]:
    """The diagonal and the subdiagonal of |D|, in double precision."""
    diagonal, subdiagonal = d.bands()
    return np.abs(diagonal).astype(float), np.abs(subdiagonal).astype(float)


def _partners(values: Array, d: BlockDiagonal) -> Array:
    """`values` with the two entries of each 2 × 2 pivot exchanged."""
    exchanged = values.copy()
    exchanged[d.firsts] = values[d.firsts + 1]
    exchanged[d.firsts + 1] = values[d.firsts]
    return exchanged


def _suspects(factor: DistMatrix, squares: DistMatrix, d: BlockDiagonal) -> Array:
    """A mask of the pivots that may be zero, from one solve with random vectors.

    `factor` is L, and `squares` holds the |Lᵢₘ|². With sᵢ² = Σₘ |Dₘ| |Lᵢₘ|², the error of pivot k is ε times
    the squared norm of row k of L⁻¹ diag(s), which the probes estimate.
    """
    diagonal, subdiagonal = _band_magnitudes(d)
    row_sums_of_d = diagonal + np.append(subdiagonal, 0) + np.append(0, subdiagonal)
    s = np.sqrt(matvec(squares, row_sums_of_d[:, None]))
    largest = s.max()
    unit = largest if largest else 1.0
    probes = s / unit * random_vectors(len(s), PROBES, factor.dtype, seed=9)
    images = solve_triangular(factor, probes, lower=True, unit=True)
    magnitudes = np.abs(images).astype(float) * unit
    errors = _PROBE_MARGIN * _SAFETY * epsilon(factor.dtype) * (magnitudes**2).mean(axis=1)
    errors = np.maximum(errors, _partners(errors, d))
    is_clearly_nonzero = np.abs(d.eigenvalues()).astype(float) > errors
    return ~is_clearly_nonzero


def _rounding_errors(factor: DistMatrix, squares: DistMatrix, d: BlockDiagonal, pivots: Array) -> Array:
    """The bounds on the rounding errors of the entries of D in these rows and columns."""
    unit_vectors = np.zeros((factor.shape[0], len(pivots)), factor.dtype)
    unit_vectors[pivots, np.arange(len(pivots))] = 1
    z = solve_triangular(factor, unit_vectors, lower=True, adjoint=True, unit=True)
    y = np.sqrt(matvec(squares.T, np.abs(z).astype(float) ** 2))

    # yᵀ |D| y, band by band
    diagonal, subdiagonal = _band_magnitudes(d)
    diagonal_terms = y.T @ (diagonal[:, None] * y)
    subdiagonal_terms = y[1:].T @ (subdiagonal[:, None] * y[:-1])
    return _SAFETY * epsilon(factor.dtype) * (diagonal_terms + subdiagonal_terms + subdiagonal_terms.T)


def _nullity(pivot: Array, errors: Array) -> int:
    """The number of eigenvalues of a pivot that errors of this size could make zero."""
    if (np.abs(pivot) <= errors).all():
        return len(pivot)
    if len(pivot) == 1:
        return 0
    # The magnitudes are [[a, b], [b, c]], with the errors da, db and dc, all in units of b.
    unit = abs(pivot[1, 0])
    upper_triangle = np.triu_indices(2)
    a, b, c = np.abs(pivot)[upper_triangle] / unit
    da, db, dc = errors[upper_triangle] / unit
    determinant_error = 2 * b * db + a * dc + c * da + da * dc
    return 1 if b * b - a * c <= determinant_error else 0


def _confirmed_zeros(factor: DistMatrix, squares: DistMatrix, d: BlockDiagonal, firsts: list[int]) -> Array:
    """A mask of the eigenvalues that are zero to rounding, in the pivots that begin at `firsts`."""
    values = d.eigenvalues()
    pair_at = dict(zip(d.firsts.tolist(), d.pairs, strict=True))
    is_zero = np.zeros(d.size, bool)
    for start in range(0, len(firsts), _BATCH):
        pivots = []
        indices_of_pivots = []
        for first in firsts[start : start + _BATCH]:
            pivot = pair_at[first] if first in pair_at else values[first].reshape(1, 1)
            pivots.append(pivot.astype(complex))
            indices_of_pivots.append(np.arange(first, first + len(pivot)))
        errors = _rounding_errors(factor, squares, d, np.concatenate(indices_of_pivots))

        offset = 0
        for pivot, indices in zip(pivots, indices_of_pivots, strict=True):
            block = slice(offset, offset + len(pivot))
            nullity = _nullity(pivot, errors[block, block])
            smallest_first = indices[np.argsort(np.abs(values[indices]))]
            is_zero[smallest_first[:nullity]] = True
            offset = block.stop
    return is_zero


def _on_any_rank(team: Team, mask: Array) -> Array:
    return team.max(mask.astype(int)) > 0


def zero_eigenvalues(factor: DistMatrix, d: BlockDiagonal) -> Array:
    """A mask of the entries of `d.eigenvalues()` that are zero to rounding.

    `factor` is L, and must be zero above its diagonal.
    """
    team = factor.grid.everyone
    local_squares = np.square(np.abs(factor.local), dtype=float, order="F")
    squares = DistMatrix(factor.grid, factor.rows, factor.columns, local_squares)
    is_zero = d.eigenvalues() == 0
    with np.errstate(all="ignore"):
        # A 2 × 2 pivot is a suspect if either eigenvalue is, and is listed by its first index.
        is_suspect = _suspects(factor, squares, d)
        is_suspect = _on_any_rank(team, is_suspect | _partners(is_suspect, d))
        is_suspect[d.firsts + 1] = False
        firsts = np.flatnonzero(is_suspect & ~is_zero).tolist()
        is_zero |= _confirmed_zeros(factor, squares, d, firsts)
    return _on_any_rank(team, is_zero)
