"""The dense routes. Each reduces H to a matrix M, solves for M, and transforms the eigenvectors back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.attempts import ExcitationAttempt
from distpolar.bse.policy.route_choice import widest_ratio
from distpolar.bse.policy.sizes import computed_pairs
from distpolar.bse.solvers import cholesky, sign
from distpolar.bse.solvers.acceptance import certified_pairs, verifier_for
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.outcome import Facts, Outcome, Pairs
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.stability import require_stability
from distpolar.bse.verification.checks import probed_errors
from distpolar.eigen.libraries import TITLES
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.iteration.solve import solve
from distpolar.iteration.variants import first_variant
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.probes import hermitian_operator
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Blocks, Matrix, Paired, Vectors, each_block
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Monitor, Snapshot

# From the eigenvalues and eigenvectors of M, and the other matrices of the reduction by name, to the energies
# and eigenvectors of H.
BackTransform = Callable[..., tuple[Array, Blocks]]


class SuspectLibraryError(VerificationError):
    """The excitations have failed their checks, and the eigenpairs of M came from a library."""


class Reduction(NamedTuple):
    """The lower triangle of M under the name "m", and the matrices that transform its eigenvectors back."""

    matrices: dict[str, DistMatrix]
    facts: Facts


def saved_reduction(attempt: ExcitationAttempt, watch: Watch, reduce: Callable[[], Reduction]) -> Reduction:
    """Load the route's reduction from the checkpoint, or else compute it with `reduce` and save it."""
    stage = f"{attempt.route} reduction"
    checkpoints = watch.monitor.checkpoints
    stored = checkpoints.load(stage)
    if stored:
        return Reduction(stored.matrices, Facts.resumed(stored.values))
    reduction = reduce()
    checkpoints.after_stage(Snapshot(stage, "the reduction", reduction.matrices, reduction.facts.saved()))
    return reduction


def engine_monitor(
    eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch, part: str
) -> Monitor:
    """Return the monitor with which the engine saves its progress, in the checkpoint's file `part`."""
    if attempt.saves_in_one_file:
        return watch.monitor
    key = f"{attempt.route}, {eigenproblem.count}"
    if attempt.replaces_library:
        # The library's pairs are stored under the plain key.
        key += ", builtin"
    return watch.monitor.part(part, key)


def with_engine_facts(facts: Facts, of_m: Eigenpairs) -> Facts:
    """Add what the engine has done for one matrix. A library is named if it has solved any."""
    counts = {name: max(count, getattr(facts, name)) for name, count in of_m.split_counts._asdict().items()}
    return replace(
        facts,
        eigensolver=facts.eigensolver if facts.eigensolver in TITLES else of_m.engine,
        elpa_stages=facts.elpa_stages or of_m.elpa_stages,
        abandoned=(*facts.abandoned, *of_m.failures),
        **counts,
    )


@contextmanager
def suspecting_library(facts: Facts) -> Iterator[None]:
    """Add the facts to a failure of the enclosed checks, and mark it if a library may be the cause."""
    engine = facts.eigensolver
    try:
        yield
    except VerificationError as error:
        error.figures.update(eigensolver=engine, iterations=facts.iterations, steps=facts.steps)
        if engine not in TITLES:
            raise
        raise SuspectLibraryError(
            f"with the eigenpairs from {TITLES[engine]}, {error}", **error.figures
        ) from None


def _solve_reduction(
    eigenproblem: Eigenproblem,
    attempt: ExcitationAttempt,
    watch: Watch,
    reduction: Reduction,
    back_transform: BackTransform,
    *,
    skew: bool = False,
) -> Outcome:
    """Solve for M, which may be `skew`-symmetric, and go back to H. Frees the matrices of the reduction."""
    watch.enter("eigenpairs")
    monitor = engine_monitor(eigenproblem, attempt, watch, "eigenpairs")
    matrices = reduction.matrices
    count = computed_pairs(eigenproblem.count, eigenproblem.n)
    of_m = attempt.engine.lowest(matrices.pop("m"), count, monitor, skew=skew)
    facts = with_engine_facts(reduction.facts, of_m)

    watch.enter("vectors and checks")
    energies, v = back_transform(of_m.values, of_m.vectors, **matrices)
    del of_m
    matrices.clear()
    v = each_block(v, lambda block: with_block_size(block, eigenproblem.template.block_size))
    if eigenproblem.request.uncoupled:
        v = (v[0],)
    with suspecting_library(facts):
        return certified_pairs(eigenproblem, watch, facts, energies, v)


def _paired(eigenproblem: Eigenproblem) -> Paired:
    h = eigenproblem.h
    assert isinstance(h, Paired)
    return h


