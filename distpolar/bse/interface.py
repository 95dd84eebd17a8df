"""The public functions for H = [[A, B], [−conj B, −conj A]], given by its blocks."""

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
    """The positive eigenvalues of H and their eigenvectors [X; Y], for a positive semidefinite ΣH.

    a is Hermitian and b symmetric, but for small deviations, which are averaged with a warning. Both may have
    PySCF's four indices. A b of None is zero.
    Arrays give arrays; `DistMatrix` blocks give `DistMatrix` results, collectively.

    count: compute only this many of the lowest.
    below: compute only those below this energy.
    tolerance: the residual asked of each pair that LOBPCG iterates, relative to ‖H‖₂. The default is ε^0.8.
    guess: earlier `Excitations`, or their (x, y), from which LOBPCG starts.
    allow_negative: for a alone, return negative energies too. Their strengths are negative.
    transitions: the table of `load`, for `Excitations.weights`. Blocks with four indices need none.
    dipoles: ⟨transition|r|ground state⟩ in bohr, with a row for each direction, replicated on every rank.
        They give the oscillator strengths f = ⅔ ω ‖conj(d) x + d y‖².
    unit: "hartree", "rydberg" or "ev", that of a and b. It only converts the ω in f to Hartree.
    tamm_dancoff: also solve for a alone, which costs a second Hermitian eigenproblem.
    keep_reduced: also return the Hermitian matrix of half the order, and its basis. With `count=0`,
        the solve stops there.
    triangle: "lower" or "upper" reads only that triangle of a and b.
    symmetrize: average any deviation, without a warning.
    zero_tolerance: eigenvalues of ΣH up to this modulus count as zero, and give energies of 0 with a warning.
        The default is 1e-6 of a's median diagonal entry, and applies only if ΣH is not definite.
    solver: the route. "cholesky" reduces H by one factorization, "sign" by its sign function, and "lobpcg"
        (also called "davidson") iterates for the lowest. "auto" takes the fastest that is accurate.
    eigensolver: "builtin", "scalapack" or "elpa", for the reduced problem. "auto" takes the best at hand.
    method, max_iterations, progress: for the sign function, as in `distpolar.polar`. A method other than
        "auto" selects that route, as `keep_reduced` does.
    verify: "probe" checks with random vectors, and "full" forms the residuals. Both show that no lower
        energy is missing: by conjugate gradients, and by a factorization. "none" reports the estimates, but
        accepts any result.
    lapack_cutoff: the largest order of a block that one rank solves with LAPACK. By default, that is
        done where it is predicted to be faster and fits the node's free memory, and always up to 512.

    Raises `InputError` for bad input, `NotDefiniteError` if the reference state is unstable, and another
    `NoResultError` if no result could be verified.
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
    """The curve of `spectrum` by the Lanczos method, without computing any excitation.

    The arguments are those of `solve` and `spectrum`. `tolerance` bounds the error, relative to the curve's
    peak. For the Tamm–Dancoff curve, pass None as b.

    Raises `NotDefiniteError` if the reference state is unstable, and `ConvergenceError` if the tolerance
    cannot be met.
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
    """The macroscopic dielectric function along each row of the dipoles, by the Lanczos method.

    volume: that of one cell, in bohr³.
    kpoints: their number in the whole zone.
    resonant_only: leave out the antiresonant terms, as Yambo does by default without coupling.
    tensor: return the 3 × 3 tensor at each energy, and not only its diagonal.
    field: the direction of the macroscopic exchange, if the kernel has it, as with Yambo's Lkind full.

    The other arguments are those of `absorption`. `Excitations.dielectric` gives ε from eigenpairs.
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
    """H = WS for Σ = diag(I, −I), with the arguments of `solve`.

    A definite H is never formed, and costs a quarter of the flops of `distpolar.polar`. Any other H is
    assembled and solved as a full matrix.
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
    """The sign function of H: the W of `polar`, without the cost of S. With `return_report`, (W, report)."""
    options = Options(method, verify, None, max_iterations, refine=bool(refine))
    result = _decomposed(a, b, triangle, symmetrize, options, progress, True)
    return (result.w, result.report) if return_report else result.w
