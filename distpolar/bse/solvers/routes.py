"""The routes from H to its verified eigenpairs, in stages that are announced, timed and saved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.bse.certificate import Blocks
from distpolar.bse.checks import Verifier, probed_errors, sign_norm
from distpolar.bse.request import Request
from distpolar.bse.solver_choice import widest_ratio
from distpolar.bse.solvers import cholesky, davidson, sign
from distpolar.bse.stability import require_definite
from distpolar.eigen.engines import Engine
from distpolar.eigen.lapack import SMALL_ORDER
from distpolar.errors import NotDefiniteError
from distpolar.iteration.driver import Progress
from distpolar.iteration.problem import Problem
from distpolar.iteration.routes import first_route
from distpolar.iteration.solve import solve
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import hermitian_operator
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Matrix, Paired, Vectors
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import ITERATION, Monitor, Snapshot
from distpolar.runtime.counters import Meter

# The route that each stage in a checkpoint belongs to.
ROUTE_OF_STAGE = {
    ITERATION: "sign",
    "sign reduction": "sign",
    "cholesky reduction": "cholesky",
    davidson.STAGE: "davidson",
}
# Every report has these stages, with 0 seconds if its route has none of that name.
_USUAL_STAGES = ("sign function", "reduction", "eigenpairs", "vectors and checks")
# What the report takes over from that of the sign function.
_SIGN_FIELDS = ("structure", "iterations", "steps", "bounds", "norm_w", "resumed_iterations", "refined")
# A dense solve costs about as much as n products with a vector. Davidson's method may take that many if
# another route follows, and this many times more if it was asked for.
_PATIENCE_IF_ASKED = 200


@dataclass
class Context:
    """One solve. `norm` is ‖H‖₂. `facts` collects the report's fields on the route, and is saved with it."""

    problem: Problem
    norm: float
    request: Request
    engine: Engine
    meter: Meter
    monitor: Monitor
    progress: Progress | None
    facts: dict[str, Any] = field(default_factory=dict)
    _starts: list[tuple[str, float]] = field(default_factory=list)

    @property
    def h(self) -> Paired:
        assert isinstance(self.problem.a, Paired)
        return self.problem.a

    @property
    def n(self) -> int:
        return self.h.first.shape[0]

    @property
    def count(self) -> int:
        return self.request.count_of(self.n)

    def enter(self, stage: str) -> None:
        self._starts.append((stage, self.meter.seconds))
        self.monitor.show(stage)

    def stage_seconds(self) -> dict[str, float]:
        edges = self.h.first.grid.everyone.max([*(start for _, start in self._starts), self.meter.seconds])
        seconds = dict.fromkeys(_USUAL_STAGES, 0.0)
        for (stage, _), length in zip(self._starts, np.diff(edges).tolist(), strict=True):
            seconds[stage] = seconds.get(stage, 0.0) + length
        return seconds

    def verifier(self, v: Blocks) -> Verifier:
        """Without a sign function, its norm is estimated from the eigenvectors."""
        norm_w = self.facts.get("norm_w") or sign_norm(v)
        return Verifier(self.request.options.verify, 2 * self.n, self.problem.eps, self.norm, norm_w)

    def resume_facts(self, saved: dict[str, Any]) -> None:
        self.facts = saved | {"resumed_iterations": saved.get("iterations", 0)}


class Found(NamedTuple):
    """Verified eigenpairs of the scaled H. `kept` holds `reduced` and `basis` if they were asked for."""

    energies: Array
    vectors: Vectors
    errors: Errors
    kept: dict[str, DistMatrix]


def _reduction(
    context: Context, route: str, reduce: Callable[[], dict[str, DistMatrix]]
) -> dict[str, DistMatrix]:
    """The matrices of a route's reduction, from the checkpoint or else from `reduce`."""
    stage, checkpoints = f"{route} reduction", context.monitor.checkpoints
    if stored := checkpoints.load(stage):
        context.resume_facts(stored.values)
        return stored.matrices
    matrices = reduce()
    checkpoints.after_stage(Snapshot(stage, "the reduction", matrices, context.facts))
    return matrices


def _checked(context: Context, energies: Array, v: Vectors) -> Found:
    started, verifier = context.meter.seconds, context.verifier(v)
    errors = verifier.eigenpairs(context.h, v, energies)
    seconds = float(v.top.grid.everyone.max(context.meter.seconds - started))
    context.facts |= {"norm_w": verifier.norm_w, "verification_seconds": seconds}
    return Found(energies, v, errors, {})


