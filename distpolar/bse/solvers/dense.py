"""The dense routes. Each reduces H to a matrix M, solves for M, and transforms the eigenvectors back."""

from collections.abc import Callable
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
from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.iteration.solve import solve
from distpolar.iteration.variants import first_variant
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.probes import hermitian_operator
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Blocks, Vectors, each_block
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Snapshot

# From the eigenvalues and eigenvectors of M, and the other matrices of the reduction by name, to the energies
# and eigenvectors of H.
BackTransform = Callable[..., tuple[Array, Blocks]]


class SuspectLibraryError(VerificationError):
    """The excitations have failed their checks, and the eigenpairs of M came from a library."""


class Reduction(NamedTuple):
    """The lower triangle of M under the name "m", and the matrices that transform its eigenvectors back."""

    matrices: dict[str, DistMatrix]
    facts: Facts


def _saved_reduction(attempt: ExcitationAttempt, watch: Watch, reduce: Callable[[], Reduction]) -> Reduction:
    """Load the route's reduction from the checkpoint, or else compute it with `reduce` and save it."""
    stage = f"{attempt.route} reduction"
    checkpoints = watch.monitor.checkpoints
    stored = checkpoints.load(stage)
    if stored:
        return Reduction(stored.matrices, Facts.resumed(stored.values))
    reduction = reduce()
    checkpoints.after_stage(Snapshot(stage, "the reduction", reduction.matrices, reduction.facts.saved()))
    return reduction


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
    monitor = watch.monitor
    if not attempt.saves_in_one_file:
        key = f"{attempt.route}, {eigenproblem.count}"
        if attempt.replaces_library:
            # The library's pairs are stored under the plain key.
            key += ", builtin"
        monitor = monitor.part("eigenpairs", key)
    matrices = reduction.matrices
    count = computed_pairs(eigenproblem.count, eigenproblem.n)
    of_m = attempt.engine.lowest(matrices.pop("m"), count, monitor, skew=skew)
    engine = of_m.engine
    abandoned = (*reduction.facts.abandoned, *of_m.failures)
    facts = replace(reduction.facts, eigensolver=engine, elpa_stages=of_m.elpa_stages, abandoned=abandoned)
    facts = replace(facts, **of_m.split_counts._asdict())

    watch.enter("vectors and checks")
    energies, v = back_transform(of_m.values, of_m.vectors, **matrices)
    del of_m
    matrices.clear()
    v = each_block(v, lambda block: with_block_size(block, eigenproblem.h.first.block_size))
    if eigenproblem.request.uncoupled:
        v = (v[0],)
    try:
        return certified_pairs(eigenproblem, watch, facts, energies, v)
    except VerificationError as error:
        error.figures.update(eigensolver=engine, iterations=facts.iterations, steps=facts.steps)
        if engine == "builtin":
            raise
        raise SuspectLibraryError(
            f"with the eigenpairs from {TITLES[engine]}, {error}", **error.figures
        ) from None


def _reduce_by_sign(eigenproblem: Eigenproblem, watch: Watch) -> Reduction:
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

    watch.enter("reduction")
    basis = sign.positive_basis(w)
    del w
    m = sign.half_order_matrix(eigenproblem.h, basis)
    return Reduction({"top": basis.top, "bottom": basis.bottom, "m": m}, facts)


def _checked_reduction(eigenproblem: Eigenproblem, reduction: Reduction, basis: Vectors) -> Outcome:
    """Check HV = VM and VᴴΣV = I for the basis V, and return an outcome with those errors and no pairs."""
    m = reduction.matrices["m"]
    errors = probed_errors(eigenproblem.h, eigenproblem.norm, basis, hermitian_operator(m))
    verifier_for(eigenproblem, reduction.facts, basis).accepted(errors)
    no_vectors = Vectors(m.new(eigenproblem.n, 0), m.new(eigenproblem.n, 0))
    return Outcome(Pairs(np.empty(0), no_vectors, errors, None), reduction.facts)


def by_sign(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through the sign function of H, which gives a Hermitian M of half the order."""
    reduction = _saved_reduction(attempt, watch, partial(_reduce_by_sign, eigenproblem, watch))
    if not eigenproblem.request.keep_reduced:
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
        factor, m = cholesky.reduce_complex(eigenproblem.h)
    else:
        least_energy = eigenproblem.norm / attempt.widest_ratio if attempt.widest_ratio else 0.0
        factor, m = cholesky.reduce_real(eigenproblem.h, least_energy)
    return Reduction({"factor": factor, "m": m}, Facts("cholesky"))


def by_cholesky(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve through one Cholesky factorization. For complex blocks, M is real and skew-symmetric."""
    reduction = _saved_reduction(attempt, watch, partial(_reduce_by_cholesky, eigenproblem, attempt, watch))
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
    reduction = Reduction({"m": eigenproblem.h.first.copy()}, Facts("hermitian"))
    return _solve_reduction(eigenproblem, attempt, watch, reduction, _pairs_of_definite_a)
