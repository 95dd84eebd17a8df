"""Stacks of matrices and empty matrices, which SciPy's functions take too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distpolar.iteration.options import Options
from distpolar.iteration.report import Report
from distpolar.iteration.solve import Solution
from distpolar.kernels.arrays import Array, floating_dtype
from distpolar.matrix.arguments import MatrixLike, like_input, shape_of
from distpolar.matrix.dask_arrays import warn_if_gathered
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.runtime.grid import Grid


@dataclass(frozen=True)
class PolarResult:
    """The factors of A = w s, or of A = s w, and the report on them.

    It unpacks and is indexed as the pair (w, s). A stack of matrices has a tuple of reports.
    """

    w: Any
    s: Any
    report: Any

    def __iter__(self) -> Iterator[Any]:
        return iter((self.w, self.s))

    def __getitem__(self, index: int | slice) -> Any:
        return (self.w, self.s)[index]

    def __len__(self) -> int:
        return 2

    @classmethod
    def of(cls, solution: Solution, a: MatrixLike) -> "PolarResult":
        """The factors of a `solution` as arrays if the caller's a is one, and else as `DistMatrix`."""
        s = None if solution.s is None else like_input(dense(solution.s), a)
        w = like_input(dense(solution.w), a)
        return cls(w, s, solution.report)


def _order_of_s(shape: tuple[int, ...], side: str) -> int:
    return shape[-2] if side == "left" else shape[-1]


def _solution_of_empty(a: DistMatrix, options: Options, side: str) -> Solution:
    """The factors of a matrix without rows or columns, which take no step and have no error."""
    report = Report(
        method=options.method,
        structure="general",
        iterations=0,
        seconds=0.0,
        residual=0.0,
        orthogonality=0.0,
        tolerance=0.0,
        verification=options.verify,
        norm_w=0.0,
        bounds=(0.0, 0.0),
        steps=(),
        abandoned=(),
        resumed_iterations=0,
        shape=a.shape,
        dtype=str(a.dtype),
        grid=a.grid.shape,
        block_size=a.block_size,
        ranks=(),
    )
    order = _order_of_s(a.shape, side)
    return Solution(a.new(*a.shape), a.new(order, order), report)


def _stacked(results: list[PolarResult], stack: Array, side: str) -> PolarResult:
    """Join the `results` of the matrices in a stack into arrays with the leading axes of that stack."""
    dtype = results[0].w.dtype if results else floating_dtype(stack.dtype)
    w = np.array([result.w for result in results], dtype).reshape(stack.shape)
    s = None
    if all(result.s is not None for result in results):
        order = _order_of_s(stack.shape, side)
        s_shape = (*stack.shape[:-2], order, order)
        s = np.array([result.s for result in results], dtype).reshape(s_shape)
    reports = tuple(result.report for result in results)
    return PolarResult(w, s, reports)


def for_each_matrix(
    a: MatrixLike, options: Options, side: str, solve: Callable[[Any], Solution]
) -> PolarResult:
    """Call `solve` for a, or for each matrix on the last two axes of an array."""
    shape = shape_of(a)
    if len(shape) > 2:
        warn_if_gathered(a, Grid.alone().everyone)
        stack = np.asanyarray(a)
        results = [for_each_matrix(stack[index], options, side, solve) for index in np.ndindex(shape[:-2])]
        return _stacked(results, stack, side)
    if len(shape) == 2 and 0 in shape:
        empty = a if isinstance(a, DistMatrix) else DistMatrix.from_numpy(a, Grid.alone())
        return PolarResult.of(_solution_of_empty(empty, options, side), a)
    return PolarResult.of(solve(a), a)
