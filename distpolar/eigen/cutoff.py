"""A model of the Hermitian stage's time, and the order up to which LAPACK on one node beats the grid.

The reduction to tridiagonal form dominates, and it runs at the speed of the memory. The constants are fitted
to runs on two cores, except for `_MOST_USEFUL_CORES`, which is an assumption.
"""

import math

import numpy as np

from distpolar.eigen.elpa import takes_two_stages

SMALL_ORDER = 512
# Beyond this, the size of LAPACK's workspace no longer fits its 32-bit integers.
LARGEST_ORDER = 32000
# LAPACK needs the block and a workspace of two more.
LAPACK_MATRICES = 3
_BYTES_PER_SECOND, _ELPA_FLOPS_PER_SECOND = 10e9, 20e9
# One rank's matrix lies in one memory domain, which about this many cores saturate.
_MOST_USEFUL_CORES = 8
# The grid reads each strip twice, and has two collectives for each column. LAPACK has to collect the matrix.
_GRID_SLOWDOWN, _SECONDS_PER_COLUMN, _SECONDS_PER_COLLECTED_ENTRY = 1.5, 3e-4, 3e-8


def _reduction_seconds(n: int | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """On one core, which reads the remaining triangle once for each column."""
    return np.asarray(n, float) ** 3 / 6 * dtype.itemsize / _BYTES_PER_SECOND


def cutoff_within(dtype: np.dtype, ranks: int, cores: int, spare_bytes: float = math.inf) -> int:
    """The order up to which LAPACK on one rank's `cores` fits, and is predicted to beat the grid."""
    orders = np.arange(SMALL_ORDER + 1, LARGEST_ORDER + 1)
    seconds = _reduction_seconds(orders, dtype) / min(cores, _MOST_USEFUL_CORES)
    if ranks > 1:
        seconds += _SECONDS_PER_COLLECTED_ENTRY * orders**2
    on_the_grid = _GRID_SLOWDOWN * _reduction_seconds(orders, dtype) / ranks + _SECONDS_PER_COLUMN * orders
    suits = (seconds <= on_the_grid) & (LAPACK_MATRICES * orders**2 * dtype.itemsize <= spare_bytes)
    return SMALL_ORDER + int(np.cumprod(suits).sum())


def seconds_saved_by_elpa(n: int, count: int, dtype: np.dtype, ranks: int) -> float:
    """A prediction. ELPA's two stages reduce by products, and transform each vector back once more."""
    one_stage = float(_reduction_seconds(n, dtype))
    two_stages = (4 * n**3 / 3 + 2 * n**2 * count) * (4 if dtype.kind == "c" else 1) / _ELPA_FLOPS_PER_SECOND
    return (_GRID_SLOWDOWN * one_stage - (two_stages if takes_two_stages(n, count) else one_stage)) / ranks
