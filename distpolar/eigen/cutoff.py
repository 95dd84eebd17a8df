"""A model of the Hermitian stage's time, and the order up to which LAPACK on one node beats the grid.

The reduction to tridiagonal form dominates, and it runs at the speed of the memory. The constants are fitted
to runs on two cores, except for `_MOST_USEFUL_CORES`, which is an assumption.
"""

import math
import socket

import numpy as np

from distpolar.eigen.elpa import takes_two_stages
from distpolar.runtime.grid import Grid
from distpolar.runtime.memory import available_bytes_on_node
from distpolar.runtime.timeline import current_timeline

SMALL_ORDER = 512
# Beyond this, the size of LAPACK's workspace no longer fits its 32-bit integers.
LARGEST_ORDER = 32000
# Memory in units of one square matrix. LAPACK needs the block and a workspace of two more. A solve holds up
# to six of order n: A, B, and two each for the iterate and its inverse.
_LAPACK_MATRICES, _SOLVE_MATRICES = 3, 6
_BYTES_PER_SECOND, _ELPA_FLOPS_PER_SECOND = 10e9, 20e9
# One rank's matrix lies in one memory domain, which about this many cores saturate.
_MOST_USEFUL_CORES = 8
# The grid reads each strip twice, and has two collectives for each column. LAPACK has to collect the matrix.
_GRID_SLOWDOWN, _SECONDS_PER_COLUMN, _SECONDS_PER_COLLECTED_ENTRY = 1.5, 3e-4, 3e-8


def _reduction_seconds(n: int | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """On one core, which reads the remaining triangle once for each column."""
    return np.asarray(n, float) ** 3 / 6 * dtype.itemsize / _BYTES_PER_SECOND


def cutoff_within(n: int, dtype: np.dtype, ranks: int, node_ranks: int, node_bytes: float = math.inf) -> int:
    """The order up to which LAPACK is predicted to be faster, and fits beside a solve of order n.

    The first rank has the cores of `node_ranks`, and shares `node_bytes` of free memory with them.
    """
    orders = np.arange(SMALL_ORDER + 1, LARGEST_ORDER + 1)
    seconds = _reduction_seconds(orders, dtype) / min(node_ranks, _MOST_USEFUL_CORES)
    seconds += _SECONDS_PER_COLLECTED_ENTRY * orders**2 * (ranks > 1)
    on_the_grid = _GRID_SLOWDOWN * _reduction_seconds(orders, dtype) / ranks + _SECONDS_PER_COLUMN * orders
    spare_entries = node_bytes / dtype.itemsize - (node_ranks - 1) * _SOLVE_MATRICES * n**2 / ranks
    suits = (seconds <= on_the_grid) & (_LAPACK_MATRICES * orders**2 <= spare_entries)
    return SMALL_ORDER + int(np.cumprod(suits).sum())


def default_cutoff(n: int, dtype: np.dtype, grid: Grid, *, whole_node: bool = True) -> int:
    """Collective. A run that is recorded for a simulation gives each rank one core, even for LAPACK."""
    team, host = grid.everyone, socket.gethostname()
    node_ranks, node_bytes = team.allgather(host).count(host), available_bytes_on_node()
    if not whole_node or (team.oversubscribed and current_timeline()):
        node_ranks, node_bytes = 1, node_bytes / node_ranks
    return team.broadcast_object(cutoff_within(n, dtype, team.size, node_ranks, node_bytes))


def seconds_saved_by_elpa(n: int, count: int, dtype: np.dtype, ranks: int) -> float:
    """A prediction. ELPA's two stages reduce by products, and transform each vector back once more."""
    one_stage = float(_reduction_seconds(n, dtype))
    two_stages = (4 * n**3 / 3 + 2 * n**2 * count) * (4 if dtype.kind == "c" else 1) / _ELPA_FLOPS_PER_SECOND
    return (_GRID_SLOWDOWN * one_stage - (two_stages if takes_two_stages(n, count) else one_stage)) / ranks
