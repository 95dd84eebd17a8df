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

# A pivot counts as zero up to this many times its expected rounding error.
_SAFETY = 4
# The chance that the probes underestimate that error by more than this factor is below 1e-6.
_PROBE_MARGIN = 100
_BATCH = 32


def _suspects(factor: DistMatrix, squares: DistMatrix, d: BlockDiagonal) -> Array:
    """A mask of the pivots that may be zero, from one solve with random vectors."""
    diagonal, below = (np.abs(band).astype(float) for band in d.bands())
    weights = diagonal + np.append(below, 0) + np.append(0, below)
    sizes = np.sqrt(matvec(squares, weights[:, None]))
    unit = sizes.max() or 1.0
    probes = sizes / unit * random_vectors(len(sizes), PROBES, factor.dtype, seed=9)
    images = np.abs(solve_triangular(factor, probes, lower=True, unit=True)).astype(float) * unit
    errors = _PROBE_MARGIN * _SAFETY * epsilon(factor.dtype) * (images**2).mean(axis=1)
    return ~(np.abs(d.eigh()[0]).astype(float) > np.maximum(errors, _partners(errors, d)))


def _partners(values: Array, d: BlockDiagonal) -> Array:
    """`values` with the two entries of each 2 × 2 pivot exchanged."""
    exchanged = values.copy()
    exchanged[d.firsts], exchanged[d.firsts + 1] = values[d.firsts + 1], values[d.firsts]
    return exchanged


def _rounding_errors(factor: DistMatrix, squares: DistMatrix, d: BlockDiagonal, pivots: Array) -> Array:
    """The bounds on the rounding errors of the entries of D in these rows and columns."""
    starts = np.zeros((factor.shape[0], len(pivots)), factor.dtype)
    starts[pivots, np.arange(len(pivots))] = 1
    z = np.abs(solve_triangular(factor, starts, lower=True, adjoint=True, unit=True)).astype(float)
    y = np.sqrt(matvec(squares.T, z**2))
    diagonal, below = (np.abs(band).astype(float)[:, None] for band in d.bands())
    coupling = y[1:].T @ (below * y[:-1])
    return _SAFETY * epsilon(factor.dtype) * (y.T @ (diagonal * y) + coupling + coupling.T)


def _nullity(block: Array, errors: Array) -> int:
    """The number of eigenvalues of a pivot that errors of this size could make zero."""
    if (np.abs(block) <= errors).all():
        return len(block)
    if len(block) == 1:
        return 0
    (a, b), (_, c) = np.abs(block) / abs(block[1, 0])
    (da, db), (_, dc) = errors / abs(block[1, 0])
    return int(b * b - a * c <= 2 * b * db + a * dc + c * da + da * dc)


def zero_eigenvalues(factor: DistMatrix, d: BlockDiagonal) -> Array:
    """A mask of the entries of `d.eigh()` that are zero to rounding. `factor` must be lower triangular."""
    squares = DistMatrix(
        factor.grid, factor.rows, factor.columns, np.square(np.abs(factor.local), dtype=float, order="F")
    )
    team, values = factor.grid.everyone, d.eigh()[0]
    pairs, zero = dict(zip(d.firsts.tolist(), d.pairs, strict=True)), values == 0
    with np.errstate(all="ignore"):
        suspects = _suspects(factor, squares, d)
        suspects = team.max((suspects | _partners(suspects, d)).astype(int)) > 0
        suspects[d.firsts + 1] = False
        firsts = np.flatnonzero(suspects & ~zero).tolist()
        for start in range(0, len(firsts), _BATCH):
            spans = [np.arange(k, k + 1 + (k in pairs)) for k in firsts[start : start + _BATCH]]
            errors, at = _rounding_errors(factor, squares, d, np.concatenate(spans)), 0
            for span in spans:
                block, places = pairs.get(int(span[0]), values[span, None]), slice(at, at + len(span))
                count = _nullity(block.astype(complex), errors[places, places])
                zero[span[np.argsort(np.abs(values[span]))[:count]]] = True
                at = places.stop
    return team.max(zero.astype(int)) > 0
