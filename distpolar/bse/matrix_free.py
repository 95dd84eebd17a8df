"""The lowest excitations and the spectrum of an operator. Nothing here can fall back on a factorization."""

from dataclasses import asdict, replace

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS
from distpolar.bse.excitations import observed_of, with_certificate
from distpolar.bse.negative_energies import advising, definite_shift
from distpolar.bse.norm import estimated_norm
from distpolar.bse.policy.attempts import SearchLimits
from distpolar.bse.policy.plans import structure_for
from distpolar.bse.policy.request import Request
from distpolar.bse.results import ExcitationReport, Excitations, TammDancoff
from distpolar.bse.solvers.eigenpairs import pairs_below
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.lowest import certified
from distpolar.bse.solvers.outcome import Facts, Outcome, Pairs
from distpolar.bse.solvers.search import Search, Target
from distpolar.bse.solvers.watch import StageClock, Watch
from distpolar.bse.spectra.convergence import Quadrature, converged_quadrature
from distpolar.bse.spectra.quadrature import System
from distpolar.bse.spectra.request import SpectrumRequest
from distpolar.bse.stability import proven_gap
from distpolar.bse.verification.checks import Verifier, sign_norm
from distpolar.bse.zero_modes import zero_level_of_products
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.operator_pencil import OperatorPencil
from distpolar.iteration.report import costs
from distpolar.kernels.arrays import epsilon
from distpolar.matrix.paired import Vectors, both_blocks
from distpolar.monitor import Monitor
from distpolar.runtime.counters import Meter
from distpolar.wording import option


def _not_definite(level: float) -> NotDefiniteError:
    return NotDefiniteError(
        f"ΣH has an eigenvalue below {level:.1e}, so the reference state is unstable or has a zero mode, and "
        "nothing is certified. Only blocks A and B let zero modes be found and moved. If that eigenvalue is "
        f"small but meant, lower {option('zero_tolerance')}"
    )


def _eps(pencil: OperatorPencil) -> float:
    """Return the precision of the results, which is that of their type or of the products."""
    return max(epsilon(pencil.result_dtype), pencil.eps)


def _verifier(pencil: OperatorPencil, request: Request, norm: float, norm_w: float) -> Verifier:
    asked = request.tolerance or 0.0
    return Verifier(request.options.verify, pencil.order, _eps(pencil), norm, norm_w, asked)


def _target(pencil: OperatorPencil, request: Request, norm: float, shift: float) -> Target:
    """Return what the search is for, on a pencil whose energies have this `shift`."""
    goal = Goal(request.residual_goal(_eps(pencil)), norm)
    zero_level = zero_level_of_products(pencil, norm, request.zero_tolerance)
    if request.below is None:
        return Target(request.count_of(pencil.n), None, goal, zero_level)
    # The search widens as it finds states below the energy. A rough diagonal could count far too many.
    return Target(1, max(request.below + shift, _eps(pencil) * shift), goal, zero_level)


def _lowest_pairs(
    pencil: OperatorPencil, request: Request, limits: SearchLimits, guess: Vectors | None, watch: Watch
) -> tuple[Outcome, Verifier]:
    """Search for the pairs, and check and certify them."""
    norm = estimated_norm(pencil)
    shift = definite_shift(norm) if request.allow_negative else 0.0
    shifted = pencil.changed(shift=shift)
    target = _target(shifted, request, norm + shift, shift)
    watch.enter("eigenpairs")
    with advising(not pencil.coupled):
        try:
            search = Search(shifted, target, limits, guess, watch.monitor)
            certificate = certified(search, request.options.verify, watch)
        except NotDefiniteError:
            raise _not_definite(target.zero_level) from None
        lobpcg = search.lobpcg
        if lobpcg.softest <= target.zero_level:
            raise _not_definite(target.zero_level)

    # The certificate has multiplied the pairs afresh, so their residuals need no further product.
    watch.enter("vectors and checks")
    wanted = slice(lobpcg.count)
    v = pencil.to_blocks(lobpcg.vectors[:, wanted], pencil.result_dtype)
    verifier = _verifier(pencil, request, norm + shift, sign_norm(v))
    rounding = _eps(pencil) * verifier.norm * lobpcg.lengths[wanted]
    errors = verifier.eigenpairs_by_residuals(lobpcg.residual_norms[wanted] + rounding, v)
    pairs = Pairs(lobpcg.energies[wanted], v, errors, certificate)
    if target.below:
        pairs = pairs_below(pairs, pencil.n, target.below, request, shift=shift)
    if shift:
        pairs = pairs.unshifted(shift, norm, _eps(pencil))
    facts = Facts(request.solver_name("lobpcg"), search.library_failures, norm_w=verifier.norm_w)
    return Outcome(pairs, facts), verifier


