"""Wide matrices, and the factor S on the left.

Aᵀ = W S gives A = Sᵀ Wᵀ. So the iteration always finds the smaller S. The larger one is singular, and costs
one more product.
"""

from collections.abc import Callable
from dataclasses import replace

from distpolar.errors import NoDecompositionError
from distpolar.iteration.options import is_solved_transposed
from distpolar.iteration.solve import Solution
from distpolar.iteration.steps.selfadjoint import left_factor
from distpolar.iteration.verification.residuals import Errors, product_residual, require_within_tolerance
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import redistributed

Solver = Callable[[DistMatrix, Array, Array], Solution]


def _with_left_factor(a: DistMatrix, rows: Array, columns: Array, solve: Solver) -> Solution:
    w, _, report = solve(a, rows, columns)
    w = dense(w)
    s = left_factor(a, w, rows, columns)
    errors = Errors(product_residual(a, s, w), report.orthogonality)
    if report.verification != "none":
        require_within_tolerance(errors, report.tolerance, a.shape[1], report.norm_w)
    return Solution(w, s, replace(report, residual=errors.residual))


def solve_on_side(a: DistMatrix, rows: Array, columns: Array, side: str, solve: Solver) -> Solution:
    """A = WS or A = SW for any shape, from a solver of A = WS for square and tall matrices."""
    if not is_solved_transposed(a.shape, side):
        return solve(a, rows, columns) if side == "right" else _with_left_factor(a, rows, columns, solve)
    arguments = redistributed(a.T), columns, rows
    try:
        w, s, report = solve(*arguments) if side == "left" else _with_left_factor(*arguments, solve)
    except NoDecompositionError as error:
        raise NoDecompositionError(f"{error} (said of the transposed matrix)") from None
    del arguments
    assert s is not None
    return Solution(redistributed(dense(w).T), redistributed(dense(s).T), replace(report, shape=a.shape))
