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

# A function of (a, row_signs, column_signs) that decomposes a.
Solver = Callable[[DistMatrix, Array, Array], Solution]


def _with_left_factor(a: DistMatrix, row_signs: Array, column_signs: Array, solve: Solver) -> Solution:
    """Compute A = SW for a square or tall A. It has the same W as A = WS."""
    w, _, report = solve(a, row_signs, column_signs)
    w = dense(w)
    s = left_factor(a, w, row_signs, column_signs)
    errors = Errors(product_residual(a, s, w), report.orthogonality)
    if report.verification != "none":
        require_within_tolerance(errors, report.tolerance, a.shape[1], report.norm_w)
    return Solution(w, s, replace(report, residual=errors.residual))


def solve_on_side(a: DistMatrix, row_signs: Array, column_signs: Array, side: str, solve: Solver) -> Solution:
    """Compute A = WS or A = SW for any shape, with a solver of A = WS for square and tall matrices."""
    if not is_solved_transposed(a.shape, side):
        if side == "right":
            return solve(a, row_signs, column_signs)
        return _with_left_factor(a, row_signs, column_signs, solve)

    # Transposing exchanges the two signatures, and the side of S.
    transposed = redistributed(a.T)
    try:
        if side == "left":
            w, s, report = solve(transposed, column_signs, row_signs)
        else:
            w, s, report = _with_left_factor(transposed, column_signs, row_signs, solve)
    except NoDecompositionError as error:
        error.args = (f"{error} (said of the transposed matrix)",)
        raise
    del transposed
    assert s is not None
    w = redistributed(dense(w).T)
    s = redistributed(dense(s).T)
    return Solution(w, s, replace(report, shape=a.shape))
