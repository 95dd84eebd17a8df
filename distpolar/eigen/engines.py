"""Solving a Hermitian eigenproblem by one of the engines, and saving what it finds."""

from typing import NamedTuple

import numpy as np

from distpolar.eigen import blacs, elpa, scalapack
from distpolar.eigen.builtin import lowest_eigenpairs
from distpolar.eigen.libraries import LibraryMissingError, blas_slowdown, our_threads
from distpolar.eigen.results import Eigenpairs, SplitCounts
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted, selected_rows, with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Monitor, Snapshot
from distpolar.runtime.team import Team

TITLES = {"elpa": "ELPA", "scalapack": "ScaLAPACK"}
# A library's reduction works on one block column at a time, so wider blocks leave most ranks waiting.
_LARGEST_LIBRARY_BLOCK = 32


def _for_library(m: DistMatrix) -> DistMatrix:
    """m itself if its blocks suit the libraries and every rank has one; or else a copy.

    The block size is a power of two, since ELPA's two-stage solver can give wrong vectors for others.
    """
    most = min(m.block_size, _LARGEST_LIBRARY_BLOCK, m.shape[0] // max(m.grid.shape))
    return with_block_size(m, 1 << most.bit_length() - 1)


class Engine(NamedTuple):
    """`name` is "builtin", "scalapack" or "elpa". The builtin one gives blocks up to `cutoff` to LAPACK.

    `passed_over` says why "auto" took none of the libraries that it would have preferred.
    """

    name: str
    cutoff: int
    passed_over: tuple[str, ...] = ()

    def _hermitian(self, m: DistMatrix, count: int, monitor: Monitor) -> Eigenpairs:
        if self.name == "builtin":
            return lowest_eigenpairs(m, count, self.cutoff, monitor)
        monitor.show(f"{TITLES[self.name]} on a matrix of order {m.shape[0]}")
        if self.name == "scalapack":
            return Eigenpairs(*scalapack.lowest(_for_library(m), count))
        with our_threads(m.grid):
            return Eigenpairs(*elpa.lowest(_for_library(mirror_lower(m)), count))

    def _skew(self, m: DistMatrix, count: int, monitor: Monitor) -> Eigenpairs:
        """The eigenvalues of −i m are pairs ±λ with conjugate vectors. The solvers find the lower half."""
        half = m.shape[0] // 2
        if self.name == "elpa" and elpa.solver_for(skew=True):
            monitor.show(f"ELPA on a skew-symmetric matrix of order {m.shape[0]}")
            with our_threads(m.grid):
                skew = _for_library(mirror_lower(m, sign=-1))
                lower = Eigenpairs(*elpa.lowest_of_skew(skew, half))
        else:
            hermitian = converted(mirror_lower(m, sign=-1), np.result_type(m.dtype, 1j))
            hermitian.local *= -1j
            lower = self._hermitian(hermitian, half, monitor)
        last = np.arange(half - 1, half - 1 - count, -1)
        vectors = selected_rows(lower.vectors.T, last).T
        np.conjugate(vectors.local, out=vectors.local)
        return Eigenpairs(-lower.values[last], vectors, lower.split_counts)

    def lowest(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool = False) -> Eigenpairs:
        """The lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Overwrites m. Collective.

        With `skew`, m is real and skew-symmetric, and the pairs are those of −i m with positive values.
        """
        block_size = m.block_size
        if stored := monitor.checkpoints.load("eigenpairs"):
            values, counts = np.array(stored.values["values"]), SplitCounts(*stored.values["split_counts"])
            return Eigenpairs(values, with_block_size(stored.matrices["vectors"], block_size), counts)
        values, vectors, counts = (self._skew if skew else self._hermitian)(m, count, monitor)
        del m
        found = Eigenpairs(values.astype(float), with_block_size(vectors, block_size), counts)
        scalars = {"values": found.values, "split_counts": counts}
        monitor.checkpoints.after_stage(
            Snapshot("eigenpairs", "the eigenpairs", {"vectors": found.vectors}, scalars)
        )
        return found


def require_library(name: str, team: Team, *, fast: bool = False) -> None:
    """Raise `LibraryMissingError` on all ranks unless all can load it; if `fast`, with an optimized BLAS."""
    with team.agreement():
        library = elpa.library() if name == "elpa" else blacs.library()
        if name == "elpa" and not elpa.solver_for():
            raise LibraryMissingError("this ELPA has its solvers under names that distpolar does not know")
        # One rank's verdict counts, since among a thousand some would be misled by noise.
        if fast and team.rank == 0 and (slowdown := blas_slowdown(library)):
            raise LibraryMissingError(
                f"{TITLES[name]} calls a BLAS that takes {slowdown:.0f} times as long as NumPy's; link it to "
                "an optimized one"
            )
