"""An excitation solve from the blocks to its result: the pairs of H, those of A alone, and the report."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.correlation import correlation_energy, from_basis
from distpolar.bse.negative_energies import advising, shifted_to_definite
from distpolar.bse.norm import estimated_norm
from distpolar.bse.optics import Lines, lines_of
from distpolar.bse.policy.attempts import excitation_attempts, tamm_dancoff_attempts
from distpolar.bse.policy.plans import ExcitationPlan, structure_for
from distpolar.bse.policy.request import Request
from distpolar.bse.problems import pencil_of, problem_of, without_coupling
from distpolar.bse.results import Antiresonant, ExcitationReport, Excitations, TammDancoff
from distpolar.bse.resuming import AttemptLog
from distpolar.bse.solvers.acceptance import verifier_for
from distpolar.bse.solvers.eigenpairs import verified_eigenpairs
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Facts, Outcome, Pairs
from distpolar.bse.solvers.watch import StageClock, Watch
from distpolar.bse.verification.bounds import Certificate
from distpolar.bse.verification.checks import squared_lengths
from distpolar.choices import ITERATIVE
from distpolar.errors import VerificationError
from distpolar.excitonic.unpaired import Unpaired
from distpolar.iteration.bounds import two_norm
from distpolar.iteration.driver import Progress
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import costs
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal
from distpolar.matrix.paired import Paired, Vectors, both_blocks
from distpolar.monitor import Monitor
from distpolar.runtime.counters import Meter
from distpolar.units import in_hartree


def _pairs_of_h(eigenproblem: Eigenproblem, plan: ExcitationPlan, watch: Watch) -> Outcome:
    """List the attempts, from where any checkpoint left off, and run them."""
    log = AttemptLog(watch.monitor, eigenproblem.dtype, plan.request.zero_tolerance, eigenproblem.shift)
    attempts = excitation_attempts(plan, eigenproblem.expected_count(), log.resumption())
    return verified_eigenpairs(eigenproblem, attempts, log, watch)


def _pairs_with_negative_energies(eigenproblem: Eigenproblem, plan: ExcitationPlan, watch: Watch) -> Outcome:
    """Solve for A plus a shift that makes it definite, and take the shift off the energies."""
    problem, shift = shifted_to_definite(eigenproblem.problem, eigenproblem.norm)
    shifted = replace(eigenproblem, problem=problem, norm=eigenproblem.norm + shift, shift=shift)
    pairs, facts = _pairs_of_h(shifted, plan, watch)
    return Outcome(pairs.unshifted(shift, eigenproblem.norm, problem.eps), facts)


def _pairs_of_a(eigenproblem: Eigenproblem, of_h: Outcome, plan: ExcitationPlan, watch: Watch) -> Outcome:
    """Solve for the pairs of A alone with the numbers of H's. That is one stage, with its own checkpoint."""
    watch.enter("Tamm–Dancoff")
    skipped = of_h.pairs.skipped
    count = skipped + len(of_h.pairs.energies)
    request = replace(
        plan.request,
        options=Options(verify=plan.request.options.verify),
        solver="auto",
        count=count,
        below=None,
        between=None,
        unpaired=False,
        uncoupled=True,
        tamm_dancoff=False,
        keep_reduced=False,
    )
    monitor = watch.monitor.part("tamm-dancoff", str(count))

    log = AttemptLog(monitor, eigenproblem.dtype, request.zero_tolerance)
    attempts = tamm_dancoff_attempts(
        plan,
        request,
        log.resumption(),
        iterate=of_h.facts.solver in ITERATIVE,
        has_zero_modes=of_h.facts.zero_modes > 0,
    )
    eigenproblem = replace(eigenproblem, problem=without_coupling(eigenproblem.problem), request=request)
    pairs, facts = verified_eigenpairs(eigenproblem, attempts, log, Watch(watch.meter, monitor))
    return Outcome(pairs.part(skipped, count), facts)


def _with_facts_of_a(facts: Facts, of_a: Facts) -> Facts:
    """Add the products and the abandoned attempts of the Tamm–Dancoff solve to those of H."""
    abandoned = list(facts.abandoned)
    for reason in of_a.abandoned:
        attempt, _, cause = reason.partition(": ")
        abandoned.append(f"{attempt} for Tamm–Dancoff: {cause}")
    return replace(facts, products=facts.products + of_a.products, abandoned=tuple(abandoned))


class Observed(NamedTuple):
    """Energies in the caller's unit and precision. Given dipoles, their strengths and their lines too."""

    energies: Array
    strengths: Array | None = None
    lines: Lines | None = None


