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
    """Earlier releases saved bases Q of invariant subspaces, each followed by Qᴴ(M − mean eigenvalue)Q.

    They may hold fewer than `count` pairs.
    """
    bases, blocks = parts[::2], parts[1::2]
    vectors, values = m.new(m.shape[0], min(count, sum(block.shape[0] for block in blocks))), np.empty(0)
    for basis, block in zip(bases, blocks, strict=True):
        if wanted := min(count - len(values), block.shape[0]):
            found = lowest_eigenpairs(block, wanted, cutoff, Monitor())
            multiply(basis, found.vectors, out=vectors[:, len(values) : len(values) + wanted])
            values = np.r_[values, found.values]
    return Eigenpairs(np.maximum.accumulate(values) + diagonal(m).real.mean(), vectors, SplitCounts(1, 1))


def lowest_eigenpairs(m: DistMatrix, count: int, cutoff: int, monitor: Monitor) -> Eigenpairs:
    """The `count` lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Collective.

    Overwrites m. No rank holds a block above the order `cutoff`.
    """
    n = m.shape[0]
    with m.grid.threads():
        if stored := monitor.checkpoints.load("split"):
            return _from_spectral_split(m, list(stored.matrices.values()), count, cutoff)
        if n <= min(cutoff, LARGEST_ORDER):
            monitor.show(f"LAPACK on a block of order {n}")
            values, vectors = on_one_rank(m, count, cores_per_rank(m.grid.everyone))
            return Eigenpairs(values.astype(float), vectors, SplitCounts(largest_lapack_block=n))
        tau = reduce_to_tridiagonal(m, monitor)
        monitor.show("divide-and-conquer on the tridiagonal form")
        entries = diagonal(m).real, diagonal(m[1:, :]).real
        found = lowest_of_tridiagonal(m, *entries, count, min(cutoff, SMALL_ORDER))
        return found._replace(vectors=eigenvectors(Tridiagonalized(m, tau, found.values, found.vectors)))
