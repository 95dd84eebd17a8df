"""One verified excitation solve: sign function, reduction, eigenpairs, and derived quantities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from distpolar.bse import checks
from distpolar.bse.optics import oscillator_strengths
from distpolar.bse.reduction import Vectors, back_transform, half_order_matrix, positive_basis
from distpolar.bse.results import ExcitationReport, Excitations, TammDancoff
from distpolar.bse.stability import stable_sign
from distpolar.bse.units import in_hartree
from distpolar.eigen.divide_and_conquer import Eigenpairs, SplitCounts, lowest_eigenpairs
from distpolar.eigen.lapack import default_cutoff
from distpolar.errors import InputError, VerificationError
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.iteration.preparation import prepare_block_problem
from distpolar.iteration.report import Report, costs
from distpolar.iteration.state import Checkpoints
from distpolar.iteration.verification.residuals import Errors, require_within_tolerance
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import hermitian_operator
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired
from distpolar.matrix.symmetry import mirror_lower
from distpolar.runtime.counters import Meter
from distpolar.runtime.team import Team

LAST_STAGE = "vectors and checks"


@dataclass(frozen=True)
class Request:
    """See `distpolar.bse.solve` for the meanings. `dipoles` has a row for each direction."""

    options: Options = field(default_factory=Options)
    count: int | None = None
    dipoles: Array | None = None
    unit: str | None = None
    tamm_dancoff: bool = False
    keep_reduced: bool = False
    lapack_cutoff: int | None = None

    def check(self, n: int) -> None:
        """Raise an `InputError` unless the request is valid for blocks of order n."""
        in_hartree(self.unit)
        for name, value, least in (
            ("the count", self.count, 0 if self.keep_reduced else 1),
            ("the LAPACK cut-off", self.lapack_cutoff, 1),
        ):
            is_integer = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (is_integer and value >= least):
                raise InputError(f"{name} must be a positive integer, not {value!r}")
        if self.count == 0 and self.tamm_dancoff:
            raise InputError("a count of 0 stops at the reduced matrix, so it has no Tamm–Dancoff energies")
        if self.count is not None and self.count > n:
            raise InputError(f"the count is {self.count}, but blocks of order {n} have only {n} excitations")


@dataclass(frozen=True)
class _Verifier:
    """Checks results against the tolerance in the report of their sign function. `norm` is ‖H‖₂."""

    sign: Report
    norm: float

    @property
    def active(self) -> bool:
        return self.sign.verification != "none"

    def accepted(self, errors: Errors) -> Errors:
        if self.active:
            require_within_tolerance(errors, self.sign.tolerance, self.sign.shape[0], self.sign.norm_w)
        return errors

    def eigenpairs(self, h: Paired | DistMatrix, v: checks.Blocks, energies: Array) -> Errors:
        if self.active and not energies[0] > 0:
            raise VerificationError(
                f"the lowest excitation energy cannot be told from zero in {v[0].dtype}: "
                "the reference state is on the edge of instability"
            )
        full = self.sign.verification == "full"
        return self.accepted(checks.eigenpair_errors(h, self.norm, v, energies, full))


def _verified_lowest(m: DistMatrix, count: int, cutoff: int, verifier: _Verifier) -> Eigenpairs:
    """The `count` lowest eigenpairs of m, with a check that none is missing unless verification is off.

    Reads the lower triangle of m, and overwrites m.
    """
    n = m.shape[0]
    if count == n or not verifier.active:
        return lowest_eigenpairs(m, count, cutoff)
    pairs = lowest_eigenpairs(m.copy(), count, cutoff)
    checks.require_lowest(m, np.ones(n), pairs.vectors, pairs.values, verifier.sign.tolerance * verifier.norm)
    return pairs


def _rounded(values: Array, like: DistMatrix, name: str) -> Array:
    """The values rounded to the precision of `like`, and broadcast so that all ranks have the same."""
    with np.errstate(over="ignore"):
        result = like.grid.everyone.broadcast(values.astype(like.local.real.dtype))
    if not np.isfinite(result).all():
        raise VerificationError(f"the {name} are too large for {result.dtype}")
    return result


def _energies_and_strengths(
    values: Array, scale: float, request: Request, x: DistMatrix, y: DistMatrix | None
) -> tuple[Array, Array | None]:
    """The energies in the caller's unit, and their oscillator strengths."""
    with np.errstate(all="ignore"):
        energies = _rounded(values * scale, x, "energies")
        if request.dipoles is None or not len(values):
            return energies, None
        hartrees = np.maximum(values, 0) * (scale * in_hartree(request.unit))
        return energies, _rounded(oscillator_strengths(hartrees, request.dipoles, x, y), x, "strengths")


