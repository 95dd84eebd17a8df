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
# The name under which checkpoints hold the finished pairs.
_STAGE = "eigenpairs"


def _for_library(m: DistMatrix) -> DistMatrix:
    """m itself if its blocks suit the libraries and every rank has one; or else a copy.

    The block size is a power of two, since ELPA's two-stage solver can give wrong vectors for others.
    """
    block_for_every_rank = m.shape[0] // max(m.grid.shape)
    limit = min(m.block_size, _LARGEST_LIBRARY_BLOCK, block_for_every_rank)
    exponent = limit.bit_length() - 1
    return with_block_size(m, 1 << exponent)


def _snapshot(pairs: Eigenpairs) -> Snapshot:
    values = {"values": pairs.values, "split_counts": pairs.split_counts}
    return Snapshot(_STAGE, "the eigenpairs", {"vectors": pairs.vectors}, values)


def _restored(snapshot: Snapshot, block_size: int) -> Eigenpairs:
    values = np.array(snapshot.values["values"])
    vectors = with_block_size(snapshot.matrices["vectors"], block_size)
    return Eigenpairs(values, vectors, SplitCounts(*snapshot.values["split_counts"]))


class Engine(NamedTuple):
    """A Hermitian eigensolver, whose `name` is "builtin", "scalapack" or "elpa".

    The builtin one gives blocks up to the order `cutoff` to LAPACK. `passed_over` says why "auto" took none
    of the libraries that it would have preferred.
    """

    name: str
    cutoff: int
    passed_over: tuple[str, ...] = ()

    def _hermitian(self, m: DistMatrix, count: int, monitor: Monitor) -> Eigenpairs:
        if self.name == "builtin":
            return lowest_eigenpairs(m, count, self.cutoff, monitor)
        monitor.show(f"{TITLES[self.name]} on a matrix of order {m.shape[0]}")
        if self.name == "scalapack":
            values, vectors = scalapack.lowest(_for_library(m), count)
        else:
            with our_threads(m.grid):
                values, vectors = elpa.lowest(_for_library(mirror_lower(m)), count)
        return Eigenpairs(values, vectors)

    def _skew(self, m: DistMatrix, count: int, monitor: Monitor) -> Eigenpairs:
        """The lowest positive eigenpairs of −i m, for a real skew-symmetric m.

        The eigenvalues are pairs ±λ with conjugate vectors. The solvers find the negative half.
        """
        half = m.shape[0] // 2
        if self.name == "elpa" and elpa.solver_for(skew=True):
            monitor.show(f"ELPA on a skew-symmetric matrix of order {m.shape[0]}")
            with our_threads(m.grid):
                skew = _for_library(mirror_lower(m, sign=-1))
                values, vectors = elpa.lowest_of_skew(skew, half)
            negative = Eigenpairs(values, vectors)
        else:
            hermitian = converted(mirror_lower(m, sign=-1), np.result_type(m.dtype, 1j))
            hermitian.local *= -1j
            negative = self._hermitian(hermitian, half, monitor)
        nearest_to_zero = np.arange(half - 1, half - 1 - count, -1)
        vectors = selected_rows(negative.vectors.T, nearest_to_zero).T
        np.conjugate(vectors.local, out=vectors.local)
        return Eigenpairs(-negative.values[nearest_to_zero], vectors, negative.split_counts)

    def lowest(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool = False) -> Eigenpairs:
        """The lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Overwrites m. Collective.

        With `skew`, m is real and skew-symmetric, and the pairs are those of −i m with positive values.
        """
        block_size = m.block_size
        snapshot = monitor.checkpoints.load(_STAGE)
        if snapshot is not None:
            return _restored(snapshot, block_size)
        solve = self._skew if skew else self._hermitian
        values, vectors, counts = solve(m, count, monitor)
        del m
        pairs = Eigenpairs(values.astype(float), with_block_size(vectors, block_size), counts)
        monitor.checkpoints.after_stage(_snapshot(pairs))
        return pairs


def require_library(name: str, team: Team, *, fast: bool = False) -> None:
    """Raise `LibraryMissingError` on all ranks unless all can load the library of the engine `name`.

    With `fast`, it must also call an optimized BLAS.
    """
    with team.agreement():
        library = elpa.library() if name == "elpa" else blacs.library()
        if name == "elpa" and not elpa.solver_for():
            raise LibraryMissingError("this ELPA has its solvers under names that distpolar does not know")
        # One rank's verdict counts, since among a thousand some would be misled by noise.
        if fast and team.rank == 0:
            slowdown = blas_slowdown(library)
            if slowdown is not None:
                raise LibraryMissingError(
                    f"{TITLES[name]} calls a BLAS that takes {slowdown:.0f} times as long as NumPy's; "
                    "link it to an optimized one"
                )
