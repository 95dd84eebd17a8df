"""The public functions `polar` and `sign`."""

from __future__ import annotations

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from distpolar.choices import SIDES
from distpolar.iteration.attempts import Supervision
from distpolar.iteration.driver import Progress
from distpolar.iteration.interface import solve_polar, solve_sign
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import require_square
from distpolar.iteration.reductions.decomposition import Setting
from distpolar.iteration.reductions.stacks import PolarResult, for_each_matrix
from distpolar.iteration.solve import Solution
from distpolar.matrix.arguments import MatrixLike, distributed, shape_of
from distpolar.planning.decompositions import Wanted, present_shortage_in_double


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
    defects: bool = False,
) -> PolarResult:
    """Compute the generalized polar decomposition a = WS.

    A signature Σ is a diagonal matrix of ±1. W keeps that inner product, WᴴΣₘW = Σₙ, and S = ΣₙSᴴΣₙ has its
    eigenvalues in the right half-plane. For Σ = I this is the usual polar decomposition.

    If single precision gives no result, the solve is repeated in double precision where memory allows. The
    factors keep the input's type, and `report.abandoned` says what happened.

    Parameters
    ----------
    a : array_like or DistMatrix
        An m × n matrix, or a stack of them. Arrays give arrays. A `DistMatrix` gives `DistMatrix` results,
        and every rank of its grid must make the call. If a is wide, WΣₙWᴴ = Σₘ.
    sigma : array_like, optional
        The diagonal of Σₘ. The default is the identity.
    method : str
        The kind of step. "auto" takes the cheapest that keeps full accuracy. The others are for comparisons:
        "graph", "lagrangian", "ldliqr2", "hyperbolic-qr", "ldl", "lu", "qr", "cholesky", "zolotarev",
        "newton-suboptimal" and "newton-determinantal".
    column_signature : array_like, optional
        The diagonal of Σₙ. It defaults to `sigma` if a is square, and else to the identity.
    inner_product, column_inner_product : array_like or DistMatrix, optional
        M and N in place of the signatures, for WᴴMW = N. Mᴴ = αM and Nᴴ = αN must hold with one α. They cost
        an LDLᴴ factorization each, and about ten n³ flops more.
    verify : {"probe", "full", "none"}
        "probe" checks the residuals with random vectors, and the eigenvalues of S with up to 2n³/3 flops.
        "full" forms the residuals and proves that those eigenvalues are on the right, for 5 to 30 n³. "none"
        reports the estimates, but accepts any result.
    bounds : tuple of float, optional
        A lower and an upper bound on the moduli of the eigenvalues of S. They replace the estimates and the
        test for singularity. Wrong ones cost iterations or accuracy.
    max_iterations : int
        The most steps to take.
    tau : float, optional
        The bound on the entries of graph bases, 2 by default. A smaller one costs more swaps.
    pivoting : {"tournament", "partial"}
        "partial" picks pivots column by column, which sends far more messages.
    progress : callable, optional
        Called on every rank with each finished step.
    defects : bool
        Measure the defect after every step, and not only near the end, for a plot of the convergence.
    refine : bool
        If a = ΣaᴴΣ, correct W to the level of rounding, for about 80 n³ flops. A correction that does not
        help is dropped.
    side : {"right", "left"}
        "left" gives a = SW. As in SciPy, it may be the second argument.
    form : {"sesquilinear", "bilinear"}
        "bilinear" puts transposes in place of conjugate transposes, for symmetric or skew-symmetric M and N.
        A complex problem is then solved as a real one of twice the order.

    Returns
    -------
    PolarResult
        It unpacks as (w, s). Its `report` has the `residual`, the `iterations` and each rank's costs.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NoResultError
        If no result exists, or none could be verified.

    References
    ----------
    P. Benner, Y. Nakatsukasa and C. Penke, Stable and efficient computation of generalized polar
    decompositions, doi:10.1137/21M1411986.

    Examples
    --------
    >>> import numpy as np
    >>> import distpolar
    >>> a, sigma = np.array([[5.0, 6.0], [3.0, 10.0]]), [1, -1]
    >>> w, s = distpolar.polar(a, sigma)
    >>> w.round(6)
    array([[1.25, 0.75],
           [0.75, 1.25]])
    >>> np.allclose(w @ s, a), np.allclose(w.T * sigma @ w, np.diag(sigma))
    (True, True)
    """
    if isinstance(sigma, str) and sigma in SIDES:
        side = sigma
        sigma = None
    options = Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine), bool(defects))
    setting = Setting(sigma, column_signature, inner_product, column_inner_product, side, form)
    wanted = Wanted(with_s=True, side=side, form=form, has_inner_product=inner_product is not None)

    def solve_matrix(argument: MatrixLike) -> Solution:
        matrix = distributed(argument)
        shortage = partial(present_shortage_in_double, matrix, wanted, options)
        return solve_polar(matrix, setting, options, Supervision(shortage, progress))

    return for_each_matrix(a, options, side, solve_matrix)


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
    defects: bool = False,
) -> Any:
    """Compute the sign function of a square matrix without imaginary eigenvalues.

    It has the eigenvectors of a. An eigenvalue becomes 1 if its real part is positive, and else −1. Like
    `polar`, it goes on in double precision if single precision gives no result.

    Parameters
    ----------
    a : array_like or DistMatrix
        The matrix, or a stack of them. A badly scaled one without symmetry is balanced first.
    sigma : array_like, optional
        The diagonal of a signature Σ with a = ΣaᴴΣ. The sign function is then the W of `polar`, and several
        times cheaper. Small deviations from that symmetry are averaged, with a warning.
    method, verify, bounds, max_iterations, tau, pivoting, progress, refine, defects
        As for `polar`.
    symmetrize : bool
        Average any deviation from a = ΣaᴴΣ, without a warning.
    return_report : bool
        Return the pair (W, report).

    Returns
    -------
    ndarray or DistMatrix
        The sign function, of the same kind as a.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NoResultError
        If no result exists, or none could be verified.

    Examples
    --------
    >>> import distpolar
    >>> distpolar.sign([[3.0, 2.0], [0.0, -1.0]]).round(6) + 0
    array([[ 1.,  1.],
           [ 0., -1.]])
    """
    options = Options(method, verify, bounds, max_iterations, tau, pivoting, bool(refine), bool(defects))
    shape = shape_of(a)
    if len(shape) >= 2:
        require_square(shape[-2], shape[-1])

    def solve_matrix(argument: MatrixLike) -> Solution:
        matrix = distributed(argument)
        shortage = partial(present_shortage_in_double, matrix, Wanted(with_s=False), options)
        supervision = Supervision(shortage, progress)
        return solve_sign(matrix, sigma, options, supervision, symmetrize=bool(symmetrize))

    result = for_each_matrix(a, options, "right", solve_matrix)
    if return_report:
        return result.w, result.report
    return result.w
