"""The public functions for the polar decomposition and the sign function of H."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from distpolar.bse.interface.arguments import as_blocks
from distpolar.iteration.attempts import Supervision
from distpolar.iteration.driver import Progress
from distpolar.iteration.interface import solve_blocks
from distpolar.iteration.options import Options
from distpolar.iteration.reductions.stacks import PolarResult
from distpolar.matrix.arguments import MatrixLike
from distpolar.matrix.paired import Paired
from distpolar.planning.decompositions import Wanted, present_shortage_in_double


def _decomposed(
    a: MatrixLike,
    b: MatrixLike,
    triangle: str | None,
    symmetrize: bool,
    options: Options,
    progress: Progress | None,
    *,
    sign_only: bool,
) -> PolarResult:
    block_a, block_b, deviation = as_blocks(a, b, triangle, symmetrize)
    shortage = partial(
        present_shortage_in_double, block_a, Wanted(with_s=not sign_only), options, blocks=True
    )
    supervision = Supervision(shortage, progress)
    solution = solve_blocks(Paired(block_a, block_b), options, supervision, sign_only=sign_only)
    report = replace(solution.report, deviation=deviation)
    return PolarResult.of(solution._replace(report=report), a)


def polar(
    a: MatrixLike,
    b: MatrixLike,
    *,
    triangle: str | None = None,
    method: str = "auto",
    verify: str = "probe",
    max_iterations: int = 100,
    progress: Progress | None = None,
    refine: bool = False,
    symmetrize: bool = False,
    defects: bool = False,
) -> PolarResult:
    """Compute H = WS for Σ = diag(I, −I), from the blocks of H.

    A definite H is never formed, and costs a quarter of the flops of `distpolar.polar`. Any other H is
    assembled and solved as a full matrix.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`.
    triangle, symmetrize
        As for `solve`.
    method, verify, max_iterations, progress, refine, defects
        As for `distpolar.polar`.

    Returns
    -------
    PolarResult
        It unpacks as (w, s), which have the order of H, and has a `report`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NoResultError
        If no result exists, or none could be verified.

    Examples
    --------
    >>> from distpolar import bse
    >>> bse.polar([[5.0]], [[3.0]]).s.diagonal().round(6)
    array([4., 4.])
    """
    options = Options(
        method, verify, max_iterations=max_iterations, refine=bool(refine), defects=bool(defects)
    )
    return _decomposed(a, b, triangle, symmetrize, options, progress, sign_only=False)


def sign(
    a: MatrixLike,
    b: MatrixLike,
    *,
    triangle: str | None = None,
    method: str = "auto",
    verify: str = "probe",
    max_iterations: int = 100,
    progress: Progress | None = None,
    refine: bool = False,
    symmetrize: bool = False,
    return_report: bool = False,
    defects: bool = False,
) -> Any:
    """Compute the sign function of H from its blocks. It is the W of `polar`, without the cost of S.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`.
    triangle, symmetrize
        As for `solve`.
    method, verify, max_iterations, progress, refine, defects
        As for `distpolar.polar`.
    return_report : bool
        Return the pair (W, report).

    Returns
    -------
    ndarray or DistMatrix
        W, which has the order of H.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NoResultError
        If no result exists, or none could be verified.

    Examples
    --------
    >>> from distpolar import bse
    >>> bse.sign([[5.0]], [[3.0]]).round(6)
    array([[ 1.25,  0.75],
           [-0.75, -1.25]])
    """
    options = Options(
        method, verify, max_iterations=max_iterations, refine=bool(refine), defects=bool(defects)
    )
    result = _decomposed(a, b, triangle, symmetrize, options, progress, sign_only=True)
    if return_report:
        return result.w, result.report
    return result.w
