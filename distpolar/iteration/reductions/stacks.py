"""Stacks of matrices and empty matrices, which SciPy's functions take too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distpolar.iteration.options import Options
from distpolar.iteration.report import Report
from distpolar.iteration.solve import Solution
from distpolar.kernels.arrays import floating_dtype
from distpolar.matrix.arguments import MatrixLike, like_input, shape_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.runtime.grid import Grid


@dataclass(frozen=True)
class PolarResult:
    """A = w s, or s w. It unpacks and is indexed as the pair (w, s). A stack has a tuple of reports."""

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
    def of(cls, solution: Solution, given: MatrixLike) -> "PolarResult":
        s = None if solution.s is None else like_input(dense(solution.s), given)
        return cls(like_input(dense(solution.w), given), s, solution.report)


def _of_empty(a: DistMatrix, options: Options, order: int) -> Solution:
    exact = dict.fromkeys(("seconds", "residual", "orthogonality", "tolerance", "norm_w"), 0.0)
    nothing: dict[str, Any] = exact | {"steps": (), "abandoned": (), "ranks": (), "bounds": (0.0, 0.0)}
    layout: dict[str, Any] = {
        "shape": a.shape,
        "dtype": str(a.dtype),
        "grid": a.grid.shape,
        "block_size": a.block_size,
    }
    report = Report(
        options.method, "general", 0, verification=options.verify, resumed_iterations=0, **nothing, **layout
    )
    return Solution(a.new(*a.shape), a.new(order, order), report)


def for_each_matrix(
    a: MatrixLike, options: Options, side: str, solve: Callable[[Any], Solution]
) -> PolarResult:
    """Call `solve` for a, or for each matrix on the last two axes of an array."""
    shape, axis = shape_of(a), -2 if side == "left" else -1
    if len(shape) > 2:
        stack = np.asanyarray(a)
        results = [for_each_matrix(stack[k], options, side, solve) for k in np.ndindex(shape[:-2])]
        dtype = results[0].w.dtype if results else floating_dtype(stack.dtype)
        w = np.array([result.w for result in results], dtype).reshape(shape)
        has_s = all(result.s is not None for result in results)
        s_shape = (*shape[:-2], shape[axis], shape[axis])
        s = np.array([result.s for result in results], dtype).reshape(s_shape) if has_s else None
        return PolarResult(w, s, tuple(result.report for result in results))
    if len(shape) == 2 and not min(shape):
        empty = a if isinstance(a, DistMatrix) else DistMatrix.from_numpy(a, Grid.alone())
        return PolarResult.of(_of_empty(empty, options, shape[axis]), a)
    return PolarResult.of(solve(a), a)