def _tamm_dancoff(
    a: DistMatrix, scale: float, request: Request, count: int, verifier: _Verifier
) -> TammDancoff:
    values, q, _ = _verified_lowest(a.copy(), count, request.lapack_cutoff or default_cutoff(a), verifier)
    verifier.eigenpairs(a, (q,), values)
    return TammDancoff(*_energies_and_strengths(values, scale, request, q, None))


class _Stages:
    """Times the stages, and announces each after the first."""

    def __init__(self, meter: Meter, announce: Callable[[str], object]) -> None:
        self._meter, self._announce, self._starts = meter, announce, {"sign function": meter.seconds}

    def enter(self, stage: str) -> None:
        self._starts[stage] = self._meter.seconds
        self._announce(stage)

    def seconds(self, team: Team) -> dict[str, float]:
        edges = team.max([*self._starts.values(), self._meter.seconds])
        return dict(zip(self._starts, np.diff(edges).tolist(), strict=True))


def solve_excitations(
    a: DistMatrix,
    b: DistMatrix,
    deviation: float,
    request: Request,
    meter: Meter,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
    announce: Callable[[str], object] = lambda stage: None,
) -> Excitations:
    """Solve for exactly structured blocks and a checked request. Collective, within `Grid.threads`.

    `announce` is called on every rank with the name of each stage after the sign function.
    """
    n, team, stages = a.shape[0], a.grid.everyone, _Stages(meter, announce)
    count = n if request.count is None else int(request.count)
    problem = prepare_block_problem(a, b, sign_only=True)
    h, scale = problem.a, problem.scale
    assert isinstance(h, Paired)
    w, _, sign = stable_sign(problem, request.options, meter, progress, checkpoints)

    stages.enter("reduction")
    verifier, basis = _Verifier(sign, two_norm(problem, h, depth=2)), positive_basis(w)
    del w
    m = half_order_matrix(h, basis)
    if count < n:
        # The residuals of a subset of the eigenpairs do not verify all of M, so check HV = VM too.
        errors = verifier.accepted(checks.probed_errors(h, verifier.norm, basis, hermitian_operator(m)))
    reduced = mirror_lower(m.copy()) if request.keep_reduced else None
    cutoff = int(request.lapack_cutoff or default_cutoff(m))

    values, v, split_counts = np.empty(0), Vectors(m.new(n, 0), m.new(n, 0)), SplitCounts()
    if count:
        stages.enter("eigenpairs")
        values, q, split_counts = _verified_lowest(m, count, cutoff, verifier)
        del m
        stages.enter(LAST_STAGE)
        v = back_transform(basis, q)
        del q
        errors = verifier.eigenpairs(h, v, values)
    energies, strengths = _energies_and_strengths(values, scale, request, *v)
    correlation = scale * (math.fsum([*values, *-diagonal(h.first).real]) / 2) if count == n else None
    full_basis = basis.assembled() if request.keep_reduced else None
    del basis
    if reduced is not None:
        reduced.local *= scale

    tamm_dancoff = None
    if request.tamm_dancoff:
        stages.enter("Tamm–Dancoff")
        tamm_dancoff = _tamm_dancoff(h.first, scale, request, count, verifier)

    report = ExcitationReport(
        stage_seconds=stages.seconds(team),
        **vars(sign) | errors._asdict() | costs(team, meter),
        **split_counts._asdict(),
        sign_residual=sign.residual,
        sign_orthogonality=sign.orthogonality,
        deviation=deviation,
        count=count,
        lapack_cutoff=cutoff,
    )
    return Excitations(energies, *v, report, correlation, strengths, tamm_dancoff, reduced, full_basis)
