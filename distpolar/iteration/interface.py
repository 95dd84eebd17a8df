"""`polar` and `sign`."""

import math
import zlib
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from distpolar.errors import InputError, VerificationError
from distpolar.iteration.balancing import prepare_balanced, similar
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import SIDES, Options
from distpolar.iteration.preparation import prepare_problem, prepare_sign_problem
from distpolar.iteration.reductions.decomposition import Setting, reduce_and_solve
from distpolar.iteration.reductions.stacks import PolarResult, for_each_matrix
from distpolar.iteration.report import costs
from distpolar.iteration.solve import Solution, solve
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, distributed, shape_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import largest_magnitude
from distpolar.matrix.paired import dense
from distpolar.monitor import ITERATION, Checkpoints, Tagged
from distpolar.runtime.counters import Meter


def solve_polar(
    a: MatrixLike,
    setting: Setting,
    options: Options,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Solution:
    """`polar` of one matrix, for Python and the command line."""
    meter, matrix = Meter(), distributed(a)

    def with_signatures(x: DistMatrix, rows: Array, columns: Array) -> Solution:
        return solve(prepare_problem(x, rows, columns), options, meter, progress, checkpoints)

    with matrix.grid.threads():
        solution = reduce_and_solve(matrix, setting, with_signatures)
    return solution._replace(report=replace(solution.report, **costs(matrix.grid.everyone, meter)))


def solve_sign(
    a: MatrixLike,
    sigma: ArrayLike | None,
    options: Options,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
    *,
    symmetrize: bool = False,
) -> Solution:
    """`sign` of one matrix, for Python and the command line."""
    meter, matrix = Meter(), distributed(a)
    with matrix.grid.threads():
        problem, exponents = prepare_sign_problem(matrix, sigma, symmetrize), None
        # A stored iterate of the matrix as it is goes on without balancing.
        if not (checkpoints and checkpoints.stored_stage() == ITERATION):
            problem, exponents = prepare_balanced(matrix, problem)
        if exponents is None:
            return solve(problem, options, meter, progress, checkpoints)
        tag = f"balanced by {zlib.crc32(exponents.tobytes())}"
        w, _, report = solve(problem, options, meter, progress, checkpoints and Tagged(checkpoints, tag))
        if not math.isfinite(largest_magnitude(w := similar(dense(w), -exponents))):
            raise VerificationError(f"the entries of the sign function are too large for {w.dtype}")
        return Solution(w, None, replace(report, balanced=True))


def polar(
    a: MatrixLike,
    sigma: ArrayLike | None = None,
    method: str = "auto",
    *,
    column_signature: ArrayLike | None = None,
    inner_product: MatrixLike | None = None,
    column_inner_product: MatrixLike | None = None,
    verify: str = "probe",
    bounds: tuple[float, float] | None = None,
    max_iterations: int = 100,
    tau: float | None = None,
    pivoting: str = "tournament",
    progress: Progress | None = None,
    refine: bool = False,
    side: str = "right",
    form: str = "sesquilinear",
) -> PolarResult:
    """The generalized polar decomposition a = WS, of a matrix or of each in a stack.

    WᴴΣₘW = Σₙ, or WΣₙWᴴ = Σₘ if a is wide, and S = ΣₙSᴴΣₙ has its eigenvalues in the right half-plane. The
    iteration is ΣDWH, by Benner, Nakatsukasa and Penke. Arrays give arrays; a `DistMatrix` gives `DistMatrix`
    results, collectively.

    sigma: the diagonal of Σₘ. None is the identity.
    method: the kind of step. `auto` takes the cheapest one that keeps full accuracy.
    column_signature: the diagonal of Σₙ. It defaults to `sigma` if a is square, and else to the identity.
    inner_product, column_inner_product: M and N in place of the signatures, for WᴴMW = N. Mᴴ = αM and
        Nᴴ = αN must hold with one α. They cost an LDLᴴ factorization each, and about ten n³ flops more.
    verify: "probe" checks with random vectors, and the branch with up to 2n³/3 flops. "full" forms the
        residuals and always proves the branch, for 5 to 30 n³. "none" reports the estimates, but accepts any
        result.
    bounds: a lower and an upper bound on the moduli of the eigenvalues of S. They replace the estimates and
        the test for singularity. Wrong ones cost iterations or accuracy.
    tau: the bound on the entries of graph bases. A smaller one costs more swaps.
    pivoting: "partial" picks pivots column by column, which sends far more messages than "tournament".
    progress: called with each finished step.
    refine: for a pseudosymmetric a, correct W to the level of rounding, for about 80 n³ flops. A correction
        that does not help is dropped.
    side: "left" gives a = SW. As in SciPy, it may be the second argument.
    form: "bilinear" puts transposes in place of conjugate transposes, for symmetric or skew-symmetric M and
        N. A complex problem is then solved as a real one of twice the order.

    Raises `InputError` for bad input, and a `NoResultError` if no result exists or none could be verified.
    """
    if isinstance(sigma, str) and sigma in SIDES:
        side = sigma
        sigma = None
    options = Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine))
    setting = Setting(sigma, column_signature, inner_product, column_inner_product, side, form)
    return for_each_matrix(
        a, options, side, partial(solve_polar, setting=setting, options=options, progress=progress)
    )


def sign(
    a: MatrixLike,
    sigma: ArrayLike | None = None,
    method: str = "auto",
    *,
    verify: str = "probe",
    bounds: tuple[float, float] | None = None,
    max_iterations: int = 100,
    tau: float | None = None,
    pivoting: str = "tournament",
    progress: Progress | None = None,
    refine: bool = False,
    symmetrize: bool = False,
    return_report: bool = False,
) -> Any:
    """The sign function of a square matrix without imaginary eigenvalues, or of each in a stack.

    For a pseudosymmetric a = ΣaᴴΣ it is the W of `polar`, whose arguments these are, and it is several times
    cheaper if `sigma` is given. a must then fit `sigma`, but for small deviations, which are averaged with a
    warning. `symmetrize` averages any. A badly scaled matrix without symmetry is balanced first. With
    `return_report`, the result is the pair (W, report).
    """
    options = Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine))
    sides = shape_of(a)[-2:]
    if len(sides) == 2 and sides[0] != sides[1]:
        raise InputError(f"the sign function needs a square matrix, not one of {sides[0]} × {sides[1]}")
    one = partial(solve_sign, sigma=sigma, options=options, progress=progress, symmetrize=bool(symmetrize))
    result = for_each_matrix(a, options, "right", one)
    return (result.w, result.report) if return_report else result.w
