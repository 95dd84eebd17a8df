"""The routes from H to its verified eigenpairs, in stages that are announced, timed and saved."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from distpolar.bse.solvers import cholesky, lowest, sign
from distpolar.bse.solvers.context import Context, Facts, Found
from distpolar.bse.stability import require_stability
from distpolar.bse.verification.bounds import certify
from distpolar.bse.verification.checks import probed_errors
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.iteration.solve import solve
from distpolar.iteration.variants import first_variant
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import hermitian_operator
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Blocks, Matrix, Vectors, each_block
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import ITERATION, Snapshot
from distpolar.planning.solver_choice import ITERATIVE, computed_pairs, widest_ratio

# The route that each stage in a checkpoint belongs to.
ROUTE_OF_STAGE = {
    ITERATION: "sign",
    "sign reduction": "sign",
    "cholesky reduction": "cholesky",
    lowest.STAGE: "lobpcg",
    lowest.DAVIDSON_STAGE: "lobpcg",
}
# What the report takes over from that of the sign function.
_SIGN_FIELDS = ("structure", "iterations", "steps", "bounds", "norm_w", "resumed_iterations", "refined")


def _reduction(
    context: Context, route: str, reduce: Callable[[], dict[str, DistMatrix]]
) -> dict[str, DistMatrix]:
    """The matrices of a route's reduction, from the checkpoint or else from `reduce`."""
    stage, checkpoints = f"{route} reduction", context.monitor.checkpoints
    if stored := checkpoints.load(stage):
        context.facts = Facts.resumed(stored.values)
        return stored.matrices
    matrices = reduce()
    checkpoints.after_stage(Snapshot(stage, "the reduction", matrices, context.facts.saved()))
    return matrices


def verified(context: Context, h: Matrix, energies: Array, v: Blocks, count: int) -> Found:
    """The lowest `count` of the pairs that a dense route has computed. The others help to certify them."""
    checked = context.n if len(energies) == context.n else count
    wanted = each_block(v, lambda block: block[:, :checked])
    errors, certificate = context.checked(h, energies[:checked], wanted), None
    if context.request.options.verify != "none":
        if checked < context.n and h is context.matrix:
            context.enter("certificate")
        certificate = certify(context.verifier(wanted), h, v, energies, checked, errors)
    return Found(energies, v, errors, certificate, {}).lowest(count)


def _from_reduction(
    context: Context,
    matrices: dict[str, DistMatrix],
    back_transform: Callable[..., tuple[Array, Blocks]],
    skew: bool = False,
) -> Found:
    """Solve for the matrix `m`, and give the other `matrices` to `back_transform`. Empties `matrices`."""
    context.enter("eigenpairs")
    monitor = context.monitor.part("eigenpairs", f"{context.facts.solver}, {context.count}")
    count = computed_pairs(context.count, context.n)
    values, q, split_counts = context.plan.engine.lowest(matrices.pop("m"), count, monitor, skew=skew)
    context.facts = replace(context.facts, **split_counts._asdict(), eigensolver=context.plan.engine.name)
    context.enter("vectors and checks")
    energies, v = back_transform(values, q, **matrices)
    del q
    matrices.clear()
    v = each_block(v, lambda block: with_block_size(block, context.h.first.block_size))
    return verified(
        context, context.matrix, energies, v[:1] if context.request.uncoupled else v, context.count
    )


def _reduce_by_sign(context: Context) -> dict[str, DistMatrix]:
    problem, options = context.problem, context.request.options
    context.enter("sign function")
    # The definite variant tests definiteness by its own first Cholesky factorization.
    if not first_variant(options.method, problem.assumed_properties).definite:
        require_stability(DensePencil(context.h))
    checkpoints = context.monitor.checkpoints
    # Positive energies with VᴴΣV = I prove the branch.
    switches = {"definite_only": True, "check_branch": False}
    w, _, report = solve(problem, options, context.meter, context.progress, checkpoints, **switches)
    facts = context.facts = replace(context.facts, **{name: getattr(report, name) for name in _SIGN_FIELDS})
    facts.sign_residual, facts.sign_orthogonality = report.residual, report.orthogonality
    facts.abandoned += report.abandoned
    context.enter("reduction")
    basis = sign.positive_basis(w)
    del w
    return basis._asdict() | {"m": sign.half_order_matrix(context.h, basis)}


def by_sign(context: Context) -> Found:
    matrices = _reduction(context, "sign", partial(_reduce_by_sign, context))
    if not context.request.keep_reduced:
        return _from_reduction(context, matrices, sign.back_transform)
    basis, m = Vectors(matrices["top"], matrices["bottom"]), matrices["m"]
    errors = probed_errors(context.h, context.norm, basis, hermitian_operator(m))
    found = Found(np.empty(0), Vectors(m.new(context.n, 0), m.new(context.n, 0)), errors, None, {})
    context.verifier(basis).accepted(errors)
    reduced = mirror_lower(m.copy())
    del m
    if context.count:
        found = _from_reduction(context, matrices, sign.back_transform)
    return found._replace(kept={"reduced": reduced, "basis": basis.assembled()})


def by_cholesky(context: Context, is_last_resort: bool = False) -> Found:
    h, is_complex = context.h, context.h.first.dtype.kind == "c"
    is_optional = context.request.solver == "auto" and not is_last_resort
    floor = context.norm / widest_ratio(context.problem.eps) if is_optional else 0.0

    def reduce() -> dict[str, DistMatrix]:
        context.enter("reduction")
        factor, m = cholesky.reduce_complex(h) if is_complex else cholesky.reduce_real(h, floor)
        return {"factor": factor, "m": m}

    back_transform = cholesky.back_transform_complex if is_complex else cholesky.back_transform_real
    return _from_reduction(context, _reduction(context, "cholesky", reduce), back_transform, is_complex)


def by_hermitian(context: Context) -> Found:
    def back_transform(energies: Array, x: DistMatrix) -> tuple[Array, Blocks]:
        if not energies[0] > 0:
            raise NotDefiniteError("block A is not positive definite")
        return energies, (x,)

    return _from_reduction(context, {"m": context.h.first.copy()}, back_transform)


def by_lobpcg(context: Context) -> Found:
    return lowest.lowest_by_lobpcg(context, context.matrix, context.expected_count(), context.monitor)


ROUTES: dict[str | None, Callable[[Context], Found]] = {
    "sign": by_sign,
    "cholesky": by_cholesky,
    "hermitian": by_hermitian,
    **dict.fromkeys(ITERATIVE, by_lobpcg),
}
