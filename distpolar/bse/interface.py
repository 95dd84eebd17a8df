"""The public functions for H = [[A, B], [−conj B, −conj A]], given by its blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distpolar.bse.excitations import solve_excitations
from distpolar.bse.optics import Sampling, as_dipoles
from distpolar.bse.results import Absorption, Excitations
from distpolar.bse.spectra.absorption import solve_spectrum
from distpolar.bse.spectra.convergence import DEFAULT_TOLERANCE, Quadrature, SpectrumRequest
from distpolar.bse.spectra.dielectric import Dielectric, Solid
from distpolar.bse.structure import structured_blocks
from distpolar.errors import InputError
from distpolar.iteration.driver import Progress
from distpolar.iteration.interface import PolarResult
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.solve import solve as solve_problem
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, distributed, like_input
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors
from distpolar.matrix.transitions import Transitions, checked_table, common_transitions, table_of_four_indices
from distpolar.monitor import Monitor
from distpolar.planning.excitations import plan_excitations, plan_spectrum
from distpolar.planning.plan import Resources
from distpolar.planning.request import Request, require_fitting_guess
from distpolar.planning.workload import Workload
from distpolar.runtime.counters import Meter
from distpolar.runtime.team import Team


def _block(x: MatrixLike, name: str) -> DistMatrix:
    if isinstance(x, np.ndarray) and x.ndim == 4:
        if x.shape[:2] != x.shape[2:]:
            raise InputError(f"{name} has the shape {x.shape}, not (occupied, virtual, occupied, virtual)")
        x = x.reshape(x.shape[0] * x.shape[1], x.shape[2] * x.shape[3])
    elif isinstance(x, tuple) and x and getattr(x[0], "ndim", 0) == 4:
        raise InputError(f"{name} is a tuple of spin blocks; join them as examples/pyscf_excitations.py does")
    return distributed(x, name)


def _transitions(a: MatrixLike, b: MatrixLike | None) -> Transitions:
    return common_transitions(getattr(a, "shape", ()), getattr(b, "shape", ()))


def _blocks(
    a: MatrixLike, b: MatrixLike | None, triangle: str | None, symmetrize: bool
) -> tuple[DistMatrix, DistMatrix, float]:
    first = _block(a, "block A")
    second = first.zeros_like() if b is None else _block(b, "block B")
    _transitions(a, b)
    # Distributing an array copies it, so the result may be overwritten.
    copied = not isinstance(a, DistMatrix) and not isinstance(b, DistMatrix)
    return structured_blocks(first, second, triangle, overwrite=copied, any_deviation=bool(symmetrize))


def _guess(guess: object, like: DistMatrix) -> Vectors | None:
    if guess is None:
        return None
    parts = (guess.x, guess.y) if isinstance(guess, Excitations) else guess
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError("a guess is the result of an earlier solve, or its vectors (x, y)")
    x = distributed(parts[0], "the guess's x")
    y = x.zeros_like() if parts[1] is None else distributed(parts[1], "the guess's y")
    if x.grid != like.grid or y.grid != like.grid:
        raise InputError("the guess must be on the same grid as the blocks, or all must be arrays")
    require_fitting_guess(x, y, like.shape[0], like.dtype)
    return Vectors(x, y)


def _job_of(block: DistMatrix) -> tuple[Workload, Resources]:
    return Workload(block.shape, block.dtype, blocks=True), Resources.of(block.grid, block.block_size)


def _require_agreement(team: Team, options: object, dipoles: Array | None) -> None:
    settings = options, None if dipoles is None else dipoles.shape
    if team.any(team.broadcast_object(settings) != settings):
        raise InputError("the ranks disagree on the options or on the shape of the dipoles")


def solve(
    a: MatrixLike,
    b: MatrixLike | None,
    *,
    count: int | None = None,
    dipoles: ArrayLike | None = None,
    unit: str | None = None,
    tamm_dancoff: bool = False,
    keep_reduced: bool = False,
    triangle: str | None = None,
    method: str = "auto",
    verify: str = "probe",
    max_iterations: int = 100,
    lapack_cutoff: int | None = None,
    progress: Progress | None = None,
    solver: str = "auto",
    eigensolver: str = "auto",
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
    below: float | None = None,
    tolerance: float | None = None,
    guess: Excitations | tuple[MatrixLike, MatrixLike | None] | None = None,
    allow_negative: bool = False,
    transitions: ArrayLike | None = None,
) -> Excitations:
    """Compute the positive eigenvalues of H = [[A, B], [−conj B, −conj A]], and their eigenvectors.

    Parameters
    ----------
    a : array_like or DistMatrix
        The Hermitian block A, of order n or with PySCF's four indices. Arrays give arrays. `DistMatrix`
        blocks give `DistMatrix` vectors, and every rank of their grid must make the call.
    b : array_like, DistMatrix or None
        The symmetric block B. None means zero, which is the Tamm–Dancoff approximation.
    count : int, optional
        Compute only this many of the lowest.
    dipoles : array_like, optional
        ⟨transition|r|ground state⟩ in bohr, with a row for each direction, and the same on every rank. They
        give the oscillator strengths f = ⅔ ω ‖conj(d) x + d y‖².
    unit : {"hartree", "rydberg", "ev"}, optional
        That of a and b. It only converts the ω in f to Hartree.
    tamm_dancoff : bool
        Also solve for a alone, which costs a second Hermitian eigenproblem.
    keep_reduced : bool
        Also return the Hermitian matrix of order n that H is reduced to, and its basis. With `count=0`, the
        solve stops there.
    triangle : {"lower", "upper"}, optional
        Read only that triangle of a and b.
    method, max_iterations, progress
        For the sign function, as in `distpolar.polar`. A method other than "auto" selects the solver "sign",
        as `keep_reduced` does.
    verify : {"probe", "full", "none"}
        "probe" checks with random vectors, and "full" forms the residuals. Both show that no lower energy is
        missing: by conjugate gradients, and by a factorization. "none" accepts any result.
    lapack_cutoff : int, optional
        The largest order of a block that one rank solves with LAPACK. By default, that is done where it is
        predicted to be faster and fits the node's free memory, and always up to 512.
    solver : {"auto", "lobpcg", "cholesky", "sign"}
        "lobpcg" (also called "davidson") iterates for the lowest. "cholesky" reduces H by one factorization,
        and "sign" by its sign function. "auto" takes the fastest that is accurate.
    eigensolver : {"auto", "builtin", "scalapack", "elpa"}
        For the reduced problem. "auto" takes the best at hand.
    symmetrize : bool
        Average any asymmetry of the blocks. Without it, only a small one is averaged, with a warning.
    zero_tolerance : float, optional
        Eigenvalues of ΣH up to this modulus count as zero, and give energies of 0 with a warning. The default
        is 1e-6 of a's median diagonal entry, and applies only if ΣH is not definite.
    below : float, optional
        Compute only the excitations below this energy.
    tolerance : float, optional
        The residual asked of each pair that LOBPCG iterates, relative to ‖H‖₂. The default is ε^0.8.
    guess : Excitations or tuple, optional
        An earlier result, or its (x, y), from which LOBPCG starts.
    allow_negative : bool
        For a alone, return negative energies too. Their strengths are negative.
    transitions : array_like, optional
        The table from `load`, for `Excitations.weights`. Blocks with four indices need none.

    Returns
    -------
    Excitations
        With `energies`, the vectors `x` and `y`, `oscillator_strengths` and a `report`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If no result could be verified.

    Examples
    --------
    One transition has the energy √(A² − B²).

    >>> from distpolar import bse
    >>> bse.solve([[5.0]], [[3.0]]).energies.round(6)
    array([4.])
    """
    meter = Meter()
    first, second, deviation = _blocks(a, b, triangle, symmetrize)
    n, team = first.shape[0], first.grid.everyone
    start = _guess(guess, first)
    with team.agreement():
        rows = None if dipoles is None else as_dipoles(dipoles, n, _transitions(a, b))
        request = Request(
            options=Options(method, verify, max_iterations=max_iterations),
            count=count,
            below=below,
            dipoles=rows,
            unit=unit,
            tamm_dancoff=bool(tamm_dancoff),
            keep_reduced=bool(keep_reduced),
            solver=solver,
            eigensolver=eigensolver,
            lapack_cutoff=lapack_cutoff,
            tolerance=tolerance,
            zero_tolerance=zero_tolerance,
            guess=start,
            uncoupled=b is None,
            allow_negative=bool(allow_negative),
        )
        request.check(n)
        table = (
            table_of_four_indices(_transitions(a, b))
            if transitions is None
            else checked_table(transitions, n)
        )
    _require_agreement(team, (repr(request), start and start.top.shape), rows)
    with first.grid.threads():
        plan = plan_excitations(*_job_of(first), request)
        result = solve_excitations(first, second, deviation, request, plan, meter, progress, Monitor())
    matrices = {name: value for name, value in vars(result).items() if isinstance(value, DistMatrix)}
    plain: dict[str, Any] = {name: like_input(value, a) for name, value in matrices.items()}
    return replace(result, **plain, transitions=table)


def _by_lanczos(
    a: MatrixLike,
    b: MatrixLike | None,
    dipoles: ArrayLike,
    triangle: str | None,
    symmetrize: bool,
    request_for: Callable[[Array], SpectrumRequest],
) -> tuple[SpectrumRequest, Quadrature]:
    first, second, _ = _blocks(a, b, triangle, symmetrize)
    team = first.grid.everyone
    with team.agreement():
        request = request_for(as_dipoles(dipoles, first.shape[0], _transitions(a, b)))
        request.check()
    settings = replace(request, dipoles=np.empty(0), sampling=replace(request.sampling, at=None))
    _require_agreement(team, (repr(settings), request.sampling.highest), request.dipoles)
    with first.grid.threads():
        plan = plan_spectrum(*_job_of(first), False, request.dipoles)
        return request, solve_spectrum(first, second, request, plan, Monitor())[0]


def absorption(
    a: MatrixLike,
    b: MatrixLike | None,
    dipoles: ArrayLike,
    broadening: float | None = None,
    *,
    at: ArrayLike | None = None,
    line_shape: str = "lorentzian",
    tolerance: float = DEFAULT_TOLERANCE,
    unit: str | None = None,
    triangle: str | None = None,
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
) -> Absorption:
    """Compute the absorption spectrum by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`.
    dipoles : array_like
        With a row for each direction, as for `solve`.
    broadening : float, optional
        The half width at half maximum, in the unit of the blocks. The default is that of `spectrum`.
    at : array_like, optional
        The energies. By default they are evenly spaced, and cover all lines.
    line_shape : {"lorentzian", "gaussian"}
        Each line has the area of its oscillator strength.
    tolerance : float
        The bound on the error, relative to the curve's peak.
    unit, triangle, symmetrize, zero_tolerance
        As for `solve`.

    Returns
    -------
    Absorption
        With `energies`, `absorption`, `broadening`, the bound `error` and the number of `steps`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If the tolerance cannot be met.

    Examples
    --------
    >>> from distpolar import bse, gallery
    >>> curve = bse.absorption(*gallery.excitonic(50), broadening=0.02)
    >>> curve.absorption.shape, bool(curve.error < 1e-3)
    ((1001,), True)
    """

    def request_for(rows: Array) -> SpectrumRequest:
        sampling = Sampling.of(broadening, at, line_shape)
        return SpectrumRequest(rows, sampling, unit, tolerance, zero_tolerance=zero_tolerance)

    request, found = _by_lanczos(a, b, dipoles, triangle, symmetrize, request_for)
    return Absorption(*request.sampling.curve(found.lines), found.error, found.steps)


def dielectric(
    a: MatrixLike,
    b: MatrixLike | None,
    dipoles: ArrayLike,
    broadening: float | None = None,
    *,
    volume: float,
    kpoints: int = 1,
    at: ArrayLike | None = None,
    resonant_only: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    unit: str | None = None,
    triangle: str | None = None,
    symmetrize: bool = False,
    zero_tolerance: float | None = None,
    tensor: bool = False,
    field: ArrayLike | None = None,
) -> Dielectric:
    """Compute the macroscopic dielectric function by the Lanczos method, without any excitation.

    Parameters
    ----------
    a, b : array_like or DistMatrix
        The blocks, as for `solve`.
    dipoles : array_like
        With a row for each direction, as for `solve`.
    broadening : float, optional
        The half width at half maximum, in the unit of the blocks. The default is that of `spectrum`.
    volume : float
        That of one cell, in bohr³.
    kpoints : int
        Their number in the whole zone.
    at : array_like, optional
        The energies. By default they are evenly spaced, and cover all lines.
    resonant_only : bool
        Leave out the antiresonant terms, as Yambo does by default without coupling.
    tolerance : float
        The bound on the error, relative to the largest |ε − 1|.
    unit, triangle, symmetrize, zero_tolerance
        As for `solve`.
    tensor : bool
        Return the 3 × 3 tensor at each energy, and not only its diagonal.
    field : array_like, optional
        The direction of the macroscopic exchange, if the kernel has it, as with Yambo's Lkind full.

    Returns
    -------
    Dielectric
        With `energies`, the complex `epsilon` with a row for each, `broadening` and the bound `error`.

    Raises
    ------
    InputError
        If the input or an option is not valid.
    NotDefiniteError
        If the reference state is unstable, so that ΣH is not positive semidefinite.
    NoResultError
        If the tolerance cannot be met.

    Examples
    --------
    >>> from distpolar import bse, gallery
    >>> bse.dielectric(*gallery.excitonic(50), 0.02, volume=100, at=[0, 0.5], tensor=True).epsilon.shape
    (2, 3, 3)
    """

    def request_for(rows: Array) -> SpectrumRequest:
        sampling = Sampling.of(broadening, at, "lorentzian")
        solid = Solid(volume, kpoints, bool(resonant_only), field, bool(tensor))
        solid.require_fitting(len(rows), b is None)
        return SpectrumRequest(rows, sampling, unit, tolerance, zero_tolerance=zero_tolerance, solid=solid)

    request, found = _by_lanczos(a, b, dipoles, triangle, symmetrize, request_for)
    assert request.solid is not None
    return request.solid.dielectric(found.lines, request.sampling, unit)._replace(error=found.error)


def _decomposed(
    a: MatrixLike,
    b: MatrixLike,
    triangle: str | None,
    symmetrize: bool,
    options: Options,
    progress: Progress | None,
    sign_only: bool,
) -> PolarResult:
    meter = Meter()
    first, second, deviation = _blocks(a, b, triangle, symmetrize)
    problem = replace(prepare_block_problem(first, second, sign_only), deviation=deviation)
    return PolarResult.of(solve_problem(problem, options, meter, progress), a)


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
    options = Options(method, verify, None, max_iterations, refine=bool(refine))
    return _decomposed(a, b, triangle, symmetrize, options, progress, False)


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
    options = Options(method, verify, None, max_iterations, refine=bool(refine))
    result = _decomposed(a, b, triangle, symmetrize, options, progress, True)
    return (result.w, result.report) if return_report else result.w
