"""Solving a Hermitian block with LAPACK on one rank. Only here does one rank hold an entire block."""

import math
import os
import socket
import time
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg import LinAlgError, eigh, get_lapack_funcs
from threadpoolctl import threadpool_limits

from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import Array
from distpolar.kernels.flops import count_flops
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import copy_across
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.counters import traffic
from distpolar.runtime.grid import Grid
from distpolar.runtime.memory import available_bytes_per_rank
from distpolar.runtime.team import Team

SMALL_ORDER = 512
# Beyond this, the size of LAPACK's workspace no longer fits its 32-bit integers.
LARGEST_ORDER = 32000
# Memory in units of one square matrix. LAPACK needs the block and a workspace of two more. The sign iteration
# held six of order n: A, B, and two each for the iterate and its inverse.
_LAPACK_MATRICES, _ITERATION_MATRICES = 3, 6
# Below this fraction of the eigenpairs, computing only those is faster than computing all.
_SUBSET_FRACTION = 0.1
_POLL_SECONDS = 0.005


def cutoff_within(n: int, ranks: int, free_entries: float) -> int:
    """The largest order for which LAPACK needs no more memory than a rank had in the sign iteration."""
    entries = min(_ITERATION_MATRICES * n**2 // ranks, free_entries)
    return max(SMALL_ORDER, math.isqrt(int(max(0, entries)) // _LAPACK_MATRICES))


def default_cutoff(m: DistMatrix) -> int:
    return cutoff_within(
        m.shape[0], m.grid.size, available_bytes_per_rank(m.grid.everyone) / m.dtype.itemsize
    )


def lapack_flops(n: float, count: float) -> float:
    """The flops of tridiagonalization, tridiagonal eigenproblem and back-transformation, for real entries."""
    return 4 * n**3 / 3 + 2 * n**2 * count + (0 if count < _SUBSET_FRACTION * n else 4 * n**3 / 3)


def lapack_eigenpairs(a: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of the Hermitian matrix in the lower triangle of `a`. Overwrites `a`."""
    n, is_complex = len(a), a.dtype.kind == "c"
    count_flops(4 * n**3 / 3 + 2 * n**2 * count, a.dtype)
    if count < _SUBSET_FRACTION * n:
        try:
            subset = (0, count - 1)
            return eigh(a, subset_by_index=subset, driver="evx", overwrite_a=True, check_finite=False)
        except LinAlgError as error:
            raise ConvergenceError(f"LAPACK failed on a block of order {n}: {error}") from None
    # With the workspace that heevd asks for, its back-transformation is unblocked and the call twice as slow.
    workspace = (1 if is_complex else 2) * n**2 + 80 * n + 5000
    solver = get_lapack_funcs("heevd" if is_complex else "syevd", dtype=a.dtype)
    values, vectors, info = solver(a, lower=True, lwork=workspace, overwrite_a=True)
    if info:
        raise ConvergenceError(f"LAPACK failed on a block of order {n}, with the code {info}")
    count_flops(4 * n**3 / 3, values.dtype)
    return values[:count], vectors[:, :count]


def _threads_of_idle_ranks(team: Team, cores: float) -> AbstractContextManager[object]:
    """A context in which rank 0 runs as many BLAS threads as all the team's ranks on its node together."""
    host = socket.gethostname()
    total = sum(each for name, each in team.allgather((host, min(cores, blas_threads()))) if name == host)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf
    threads = int(min(total + 1e-6, allowed))
    return (
        threadpool_limits(threads, "blas") if team.rank == 0 and threads > blas_threads() else nullcontext()
    )


def _sleep_until_first_rank_arrives(team: Team) -> None:
    """Wait for rank 0 by sleeping. A busy wait in MPI would occupy the cores that its BLAS threads use."""
    arrival, started = team.post_broadcast(np.zeros(1), 0), time.perf_counter()
    while not arrival.finished():
        time.sleep(_POLL_SECONDS)
    traffic.add_wait(time.perf_counter() - started, hidden=False)


def on_one_rank(m: DistMatrix, count: int, cores: float) -> tuple[Array, DistMatrix]:
    """`lapack_eigenpairs` on the grid's first rank. Overwrites m. `cores` is the number of cores per rank."""
    n, team = m.shape[0], m.grid.everyone
    gathered, values = m if team.size == 1 else None, np.empty(0)
    more_threads = team.size > 1 and n > SMALL_ORDER
    if team.size > 1:
        with team.agreement():
            if team.rank == 0:
                gathered = DistMatrix.zeros(m.shape, Grid.alone(), m.dtype, m.block_size)
        copy_across(team, gathered, m)
    with _threads_of_idle_ranks(team, cores) if more_threads else nullcontext(), team.agreement():
        try:
            if gathered is not None:
                values, local = lapack_eigenpairs(gathered.local, count)
                gathered = DistMatrix(gathered.grid, gathered.rows, gathered.columns[:count], local)
        finally:
            if more_threads:
                _sleep_until_first_rank_arrives(team)
    if gathered is not None and team.size == 1:
        return values, gathered if count == n else gathered.copy()
    vectors = m if count == n else m.new(n, count)
    copy_across(team, vectors, gathered)
    return team.broadcast_object(values), vectors