def _report(
    pencil: OperatorPencil, request: Request, outcome: Outcome, verifier: Verifier, clock: StageClock
) -> ExcitationReport:
    pairs, facts = outcome
    stage_seconds = clock.seconds(pencil.team)
    facts = replace(
        facts,
        products=pencil.calls.products,
        structure=structure_for(request, pencil.result_dtype),
        bounds=(float(pairs.energies[0]), verifier.norm),
        sign_residual=pairs.errors.residual,
        sign_orthogonality=pairs.errors.orthogonality,
        verification_seconds=stage_seconds.get("certificate", 0.0),
    )
    report = ExcitationReport(
        **asdict(facts),
        **costs(pencil.team, clock.meter),
        method=request.options.method,
        verification=request.options.verify,
        shape=(2 * pencil.n, 2 * pencil.n),
        dtype=str(pencil.result_dtype),
        grid=pencil.grid.shape,
        block_size=pencil.calls.block_size,
        residual=pairs.errors.residual,
        orthogonality=pairs.errors.orthogonality,
        stage_seconds=stage_seconds,
        tolerance=verifier.tolerance,
        count=len(pairs.energies),
        lapack_cutoff=0,
    )
    return with_certificate(report, pairs.certificate, 1.0, epsilon(pencil.result_dtype))


def solve_operator(
    pencil: OperatorPencil,
    request: Request,
    limits: SearchLimits,
    guess: Vectors | None,
    meter: Meter,
    monitor: Monitor,
) -> Excitations:
    """Solve for the lowest excitations by LOBPCG. Collective."""
    clock = StageClock(meter)
    watch = Watch(meter, monitor, clock=clock)
    outcome, verifier = _lowest_pairs(pencil, request, limits, guess, watch)
    observed = observed_of(outcome.pairs, request, scale=1.0)
    of_a = None
    if request.tamm_dancoff and pencil.coupled:
        watch.enter("Tamm–Dancoff")
        for_a = replace(request, count=len(observed.energies), below=None)
        (pairs, _), _ = _lowest_pairs(
            pencil.changed(uncoupled=True), for_a, limits, guess, Watch(meter, monitor)
        )
        of_a = observed_of(pairs, request, scale=1.0)
    elif request.tamm_dancoff:
        of_a = observed

    x, y = both_blocks(outcome.pairs.vectors)
    return Excitations(
        energies=observed.energies,
        x=x,
        y=y,
        report=_report(pencil, request, outcome, verifier, clock),
        correlation_energy=None,
        oscillator_strengths=observed.strengths,
        tamm_dancoff=None if of_a is None else TammDancoff(of_a.energies, of_a.strengths),
        reduced=None,
        basis=None,
        lines=tuple(curve.lines for curve in (observed, of_a) if curve and curve.lines),
        unit=request.unit,
    )


def spectrum_of_operator(pencil: OperatorPencil, request: SpectrumRequest, monitor: Monitor) -> Quadrature:
    """Show that the reference state is stable, and then compute the spectrum by Lanczos. Collective."""
    norm = estimated_norm(pencil)
    zero_level = zero_level_of_products(pencil, norm, request.zero_tolerance)
    monitor.show("testing the stability of the reference state")
    gap = proven_gap(pencil, zero_level)
    if gap is None:
        raise _not_definite(zero_level)
    pencil = pencil.changed(is_complex=bool(np.imag(request.dipoles).any()))
    quadrature = converged_quadrature(System(pencil, 1.0, norm, gap), request, monitor)
    return quadrature._replace(stability=CONJUGATE_GRADIENTS)
