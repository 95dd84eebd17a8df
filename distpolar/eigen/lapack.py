"""Finishing a Hermitian block with LAPACK on one rank: the one place where a rank holds a whole block."""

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
# Matrices of the block's order: LAPACK needs the block and its workspace, and the sign iteration held
# A, B, the iterate and its inverse.
_LAPACK_MATRICES, _ITERATION_MATRICES = 3, 6
# Below this fraction of the eigenpairs, computing only those is faster than computing all.
_FEW = 0.1
_NAP_SECONDS = 0.005


def cutoff_within(n: int, ranks: int, free_entries: float) -> int:
    """The largest order for which LAPACK needs no more memory than a rank had in the sign iteration."""
    entries = min(_ITERATION_MATRICES * n**2 // ranks, free_entries)
    return max(SMALL_ORDER, math.isqrt(int(max(0, entries)) // _LAPACK_MATRICES))


def default_cutoff(m: DistMatrix) -> int:
    return cutoff_within(
        m.shape[0], m.grid.size, available_bytes_per_rank(m.grid.everyone) / m.dtype.itemsize
    )


def lapack_flops(n: float, count: float) -> float:
    """Of tridiagonalization, tridiagonal eigenproblem and back-transformation, for real entries."""
    return 4 * n**3 / 3 + 2 * n**2 * count + (0 if count < _FEW * n else 4 * n**3 / 3)


def lapack_eigenpairs(a: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs of the Hermitian matrix in the lower triangle of `a`, which is used up."""
    n, is_complex = len(a), a.dtype.kind == "c"
    count_flops(4 * n**3 / 3 + 2 * n**2 * count, a.dtype)
    if count < _FEW * n:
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


def _borrowed_threads(team: Team, cores: float) -> AbstractContextManager[object]:
    """Context in which the first rank runs the threads of all the team's ranks on its node."""
    host = socket.gethostname()
    lent = sum(share for name, share in team.allgather((host, min(cores, blas_threads()))) if name == host)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf
    threads = int(min(lent + 1e-6, allowed))
    return (
        threadpool_limits(threads, "blas") if team.rank == 0 and threads > blas_threads() else nullcontext()
    )


def _sleep_until_first_rank_arrives(team: Team) -> None:
    """Waiting as usual would keep the cores that were lent busy."""
    arrival, started = team.post_broadcast(np.zeros(1), 0), time.perf_counter()
    while not arrival.finished():
        time.sleep(_NAP_SECONDS)
    traffic.waiting_seconds += time.perf_counter() - started


def on_one_rank(m: DistMatrix, count: int, cores: float) -> tuple[Array, DistMatrix]:
    """`lapack_eigenpairs` on the grid's first rank. `cores` is this rank's share of its node. Uses up m."""
    n, team = m.shape[0], m.grid.everyone
    whole, values, borrowing = m if team.size == 1 else None, np.empty(0), team.size > 1 and n > SMALL_ORDER
    if team.size > 1:
        with team.agreement():
            if team.rank == 0:
                whole = DistMatrix.zeros(m.shape, Grid.alone(), m.dtype, m.block_size)
        copy_across(team, whole, m)
    with _borrowed_threads(team, cores) if borrowing else nullcontext(), team.agreement():
        try:
            if whole is not None:
                values, local = lapack_eigenpairs(whole.local, count)
                whole = DistMatrix(whole.grid, whole.rows, whole.columns[:count], local)
        finally:
            if borrowing:
                _sleep_until_first_rank_arrives(team)
    if whole is not None and team.size == 1:
        return values, whole if count == n else whole.copy()
    vectors = m if count == n else m.new(n, count)
    copy_across(team, vectors, whole)
    return team.broadcast_object(values), vectors
