"""`polar` and `sign`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.iteration.driver import Progress
from distpolar.iteration.inner_product import solve_in_inner_products
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_problem
from distpolar.iteration.report import Report, costs
from distpolar.iteration.solve import Solution, solve
from distpolar.matrix.arguments import MatrixLike, distributed, like_input, require_tall, second_operand
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.monitor import Checkpoints
from distpolar.runtime.counters import Meter


@dataclass(frozen=True)
class PolarResult:
    """A = w s. Unpacks as `w, s`."""

    w: Any
    s: Any
    report: Report

    def __iter__(self) -> Iterator[Any]:
        return iter((self.w, self.s))

    @classmethod
    def of(cls, solution: Solution, given: MatrixLike) -> "PolarResult":
        s = None if solution.s is None else like_input(dense(solution.s), given)
        return cls(like_input(dense(solution.w), given), s, solution.report)


def decompose(
    a: MatrixLike,
    sigma: ArrayLike | None,
    options: Options,
    *,
    sign_only: bool = False,
    column_signature: ArrayLike | None = None,
    inner_product: MatrixLike | None = None,
    column_inner_product: MatrixLike | None = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Solution:
    """The common implementation of `polar`, `sign` and the command line."""
    meter, matrix = Meter(), require_tall(distributed(a))

    def with_signatures(x: DistMatrix, rows: ArrayLike | None, columns: ArrayLike | None) -> Solution:
        return solve(prepare_problem(x, rows, columns, sign_only), options, meter, progress, checkpoints)

    with matrix.grid.threads():
        if inner_product is None and column_inner_product is None:
            return with_signatures(matrix, sigma, column_signature)
        if inner_product is None or sigma is not None or column_signature is not None or sign_only:
            raise InputError("give either signatures or, for a polar decomposition, an inner product")
        m = second_operand(inner_product, matrix, "the inner product's matrix")
        n = None
        if column_inner_product is not None:
            n = second_operand(column_inner_product, matrix, "the column inner product's matrix")
        solution = solve_in_inner_products(matrix, m, n, with_signatures)
    return solution._replace(report=replace(solution.report, **costs(matrix.grid.everyone, meter)))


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
) -> PolarResult:
    """The generalized polar decomposition a = WS of a square or tall matrix.

    WᴴΣₘW = Σₙ, and S = ΣₙSᴴΣₙ has its eigenvalues in the right half-plane. The iteration is ΣDWH, by Benner,
    Nakatsukasa and Penke. Arrays give arrays; a `DistMatrix` gives `DistMatrix` results, collectively.

    sigma: the diagonal of Σₘ. None is the identity.
    method: the kind of step. `auto` takes the cheapest one that keeps full accuracy.
    column_signature: the diagonal of Σₙ. It defaults to `sigma` if a is square, and else to the identity.
    inner_product, column_inner_product: Hermitian or skew-Hermitian M and N in place of the signatures,
        for WᴴMW = N. They cost an LDLᴴ factorization each, and about ten n³ flops more.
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

    Raises `InputError` for bad input, and a `NoResultError` if no result exists or none could be verified.
    """
    solution = decompose(
        a,
        sigma,
        Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine)),
        column_signature=column_signature,
        inner_product=inner_product,
        column_inner_product=column_inner_product,
        progress=progress,
    )
    return PolarResult.of(solution, a)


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
) -> Any:
    """The sign function of a pseudosymmetric a = ΣaᴴΣ. It is the W of `polar`, without the cost of S."""
    options = Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine))
    return PolarResult.of(decompose(a, sigma, options, sign_only=True, progress=progress), a).w
