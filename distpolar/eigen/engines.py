"""Solving a Hermitian eigenproblem by one of the engines, and saving what it finds."""

from typing import NamedTuple

import numpy as np

from distpolar.eigen import blacs, elpa
from distpolar.eigen.builtin import lowest_eigenpairs
from distpolar.eigen.checked import checked_lowest, integer_overflow, solvers_of
from distpolar.eigen.libraries import TITLES, LibraryMissingError, blas_slowdown
from distpolar.eigen.results import Abilities, Eigenpairs, SplitCounts
from distpolar.errors import ConvergenceError
from distpolar.kernels.arrays import double_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted, selected_rows, with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Monitor, Snapshot
from distpolar.runtime.team import Team

# The name under which checkpoints hold the finished pairs.
_STAGE = "eigenpairs"


def _snapshot(pairs: Eigenpairs) -> Snapshot:
    values = {
        "values": pairs.values,
        "split_counts": pairs.split_counts,
        "engine": pairs.engine,
        "failures": pairs.failures,
        "elpa_stages": pairs.elpa_stages,
    }
    return Snapshot(_STAGE, "the eigenpairs", {"vectors": pairs.vectors}, values)


def _restored(snapshot: Snapshot, block_size: int, present_engine: str) -> Eigenpairs:
    """Return the pairs of a snapshot. One from an earlier release does not name its engine."""
    stored = snapshot.values
    return Eigenpairs(
        values=np.array(stored["values"], float),
        vectors=with_block_size(snapshot.matrices["vectors"], block_size),
        split_counts=SplitCounts(*stored["split_counts"]),
        engine=stored.get("engine", present_engine),
        failures=tuple(stored.get("failures", ())),
        elpa_stages=stored.get("elpa_stages"),
    )


def _as_hermitian(skew: DistMatrix) -> DistMatrix:
    """Return −i times the real skew-symmetric matrix in a lower triangle."""
    hermitian = converted(mirror_lower(skew, sign=-1), np.result_type(skew.dtype, 1j))
    hermitian.local *= -1j
    return hermitian


