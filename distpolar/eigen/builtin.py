"""The builtin Hermitian eigensolver: LAPACK on one rank, or a tridiagonal form on the grid."""

import numpy as np

from distpolar.eigen.cutoff import LARGEST_ORDER, SMALL_ORDER
from distpolar.eigen.divide_and_conquer import lowest_of_tridiagonal
from distpolar.eigen.lapack import on_one_rank
from distpolar.eigen.reduction import reduce_to_tridiagonal
from distpolar.eigen.results import Eigenpairs, SplitCounts
from distpolar.eigen.tridiagonal import Tridiagonalized, eigenvectors
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.monitor import Monitor
from distpolar.runtime.cores import cores_per_rank


def _from_spectral_split(m: DistMatrix, parts: list[DistMatrix], count: int, cutoff: int) -> Eigenpairs:
    """Finish a solve from the checkpoint of an earlier release, which split the spectrum of M.

    The `parts` are bases Q of invariant subspaces, each followed by Qᴴ(M − mean eigenvalue)Q. They may hold
    fewer than `count` pairs.
    """
    bases = parts[::2]
    blocks = parts[1::2]
    stored_pairs = sum(block.shape[0] for block in blocks)
    vectors = m.new(m.shape[0], min(count, stored_pairs))
    values = np.empty(0)
    for basis, block in zip(bases, blocks, strict=True):
        done = len(values)
        wanted = min(count - done, block.shape[0])
        if wanted > 0:
            pairs = lowest_eigenpairs(block, wanted, cutoff, Monitor())
            multiply(basis, pairs.vectors, out=vectors[:, done : done + wanted])
            values = np.append(values, pairs.values)
    # Rounding errors must not break the ascending order where two blocks meet.
    values = np.maximum.accumulate(values)
    mean_eigenvalue = diagonal(m).real.mean()
    return Eigenpairs(values + mean_eigenvalue, vectors, SplitCounts(splits=1, levels=1))


def _on_the_grid(m: DistMatrix, count: int, largest_leaf: int, monitor: Monitor) -> Eigenpairs:
    """Reduce m to tridiagonal form, solve that by divide-and-conquer, and transform the vectors back."""
    tau = reduce_to_tridiagonal(m, monitor)
    monitor.show("divide-and-conquer on the tridiagonal form")
    on_diagonal = diagonal(m).real
    below = diagonal(m[1:, :]).real
    pairs = lowest_of_tridiagonal(m, on_diagonal, below, count, largest_leaf)
    vectors = eigenvectors(Tridiagonalized(m, tau, pairs.values, pairs.vectors))
    return pairs._replace(vectors=vectors)


def lowest_eigenpairs(m: DistMatrix, count: int, cutoff: int, monitor: Monitor) -> Eigenpairs:
    """The `count` lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Collective.

    Overwrites m. No rank holds a block above the order `cutoff`.
    """
    n = m.shape[0]
    with m.grid.threads():
        snapshot = monitor.checkpoints.load("split")
        if snapshot is not None:
            return _from_spectral_split(m, list(snapshot.matrices.values()), count, cutoff)
        if n <= min(cutoff, LARGEST_ORDER):
            monitor.show(f"LAPACK on a block of order {n}")
            values, vectors = on_one_rank(m, count, cores_per_rank(m.grid.everyone))
            return Eigenpairs(values.astype(float), vectors, SplitCounts(largest_lapack_block=n))
        return _on_the_grid(m, count, min(cutoff, SMALL_ORDER), monitor)
