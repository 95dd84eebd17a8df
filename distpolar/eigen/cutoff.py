"""A model of the Hermitian stage's time, and the order up to which LAPACK on one node beats the grid.

The reduction to tridiagonal form dominates, and it runs at the speed of the memory. The constants are fitted
to runs on two cores, except for `_MOST_USEFUL_CORES`, which is an assumption.
"""

import math

import numpy as np

from distpolar.eigen.elpa import takes_two_stages

# A matrix up to this order is small enough for one core, on any grid.
SMALL_ORDER = 512
# Beyond this, the size of LAPACK's workspace no longer fits its 32-bit integers.
LARGEST_ORDER = 32000
# LAPACK needs the block and a workspace of two more.
LAPACK_MATRICES = 3
# The rates of one core.
_BYTES_PER_SECOND = 10e9
_ELPA_FLOPS_PER_SECOND = 20e9
# One rank's matrix lies in one memory domain, which about this many cores saturate.
_MOST_USEFUL_CORES = 8
# The grid reads each strip twice, and has two collectives for each column.
_GRID_SLOWDOWN = 1.5
_SECONDS_PER_COLUMN = 3e-4
# LAPACK has to collect the matrix on one rank.
_SECONDS_PER_COLLECTED_ENTRY = 3e-8


def _reduction_seconds(n: int | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The time of the reduction on one core, which reads the remaining triangle once for each column."""
    entries_read = np.asarray(n, float) ** 3 / 6
    return entries_read * dtype.itemsize / _BYTES_PER_SECOND


def cutoff_within(dtype: np.dtype, ranks: int, cores: int, spare_bytes: float = math.inf) -> int:
    """The order up to which LAPACK on one rank's `cores` fits, and is predicted to beat the grid."""
    orders = np.arange(SMALL_ORDER + 1, LARGEST_ORDER + 1)
    one_core_seconds = _reduction_seconds(orders, dtype)
    lapack_seconds = one_core_seconds / min(cores, _MOST_USEFUL_CORES)
    if ranks > 1:
        lapack_seconds += _SECONDS_PER_COLLECTED_ENTRY * orders**2
    grid_seconds = _GRID_SLOWDOWN * one_core_seconds / ranks + _SECONDS_PER_COLUMN * orders
    lapack_bytes = LAPACK_MATRICES * orders**2 * dtype.itemsize
    suits_lapack = (lapack_seconds <= grid_seconds) & (lapack_bytes <= spare_bytes)
    if suits_lapack.all():
        return LARGEST_ORDER
    first_unsuited = orders[~suits_lapack][0]
    return int(first_unsuited) - 1


def seconds_saved_by_elpa(n: int, count: int, dtype: np.dtype, ranks: int) -> float:
    """Predict how much less time ELPA takes for `count` pairs than the builtin solver on the grid."""
    one_stage_seconds = float(_reduction_seconds(n, dtype))
    if takes_two_stages(n, count):
        # Two stages reduce by products, and transform each vector back once more.
        reduction_flops = 4 * n**3 / 3
        back_transformation_flops = 2 * n**2 * count
        real_flops_per_flop = 4 if dtype.kind == "c" else 1
        flops = (reduction_flops + back_transformation_flops) * real_flops_per_flop
        elpa_seconds = flops / _ELPA_FLOPS_PER_SECOND
    else:
        elpa_seconds = one_stage_seconds
    return (_GRID_SLOWDOWN * one_stage_seconds - elpa_seconds) / ranks
