"""Solving a Hermitian block with LAPACK on one rank. Only here does one rank hold an entire block."""

from contextlib import nullcontext

import numpy as np

from distpolar.eigen.cutoff import SMALL_ORDER
from distpolar.eigen.tridiagonal import Tridiagonalized, eigenvectors
from distpolar.kernels.arrays import Array
from distpolar.kernels.tridiagonal import SUBSET_FRACTION, tridiagonal_eigenpairs, tridiagonalize
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import copy_across, workspace
from distpolar.runtime.cores import cores_of_waiting_ranks
from distpolar.runtime.grid import Grid


def lapack_flops(n: float, count: float) -> float:
    """The flops of tridiagonalization, tridiagonal eigenproblem and back-transformation, for real entries."""
    reduction = 4 * n**3 / 3
    back_transformation = 2 * n**2 * count
    # A few pairs of a tridiagonal matrix cost next to nothing. More are found by divide-and-conquer.
    tridiagonal = 0 if count < SUBSET_FRACTION * n else 4 * n**3 / 3
    return reduction + back_transformation + tridiagonal


def _solved_alone(m: DistMatrix, count: int) -> Tridiagonalized:
    """Reduce an m that lies on one rank, and find the lowest `count` eigenpairs of its tridiagonal form."""
    diagonal, below, tau = tridiagonalize(m.local)
    values, vectors = tridiagonal_eigenpairs(diagonal, below, count)
    return Tridiagonalized(m, tau, values, DistMatrix(m.grid, m.rows, m.columns[:count], vectors))


def _solved_by_first_rank(m: DistMatrix, count: int, cores: float) -> Tridiagonalized:
    """Collect m on the first rank, run `_solved_alone` there, and distribute its results."""
    n = m.shape[0]
    team = m.grid.everyone
    gathered = None
    with team.agreement():
        if team.rank == 0:
            gathered = workspace(DistMatrix.zeros(m.shape, Grid.alone(), m.dtype, m.block_size))
    copy_across(team, gathered, m)

    # Only the first rank fills these.
    gathered_vectors = None
    tau = np.empty(0)
    values = np.empty(0)
    borrows_cores = n > SMALL_ORDER
    threads = cores_of_waiting_ranks(team, cores) if borrows_cores else nullcontext()
    with threads, team.agreement():
        try:
            if gathered is not None:
                _, tau, values, gathered_vectors = _solved_alone(gathered, count)
        finally:
            if borrows_cores:
                # A busy wait would occupy the cores that the first rank's BLAS threads use.
                team.post_broadcast(np.zeros(1), 0).wait(asleep=True)

    vectors = workspace(DistMatrix.zeros((n, count), m.grid, m.local.real.dtype, m.block_size))
    copy_across(team, m, gathered)
    copy_across(team, vectors, gathered_vectors)
    tau, values = team.broadcast_object((tau, values))
    return Tridiagonalized(m, tau, values, vectors)


def on_one_rank(m: DistMatrix, count: int, cores: float) -> tuple[Array, DistMatrix]:
    """The lowest eigenpairs of the matrix in the lower triangle of m, which is overwritten.

    The grid's first rank reduces m and solves the tridiagonal problem, on the `cores` of each rank on its
    node. All ranks share the back-transformation.
    """
    reduction = _solved_alone(m, count) if m.grid.size == 1 else _solved_by_first_rank(m, count, cores)
    return reduction.values, eigenvectors(reduction)
