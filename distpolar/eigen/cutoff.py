"""A model of the builtin engine's time, and the order up to which LAPACK on one node beats the grid.

The reduction to tridiagonal form dominates, and it runs at the speed of the memory. The constants are fitted
to runs on two cores, except for `_MOST_USEFUL_CORES`, which is an assumption.
"""

import math

import numpy as np

# A matrix up to this order is small enough for one core, on any grid.
SMALL_ORDER = 512
# Beyond this, the size of LAPACK's workspace no longer fits its 32-bit integers.
LARGEST_ORDER = 32000
# LAPACK needs the block and a workspace of two more.
LAPACK_MATRICES = 3
# The rate of one core.
_BYTES_PER_SECOND = 10e9
# One rank's matrix lies in one memory domain, which about this many cores saturate.
_MOST_USEFUL_CORES = 8
# The grid reads each strip twice, and has two collectives for each column.
_GRID_SLOWDOWN = 1.5
_SECONDS_PER_COLUMN = 3e-4
# LAPACK has to collect the matrix on one rank.
_SECONDS_PER_COLLECTED_ENTRY = 3e-8


def reduction_seconds(n: int | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The time of the reduction on one core, which reads the remaining triangle once for each column."""
    entries_read = np.asarray(n, float) ** 3 / 6
    return entries_read * dtype.itemsize / _BYTES_PER_SECOND


def lapack_seconds(n: int | np.ndarray, dtype: np.dtype, ranks: int, cores: int) -> np.ndarray:
    """The time of the reduction on one rank's `cores`, with that of collecting the matrix."""
    seconds = reduction_seconds(n, dtype) / min(cores, _MOST_USEFUL_CORES)
    if ranks > 1:
        seconds += _SECONDS_PER_COLLECTED_ENTRY * n**2
    return seconds


def grid_seconds(n: int | np.ndarray, dtype: np.dtype, ranks: int) -> np.ndarray:
    """The time of the reduction on the grid."""
    return _GRID_SLOWDOWN * reduction_seconds(n, dtype) / ranks + _SECONDS_PER_COLUMN * n


def cutoff_within(dtype: np.dtype, ranks: int, cores: int, spare_bytes: float = math.inf) -> int:
    """The order up to which LAPACK on one rank's `cores` fits, and is predicted to beat the grid."""
    orders = np.arange(SMALL_ORDER + 1, LARGEST_ORDER + 1)
    is_faster = lapack_seconds(orders, dtype, ranks, cores) <= grid_seconds(orders, dtype, ranks)
    lapack_bytes = LAPACK_MATRICES * orders**2 * dtype.itemsize
    suits_lapack = is_faster & (lapack_bytes <= spare_bytes)
    if suits_lapack.all():
        return LARGEST_ORDER
    first_unsuited = orders[~suits_lapack][0]
    return int(first_unsuited) - 1