def sign_function(eigenproblem: Eigenproblem, watch: Watch) -> tuple[Matrix, Facts]:
    """Return W = sign H. Raises `NotDefiniteError` unless ΣH is definite."""
    problem = eigenproblem.problem
    options = eigenproblem.request.options
    watch.enter("sign function")
    # The definite variant tests definiteness by its own first Cholesky factorization.
    if not first_variant(options.method, problem.assumed_properties).definite:
        require_stability(DensePencil(eigenproblem.h))
    # The branch needs no check here, since positive energies with VᴴΣV = I will prove it.
    try:
        w, _, report = solve(
            problem,
            options,
            watch.meter,
            watch.progress,
            watch.monitor.checkpoints,
            definite_only=True,
            check_branch=False,
        )
    except VerificationError as error:
        # In a report on excitations, the plain names are those of the eigenpairs' errors.
        for name in ("residual", "orthogonality"):
            error.figures[f"sign_{name}"] = error.figures[name]
            error.figures[name] = None
        raise
    facts = Facts(
        "sign",
        abandoned=tuple(report.abandoned),
        norm_w=report.norm_w,
        structure=report.structure,
        iterations=report.iterations,
        resumed_iterations=report.resumed_iterations,
        steps=tuple(report.steps),
        bounds=tuple(report.bounds),
        refined=report.refined,
        sign_residual=report.residual,
        sign_orthogonality=report.orthogonality,
    )
    return w, facts


def _reduce_by_sign(eigenproblem: Eigenproblem, watch: Watch) -> Reduction:
    w, facts = sign_function(eigenproblem, watch)
    watch.enter("reduction")
    basis = sign.positive_basis(w)
    del w
    h = _paired(eigenproblem)
    # B is symmetric, and its transposed view is the cheaper operand.
    m = sign.half_order_matrix(h.first, h.second.T, basis)
    return Reduction({"top": basis.top, "bottom": basis.bottom, "m": m}, facts)


def _checked_reduction(eigenproblem: Eigenproblem, reduction: Reduction, basis: Vectors) -> Outcome:
    """Check HV = VM and VᴴΣV = I for the basis V, and return an outcome with those errors and no pairs."""
    m = reduction.matrices["m"]
    errors = probed_errors(_paired(eigenproblem), eigenproblem.norm, basis, hermitian_operator(m))
    verifier_for(eigenproblem, reduction.facts, basis).accepted(errors)
    no_vectors = Vectors(m.new(eigenproblem.n, 0), m.new(eigenproblem.n, 0))
    return Outcome(Pairs(np.empty(0), no_vectors, errors, None), reduction.facts)


def by_sign(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through the sign function of H, which gives a Hermitian M of half the order."""
    reduction = saved_reduction(attempt, watch, partial(_reduce_by_sign, eigenproblem, watch))
    if not eigenproblem.request.needs_reduction:
        return _solve_reduction(eigenproblem, attempt, watch, reduction, sign.back_transform)

    basis = Vectors(reduction.matrices["top"], reduction.matrices["bottom"])
    pairs, facts = _checked_reduction(eigenproblem, reduction, basis)
    reduced = mirror_lower(reduction.matrices["m"].copy())
    if eigenproblem.count:
        pairs, facts = _solve_reduction(eigenproblem, attempt, watch, reduction, sign.back_transform)
    return Outcome(replace(pairs, kept={"reduced": reduced, "basis": basis.assembled()}), facts)


def _reduce_by_cholesky(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Reduction:
    watch.enter("reduction")
    if eigenproblem.dtype.kind == "c":
        factor, m = cholesky.reduce_complex(_paired(eigenproblem))
    else:
        least_energy = eigenproblem.norm / attempt.widest_ratio if attempt.widest_ratio else 0.0
        factor, m = cholesky.reduce_real(_paired(eigenproblem), least_energy)
    return Reduction({"factor": factor, "m": m}, Facts("cholesky"))


def by_cholesky(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through one Cholesky factorization. For complex blocks, M is real and skew-symmetric."""
    reduction = saved_reduction(attempt, watch, partial(_reduce_by_cholesky, eigenproblem, attempt, watch))
    if eigenproblem.dtype.kind == "c":
        floor = eigenproblem.norm / widest_ratio(epsilon(eigenproblem.dtype))
        back_transform = partial(cholesky.back_transform_complex, floor=floor)
        return _solve_reduction(eigenproblem, attempt, watch, reduction, back_transform, skew=True)
    return _solve_reduction(eigenproblem, attempt, watch, reduction, cholesky.back_transform_real)


def _pairs_of_definite_a(energies: Array, x: DistMatrix) -> tuple[Array, Blocks]:
    if not energies[0] > 0:
        raise NotDefiniteError("block A is not positive definite")
    return energies, (x,)


def by_hermitian(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve for block A alone, which needs no reduction: M is A."""
    reduction = Reduction({"m": eigenproblem.template.copy()}, Facts("hermitian"))
    return _solve_reduction(eigenproblem, attempt, watch, reduction, _pairs_of_definite_a)