def _rounded(values: Array, like: DistMatrix, name: str) -> Array:
    """Round the values to the precision of `like`, and broadcast them so that all ranks have the same."""
    with np.errstate(over="ignore"):
        rounded = like.grid.everyone.broadcast(values.astype(like.local.real.dtype))
    if not np.isfinite(rounded).all():
        raise VerificationError(f"the {name} are too large for {rounded.dtype}")
    return rounded


def observed_of(pairs: Pairs, request: Request, scale: float) -> Observed:
    """Return what the caller sees of the pairs of H / `scale`. Collective."""
    x = pairs.vectors[0]
    hartree = scale * in_hartree(request.unit)
    with np.errstate(all="ignore"):
        energies = _rounded(pairs.energies * scale, x, "energies")
        if request.dipoles is None or request.count == 0:
            return Observed(energies)
        lines = lines_of(pairs.energies, hartree, request.dipoles, *pairs.vectors)
        strengths = _rounded(lines.strengths, x, "strengths")
        if pairs.antiresonant is not None:
            moduli = -pairs.antiresonant.energies
            antiresonant = lines_of(moduli, hartree, request.dipoles, *pairs.antiresonant.vectors)
            lines = lines._replace(antiresonant=antiresonant._replace(energies=scale * moduli))
    return Observed(energies, strengths, lines._replace(energies=energies, strengths=strengths))


def _correlation(eigenproblem: Eigenproblem, pairs: Pairs, norm_w: float) -> float | None:
    """Return the correlation energy in the caller's unit, or None for a part of the pairs. Collective."""
    request = eigenproblem.request
    if request.count == 0:
        assert isinstance(eigenproblem.h, Paired)
        return eigenproblem.problem.scale * from_basis(eigenproblem.h.second, pairs.kept["basis"])
    has_all = len(pairs.energies) == eigenproblem.n and (pairs.antiresonant or not request.unpaired)
    if not has_all or request.plain_eigenpairs:
        return None
    problem = eigenproblem.problem
    entries = diagonal(eigenproblem.template).real
    energies = pairs.energies
    weights = squared_lengths((both_blocks(pairs.vectors).bottom,))
    if pairs.antiresonant is None:
        return problem.scale * correlation_energy(eigenproblem.team, entries, energies, weights, norm_w)

    # Zero modes that were left out get an energy of 0.
    negative = pairs.antiresonant
    zeros = np.zeros(len(entries) - len(energies) - len(negative.energies))
    energies = np.concatenate([energies, -negative.energies, zeros])
    weights = np.concatenate([weights, squared_lengths((negative.vectors.top,)), zeros])
    of_both = correlation_energy(eigenproblem.team, problem.row_signs * entries, energies, weights, norm_w)
    return problem.scale * of_both / 2


def _antiresonant(pairs: Pairs, scale: float) -> Antiresonant | None:
    if pairs.antiresonant is None:
        return None
    energies, (x, y) = pairs.antiresonant
    return Antiresonant(_rounded(energies * scale, x, "energies"), x, y)


def _completed_facts(eigenproblem: Eigenproblem, outcome: Outcome, certificate_seconds: float) -> Facts:
    """Fill in those facts that the route has left open."""
    pairs, facts = outcome
    facts = replace(
        facts,
        solver=eigenproblem.request.solver_name(facts.solver),
        verification_seconds=facts.verification_seconds + certificate_seconds,
    )
    if facts.structure:
        return facts
    # There was no sign function, so the pairs stand in for it.
    scale = eigenproblem.problem.scale
    lowest = float(min(pairs.energies, default=0))
    return replace(
        facts,
        structure=structure_for(eigenproblem.request, eigenproblem.dtype),
        bounds=(lowest * scale, eigenproblem.norm * scale),
        sign_residual=pairs.errors.residual,
        sign_orthogonality=pairs.errors.orthogonality,
    )


def _fields_of_job(eigenproblem: Eigenproblem, clock: StageClock, deviation: float) -> dict[str, Any]:
    """Return the fields of the report that are known whatever the outcome. Collective."""
    a = eigenproblem.template
    options = eigenproblem.request.options
    return {
        **costs(a.grid.everyone, clock.meter),
        "method": options.method,
        "verification": options.verify,
        "shape": eigenproblem.h.shape,
        "dtype": str(a.dtype),
        "grid": a.grid.shape,
        "block_size": a.block_size,
        "deviation": deviation,
    }