class Engine(NamedTuple):
    """A Hermitian eigensolver, whose `name` is "builtin", "scalapack" or "elpa".

    The builtin one gives blocks up to the order `cutoff` to LAPACK, which can use the cores of `lapack_cores`
    ranks. It takes over from a library that fails, unless `builtin_shortage` says what memory it lacks for
    that. `passed_over` says why the plan took none of the libraries that it would have preferred.
    `elpa_stages` are the caller's choice, if there is one.
    """

    name: str
    cutoff: int
    passed_over: tuple[str, ...] = ()
    builtin_shortage: str | None = None
    abilities: Abilities = Abilities()
    elpa_stages: int | None = None
    lapack_cores: int = 1

    @property
    def builtin(self) -> "Engine":
        """The engine that takes over from this one."""
        return Engine("builtin", self.cutoff, lapack_cores=self.lapack_cores)

    def for_order(self, order: int, grid_shape: tuple[int, int]) -> "Engine":
        """Return the engine for this order. Both libraries need a row and a column on every rank."""
        return self.builtin if order < max(2, *grid_shape) else self

    def working_dtype(self, dtype: np.dtype) -> np.dtype:
        """Return the type in which a matrix of this type is solved."""
        return dtype if self.abilities.single_precision else double_of(dtype)

    def stages_for(self, order: int, count: int, ranks: int) -> int:
        """Return the stages of the reduction that is tried first. Only ELPA has two."""
        if self.name != "elpa":
            return 1
        return self.elpa_stages or (2 if elpa.takes_two_stages(order, count, ranks) else 1)

    def _by_builtin(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool) -> Eigenpairs:
        return lowest_eigenpairs(_as_hermitian(m) if skew else m, count, self.cutoff, monitor)

    def _by_library(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool) -> Eigenpairs:
        """Try each solver of the library, and then the builtin one."""
        order = m.shape[0]
        # The plan has ruled this out for the usual routes, but not for a last resort.
        overflow = integer_overflow(self.name, order, m.grid.shape)
        failures = [f"{TITLES[self.name]}: {overflow}"] if overflow else []
        stages = self.stages_for(order, count, m.grid.size)
        solvers = [] if overflow else solvers_of(self.name, stages, skew=skew)

        def noted(pairs: Eigenpairs, engine: str, title: str) -> Eigenpairs:
            reasons = tuple(f"{failure}; {title} did the work" for failure in failures)
            return pairs._replace(engine=engine, failures=reasons)

        kind = "skew-symmetric matrix" if skew else "matrix"
        for solver in solvers:
            monitor.show(f"{TITLES[self.name]} on a {kind} of order {order}")
            try:
                return noted(checked_lowest(solver, m, count, skew=skew), self.name, solver.title)
            except ConvergenceError as error:
                failures.append(f"{solver.title}: {error}")
            monitor.show(f"abandoned {failures[-1]}")

        if self.builtin_shortage:
            raise ConvergenceError(f"{failures[-1]}. For the builtin engine, {self.builtin_shortage}")
        return noted(self._by_builtin(m, count, monitor, skew=skew), "builtin", "the builtin engine")

    def _solved(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool) -> Eigenpairs:
        """The lowest eigenpairs of m, or of −i m if it is real and `skew`."""
        if self.name == "builtin":
            return self._by_builtin(m, count, monitor, skew=skew)
        if skew and not self.abilities.skew_symmetric:
            return self._by_library(_as_hermitian(m), count, monitor, skew=False)
        return self._by_library(m, count, monitor, skew=skew)

    def _lowest_positive(self, m: DistMatrix, count: int, monitor: Monitor) -> Eigenpairs:
        """The lowest positive eigenpairs of −i m, for a real skew-symmetric m.

        The eigenvalues are pairs ±λ with conjugate vectors. The solvers find the negative half.
        """
        half = m.shape[0] // 2
        negative = self._solved(m, half, monitor, skew=True)
        nearest_to_zero = np.arange(half - 1, half - 1 - count, -1)
        vectors = selected_rows(negative.vectors.T, nearest_to_zero).T
        np.conjugate(vectors.local, out=vectors.local)
        return negative._replace(values=-negative.values[nearest_to_zero], vectors=vectors)

    def lowest(self, m: DistMatrix, count: int, monitor: Monitor, *, skew: bool = False) -> Eigenpairs:
        """The lowest eigenpairs of the Hermitian matrix in the lower triangle of m. Overwrites m. Collective.

        With `skew`, m is real and skew-symmetric, and the pairs are those of −i m with positive values.
        """
        block_size = m.block_size
        snapshot = monitor.checkpoints.load(_STAGE)
        # An earlier release saved whatever a library returned.
        if snapshot is not None and np.isfinite(np.array(snapshot.values["values"], float)).all():
            return _restored(snapshot, block_size, self.name)
        del snapshot
        if skew:
            pairs = self._lowest_positive(m, count, monitor)
        else:
            pairs = self._solved(m, count, monitor, skew=False)
        del m
        vectors = with_block_size(pairs.vectors, block_size)
        pairs = pairs._replace(values=pairs.values.astype(float), vectors=vectors)
        monitor.checkpoints.after_stage(_snapshot(pairs))
        return pairs


def require_library(name: str, team: Team, *, fast: bool = False) -> Abilities:
    """Load the library of the engine `name`, and return what it can do. Collective.

    Raises `LibraryMissingError` on all ranks unless all can load it. With `fast`, it must also call an
    optimized BLAS.
    """
    threaded = elpa.common_threads(team) > 1
    with team.agreement():
        library = elpa.library(threaded) if name == "elpa" else blacs.library()
        # One rank's verdict counts, since among a thousand some would be misled by noise.
        if fast and team.rank == 0:
            slowdown = blas_slowdown(library)
            if slowdown is not None:
                raise LibraryMissingError(
                    f"{TITLES[name]} calls a BLAS that takes {slowdown:.0f} times as long as NumPy's; "
                    "link it to an optimized one"
                )
    return elpa.abilities(team) if name == "elpa" else Abilities()
