"""Calling a caller's `multiply`, so that whatever goes wrong on any rank is an error on all."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.excitonic.checks import finite_numbers
from distpolar.excitonic.operator import Operator
from distpolar.kernels.arrays import Array, epsilon, floating_dtype
from distpolar.linalg.row_slices import RowSlices
from distpolar.matrix.axis import default_block_size
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime import failures
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team

# A rank whose product has raised gives the others this many times the longest product so far to finish.
_PATIENCE = 4


def grid_of(operator: Operator) -> Grid | None:
    """Return the grid that the operator names, or else that of its diagonal, if there is one."""
    grid = operator.grid
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"the operator's grid must be a distpolar.Grid, not {grid!r}")
    if not isinstance(operator.diagonal, DistMatrix):
        return grid
    if grid is not None and grid != operator.diagonal.grid:
        raise InputError("the operator's diagonal must be on its grid")
    return operator.diagonal.grid


def _whole_diagonal(operator: Operator, team: Team) -> Array:
    """Return the caller's diagonal as a real vector, which is the same on all ranks. Collective."""
    given = operator.diagonal
    if isinstance(given, DistMatrix) and 1 not in given.shape:
        raise InputError(
            f"the operator's diagonal must be one column, not {given.shape[0]} × {given.shape[1]}"
        )
    values = given.to_numpy() if isinstance(given, DistMatrix) else given
    with team.agreement():
        diagonal = finite_numbers(values, "the operator's diagonal", real=False)
        if diagonal.size not in diagonal.shape:
            raise InputError(f"the operator's diagonal must be a vector, but has the shape {diagonal.shape}")
    if not team.same_everywhere([diagonal.size]):
        raise InputError("the ranks disagree on the length of the operator's diagonal; each gives all of it")
    return team.broadcast(diagonal.real.ravel().astype(floating_dtype(diagonal.real.dtype)))


def _block_size(operator: Operator, n: int, grid: Grid) -> int:
    block_size = operator.block_size
    if block_size is None and isinstance(operator.diagonal, DistMatrix):
        return operator.diagonal.block_size
    if block_size is None:
        return default_block_size(n, grid.shape, np.dtype(float))
    if not isinstance(block_size, Integral) or block_size < 1:
        raise InputError(f"the operator's block size must be a positive integer, not {block_size!r}")
    return int(block_size)


class OperatorCalls:
    """The products of an operator, with vectors that are divided as `rows` says. The methods are collective.

    `products` counts the vectors so far, and `eps` is the precision of the coarsest type that came back.
    `guard` has a communicator of its own, since a rank that has failed may meet others that are still in a
    collective call of the product.
    """

    def __init__(self, operator: Operator, grid: Grid | None, guard: Team) -> None:
        if not callable(operator.multiply):
            raise InputError(f"the operator's multiply must be a function, not {operator.multiply!r}")
        self._multiply = operator.multiply
        self._guard = guard
        self._longest_seconds = 0.0
        self.is_distributed = grid is not None
        self.grid = grid or Grid.alone()
        self.coupled = bool(operator.coupled)
        self.diagonal = _whole_diagonal(operator, guard)
        self.block_size = _block_size(operator, len(self.diagonal), self.grid)
        self.rows = RowSlices(self.grid, len(self.diagonal), self.block_size)
        self.products = 0
        self.eps = epsilon(float)

    def _checked(self, result: Any, shape: tuple[int, int]) -> Any:
        """Return one block of a product as an array, or as a matrix on the grid."""
        if self.is_distributed and not (isinstance(result, DistMatrix) and result.grid == self.grid):
            raise InputError(
                f"the operator must return a DistMatrix on its grid, not {type(result).__name__}"
            )
        if not self.is_distributed:
            result = np.asarray(result)
        if result.shape != shape or result.dtype.kind not in "iufc":
            raise InputError(
                f"the operator was given vectors of the shape {shape}, but returned {result.dtype} of the "
                f"shape {result.shape}"
            )
        return result

    def _called(self, arguments: list[Any]) -> list[Any]:
        """Call the caller's function on this rank, and check what it returns."""
        shape = arguments[0].shape
        try:
            results = self._multiply(*arguments)
        except Exception as error:
            rank = f" on rank {self._guard.rank}" if self._guard.size > 1 else ""
            raise InputError(f"the operator raised {type(error).__name__}{rank}: {error}") from error
        if not self.coupled:
            return [self._checked(results, shape)]
        is_sequence = isinstance(results, tuple | list) or getattr(results, "ndim", 0) == 3
        if not is_sequence or len(results) != 2:
            raise InputError("the operator must return two blocks: Ax + By, and conj(B) x + conj(A) y")
        return [self._checked(result, shape) for result in results]

    def _await_all(self, failure: InputError | None) -> None:
        """Wait until all ranks have left the product. If some wait there for one that has failed, abort."""
        comm = self._guard.comm
        if comm is None:
            return
        if failure is None:
            comm.Ibarrier().Wait()
        elif not failures.all_reach_barrier(comm, _PATIENCE * self._longest_seconds):
            failures.abort(comm, failure)

    def _results(self, arguments: list[Any]) -> list[Any]:
        started = time.monotonic()
        with self._guard.agreement():
            try:
                results = self._called(arguments)
            except InputError as error:
                self._await_all(error)
                raise
            self._await_all(None)
        self._longest_seconds = max(self._longest_seconds, time.monotonic() - started)
        return results

    def __call__(self, z: Array) -> Array:
        """Return Mz in double precision. It is complex if z is, or if the product is on any rank."""
        self.products += z.shape[1]
        parts = np.split(z, 2 if self.coupled else 1)
        if self.is_distributed:
            results = self._results([self.rows.to_matrix(part, z.dtype) for part in parts])
        else:
            results = self._results([part.copy("F") for part in parts])

        dtypes = [floating_dtype(result.dtype) for result in results]
        is_complex, eps = self._guard.max([np.result_type(z, *dtypes).kind == "c", max(map(epsilon, dtypes))])
        self.eps = max(self.eps, float(eps))
        image = np.empty(z.shape, complex if is_complex else float, "F")
        for target, result in zip(np.split(image, len(parts)), results, strict=True):
            if self.is_distributed:
                result = self.rows.from_matrix(redistributed(result, self.block_size), image.dtype)
            target[...] = result
        if self._guard.any(not np.isfinite(image).all()):
            raise InputError("the operator returned NaN or an infinite value")
        return image


@contextmanager
def calling(operator: Operator) -> Iterator[OperatorCalls]:
    """Yield the means to call an operator, with BLAS kept to this rank's cores. Collective."""
    grid = grid_of(operator)
    comm = None if grid is None or grid.size == 1 else grid.everyone.comm.Dup()
    try:
        calls = OperatorCalls(operator, grid, Team(comm))
        with calls.grid.threads():
            yield calls
    finally:
        if comm is not None:
            comm.Free()