def _from_reduction(
    context: Context,
    matrices: dict[str, DistMatrix],
    back_transform: Callable[..., tuple[Array, Vectors]],
    skew: bool = False,
) -> Found:
    """Solve for the matrix `m`, and give the other `matrices` to `back_transform`. Empties `matrices`."""
    context.enter("eigenpairs")
    monitor = context.monitor.part("eigenpairs", f"{context.facts['solver']}, {context.count}")
    values, q, split_counts = context.engine.lowest(matrices.pop("m"), context.count, monitor, skew=skew)
    context.facts |= split_counts._asdict() | {"eigensolver": context.engine.name}
    context.enter("vectors and checks")
    energies, v = back_transform(values, q, **matrices)
    del q
    matrices.clear()
    v = Vectors(*(with_block_size(block, context.h.first.block_size) for block in v))
    found = _checked(context, energies, v)
    if context.count < context.n:
        context.enter("certificate")
        context.verifier(v).require_lowest(context.h, v, energies)
    return found


def _reduce_by_sign(context: Context) -> dict[str, DistMatrix]:
    problem, options = context.problem, context.request.options
    context.enter("sign function")
    # The definite route tests definiteness by its own first Cholesky factorization.
    if not first_route(options.method, problem.assumed_properties).definite:
        require_definite(problem)
    checkpoints = context.monitor.checkpoints
    # Positive energies with VᴴΣV = I prove the branch.
    switches = {"definite_only": True, "check_branch": False}
    w, _, report = solve(problem, options, context.meter, context.progress, checkpoints, **switches)
    fields = report.as_dict()
    context.facts |= {name: fields[name] for name in _SIGN_FIELDS}
    context.facts |= {"sign_residual": report.residual, "sign_orthogonality": report.orthogonality}
    context.facts["abandoned"] += report.abandoned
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
    found = Found(np.empty(0), Vectors(m.new(context.n, 0), m.new(context.n, 0)), errors, {})
    context.verifier(basis).accepted(errors)
    reduced = mirror_lower(m.copy())
    del m
    if context.count:
        found = _from_reduction(context, matrices, sign.back_transform)
    return found._replace(kept={"reduced": reduced, "basis": basis.assembled()})


def by_cholesky(context: Context) -> Found:
    h, is_complex = context.h, context.h.first.dtype.kind == "c"
    floor = context.norm / widest_ratio(context.problem.eps) if context.request.solver == "auto" else 0.0

    def reduce() -> dict[str, DistMatrix]:
        context.enter("reduction")
        factor, m = cholesky.reduce_complex(h) if is_complex else cholesky.reduce_real(h, floor)
        return {"factor": factor, "m": m}

    back_transform = cholesky.back_transform_complex if is_complex else cholesky.back_transform_real
    return _from_reduction(context, _reduction(context, "cholesky", reduce), back_transform, is_complex)


def by_hermitian(context: Context) -> Found:
    def back_transform(energies: Array, x: DistMatrix) -> tuple[Array, Vectors]:
        if not energies[0] > 0:
            raise NotDefiniteError("block A is not positive definite")
        return energies, Vectors(x, x.zeros_like())

    return _from_reduction(context, {"m": context.h.first.copy()}, back_transform)


def certified_by_davidson(context: Context, h: Matrix, monitor: Monitor) -> tuple[Array, Blocks]:
    """The lowest eigenpairs of H or of A. The search goes on until the certificate holds."""
    budget = context.n * (_PATIENCE_IF_ASKED if context.request.solver == "davidson" else 1)
    # The projected problem has twice the order of the space.
    largest_space = max(SMALL_ORDER, context.engine.cutoff // 2)
    search = davidson.Davidson(h, context.norm, context.count, largest_space, budget, monitor)
    stable = h is not context.h
    while True:
        energies, v = search.converge()
        if h is context.h:
            context.enter("certificate")
        verifier = context.verifier(v)
        missed = verifier.missed_directions(h, v, energies)
        # A certificate that holds has shown that ΣH is definite.
        if not stable and (missed.size or verifier.mode == "none" or context.count == context.n):
            require_definite(context.problem)
            stable = True
        if not missed.size:
            context.facts["products"] = context.facts.get("products", 0) + search.products
            return energies, v
        monitor.show("the certificate shows that a lower state is missing; searching on")
        if h is context.h:
            context.enter("eigenpairs")
        search.search_along(missed)


def by_davidson(context: Context) -> Found:
    context.enter("eigenpairs")
    energies, v = certified_by_davidson(context, context.h, context.monitor)
    context.enter("vectors and checks")
    return _checked(context, energies, Vectors(*v))


ROUTES = {"sign": by_sign, "cholesky": by_cholesky, "davidson": by_davidson, "hermitian": by_hermitian}
