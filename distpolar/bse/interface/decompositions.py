"""The public functions for the polar decomposition and the sign function of H."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from distpolar.bse.interface.arguments import as_blocks
from distpolar.iteration.driver import Progress
from distpolar.iteration.interface import PolarResult
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.solve import solve as solve_problem
from distpolar.matrix.arguments import MatrixLike
from distpolar.runtime.counters import Meter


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
    meter = Meter()
    block_a, block_b, deviation = as_blocks(a, b, triangle, symmetrize)
    problem = prepare_block_problem(block_a, block_b, sign_only=sign_only)
    problem = replace(problem, deviation=deviation)
    solution = solve_problem(problem, options, meter, progress)
    return PolarResult.of(solution, a)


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
    method, verify, max_iterations, progress, refine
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
    options = Options(method, verify, max_iterations=max_iterations, refine=bool(refine))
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
) -> Any:
    """Compute the sign function of H from its blocks. It is the W of `polar`, without the cost of S.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`.
    triangle, symmetrize
        As for `solve`.
    method, verify, max_iterations, progress, refine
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
    options = Options(method, verify, max_iterations=max_iterations, refine=bool(refine))
    result = _decomposed(a, b, triangle, symmetrize, options, progress, sign_only=True)
    if return_report:
        return result.w, result.report
    return result.w