def _report(
    eigenproblem: Eigenproblem, outcome: Outcome, plan: ExcitationPlan, clock: StageClock, deviation: float
) -> ExcitationReport:
    team = eigenproblem.team
    pairs = outcome.pairs
    stage_seconds = clock.seconds(team)
    facts = _completed_facts(eigenproblem, outcome, stage_seconds.get("certificate", 0.0))
    report = ExcitationReport(
        **vars(facts),
        **_fields_of_job(eigenproblem, clock, deviation),
        residual=pairs.errors.residual,
        orthogonality=pairs.errors.orthogonality,
        stage_seconds=stage_seconds,
        tolerance=verifier_for(eigenproblem, facts, pairs.vectors).tolerance,
        count=len(pairs.energies),
        lapack_cutoff=plan.engine.cutoff,
        passed_over=plan.engine.passed_over,
        between=eigenproblem.request.between,
        states_below=pairs.skipped,
    )
    return with_certificate(report, pairs.certificate, eigenproblem.problem.scale, eigenproblem.problem.eps)


def with_certificate(
    report: ExcitationReport, certificate: Certificate | None, scale: float, eps: float
) -> ExcitationReport:
    """Add to a report any certificate of H / `scale`. The results have the precision `eps`."""
    if certificate is None:
        return report
    certificate = certificate.scaled(scale)
    return replace(
        report,
        certificate=certificate.method,
        complete_below=certificate.complete_below,
        # Rounding the energies to the input's precision adds to their errors.
        energy_error=certificate.energy_error + eps,
    )


def _norm_of(problem: Problem, monitor: Monitor) -> float:
    """Estimate ‖H‖₂, which sets the energy to which zero modes are moved.

    A checkpoint that does not name its attempt does not hold that estimate either. Its work is for the same
    matrix only if the estimate is formed, and so rounded, as it was then.
    """
    checkpoints = monitor.checkpoints
    if checkpoints.stored_stage() is not None and checkpoints.stored_attempt() is None:
        return two_norm(problem, problem.a, depth=2)
    return estimated_norm(pencil_of(problem))


def solve_excitations(
    h: Paired | Unpaired,
    deviation: float,
    plan: ExcitationPlan,
    meter: Meter,
    progress: Progress | None,
    monitor: Monitor,
    guess: Vectors | None = None,
) -> Excitations:
    """Solve the plan's request, for an H that is exactly structured. Collective, within `Grid.threads`.

    `deviation` is how far it was from that structure, for the report.
    """
    request = plan.request
    problem = problem_of(h)
    eigenproblem = Eigenproblem(problem, _norm_of(problem, monitor), request, guess)
    clock = StageClock(meter)
    watch = Watch(meter, monitor, progress, clock)
    try:
        return _excitations(eigenproblem, plan, watch, clock, deviation)
    except VerificationError as error:
        error.figures.update(_fields_of_job(eigenproblem, clock, deviation))
        raise


def _excitations(
    eigenproblem: Eigenproblem, plan: ExcitationPlan, watch: Watch, clock: StageClock, deviation: float
) -> Excitations:
    request = plan.request
    problem = eigenproblem.problem
    if request.allow_negative:
        pairs, facts = _pairs_with_negative_energies(eigenproblem, plan, watch)
    else:
        with advising(request.uncoupled):
            pairs, facts = _pairs_of_h(eigenproblem, plan, watch)

    observed = observed_of(pairs, request, problem.scale)
    lines = [observed.lines]
    tamm_dancoff = None
    if request.tamm_dancoff:
        observed_of_a = observed
        if not request.uncoupled and len(pairs.energies):
            of_a = _pairs_of_a(eigenproblem, Outcome(pairs, facts), plan, watch)
            observed_of_a = observed_of(of_a.pairs, request, problem.scale)
            facts = _with_facts_of_a(facts, of_a.facts)
            del of_a
        lines.append(observed_of_a.lines)
        tamm_dancoff = TammDancoff(observed_of_a.energies, observed_of_a.strengths)

    kept = pairs.kept if request.keep_reduced else {}
    reduced = kept.get("reduced")
    if reduced is not None:
        reduced.local *= problem.scale
    x, y = both_blocks(pairs.vectors)
    return Excitations(
        energies=observed.energies,
        x=x,
        y=y,
        correlation_energy=_correlation(eigenproblem, pairs, facts.norm_w),
        report=_report(eigenproblem, Outcome(pairs, facts), plan, clock, deviation),
        oscillator_strengths=observed.strengths,
        tamm_dancoff=tamm_dancoff,
        reduced=reduced,
        basis=kept.get("basis"),
        lines=tuple(curve for curve in lines if curve is not None),
        unit=request.unit,
        antiresonant=_antiresonant(pairs, problem.scale),
    )
