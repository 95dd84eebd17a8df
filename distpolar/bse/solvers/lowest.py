"""The iterative route: running LOBPCG until its pairs have converged and their certificate holds."""

from collections.abc import Callable

import numpy as np

from distpolar.bse.definiteness import MOST_TESTS
from distpolar.bse.solvers.context import Context, Found
from distpolar.bse.solvers.lobpcg import Goal, Lobpcg
from distpolar.bse.stability import proof_of_stability, require_stability
from distpolar.bse.verification.bounds import Certificate, MissedStateError, certify_lowest
from distpolar.eigen.cutoff import SMALL_ORDER
from distpolar.eigen.engines import Engine
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import ConvergenceError, NotDefiniteError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.io.source import Source
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.paired import Matrix, Vectors, each_block
from distpolar.monitor import Monitor, Snapshot
from distpolar.planning.solver_choice import ITERATIVE, tracked_pairs

# The stage in a checkpoint, and that of Davidson's method, which earlier releases wrote.
STAGE, DAVIDSON_STAGE = "lobpcg", "davidson"
# After so many steps in which the residuals have not halved, rounding is suspected; and then the search ends.
_SLOW_STEPS, _HOPELESS_STEPS = 25, 500


class _Search:
    """For the lowest `count` pairs of H or of A, or for those `below` an energy and one more. Collective."""

    def __init__(
        self, context: Context, h: Matrix, count: int, below: float | None, monitor: Monitor
    ) -> None:
        self._context, self._below, self._monitor = context, below, monitor
        self.pencil, self._steps, self._earlier_products = DensePencil(h), 0, 0
        self._goal = Goal(
            context.request.residual_goal(context.problem.eps) / context.inflation, context.norm
        )
        self.lobpcg = self._started(count, self._resumed())

    def _started(self, count: int, earlier: Array | None) -> Lobpcg:
        """A search that knows the `earlier` vectors, and as many of the request's guess as it tracks."""
        search = Lobpcg(self.pencil, count, self._goal, self._solve_hermitian)
        for vectors in (earlier, self._guessed(len(search.energies))):
            if vectors is not None:
                search.search_along(vectors)
        return search

    @property
    def products(self) -> int:
        return self._earlier_products + self.lobpcg.products

    def _solve_hermitian(self, m: DistMatrix, count: int) -> Eigenpairs:
        """On the grid, unless it is so small that LAPACK is faster on one rank."""
        order = m.shape[0]
        if order <= SMALL_ORDER:
            return Engine("builtin", order).lowest(m, count, Monitor())
        return self._context.plan.engine_for(order, m.dtype, cores=1).lowest(m, count, Monitor())

    def _guessed(self, count: int) -> Array | None:
        if (guess := self._context.request.guess) is None:
            return None
        like = self._context.h.first
        blocks = Vectors(*(x.read(like.grid, like.block_size) if isinstance(x, Source) else x for x in guess))
        for block in blocks:
            require_finite(block, "the guess")
        return self.pencil.from_blocks(each_block(blocks, lambda block: block[:, :count]))

    def _resumed(self) -> Array | None:
        pencil, checkpoints = self.pencil, self._monitor.checkpoints
        if not (stored := checkpoints.load(STAGE) or checkpoints.load(DAVIDSON_STAGE)):
            return None
        self._steps, self._earlier_products = stored.values["iterations"], stored.values["products"]
        if stored.stage == STAGE:
            return np.vstack([pencil.rows.from_matrix(x, pencil.dtype) for x in stored.matrices.values()])
        # Davidson's method kept X beside conj Y.
        vectors = pencil.rows.from_matrix(stored.matrices["vectors"], pencil.dtype)
        if not pencil.coupled:
            return vectors
        x, y = np.hsplit(vectors, 2)
        return np.vstack([x, conjugate(y)])

    def _snapshot(self) -> Snapshot:
        blocks = self.pencil.to_blocks(self.lobpcg.vectors, self.pencil.dtype)
        values = {"iterations": self._steps, "products": self.products}
        return Snapshot(STAGE, f"LOBPCG step {self._steps}", dict(zip("XY", blocks, strict=False)), values)

    def _follow_the_energy(self, below: float) -> None:
        """Ritz values only fall, so the count below an energy only grows. Start again if guards run short."""
        n = self.pencil.n
        while True:
            old, tracked = self.lobpcg, len(self.lobpcg.energies)
            count = min(n, int((old.energies < below).sum()) + 1)
            if 2 * tracked >= count + tracked_pairs(count, n):
                old.count = count
                return
            count = count if count <= tracked else min(n, 3 * count // 2)
            plan = self._context.plan_for(count)
            if plan.cases[0].solver not in ITERATIVE and plan.fits(plan.required_copies):
                raise ConvergenceError(
                    f"at least {int((old.energies < below).sum())} excitations lie below the energy"
                )
            self._earlier_products += old.products
            self.lobpcg = self._started(count, old.vectors)

    def _is_at_rounding_level(self) -> bool:
        search, wanted = self.lobpcg, slice(self.lobpcg.count)
        level = residual_tolerance(epsilon(float), self.pencil.order, search.lengths.max() ** 2) / 10
        limits = max(level, self._goal.tolerance) * self._goal.norm * search.lengths[wanted]
        return bool((search.residual_norms[wanted] <= limits).all())

    def _is_affordable(self) -> bool:
        """It is, unless a dense route would have been faster, and could take over."""
        if self.products < self.lobpcg.size.affordable_products():
            return True
        plan = self._context.plan_for(self.lobpcg.count)
        return not any(
            case.solver not in (None, *ITERATIVE) and plan.fits(case.copies) for case in plan.cases
        )

    def _largest_excess(self) -> float:
        if self.lobpcg.softest <= self._context.zero_level / 2:
            raise NotDefiniteError("ΣH is not positive definite")
        if self._below:
            self._follow_the_energy(self._below)
        return float(self.lobpcg.excess[: self.lobpcg.count].max())

    def converge(self) -> None:
        best, slow = np.inf, 0
        while (excess := self._largest_excess()) > 1 or self.lobpcg.has_drifted:
            best, slow = (excess, 0) if excess < best / 2 else (best, slow + 1)
            if slow >= _SLOW_STEPS and not self.lobpcg.use_double() and self._is_at_rounding_level():
                break
            if slow >= _HOPELESS_STEPS or not self._is_affordable():
                raise ConvergenceError(
                    f"LOBPCG has not converged after {self._steps} steps: the largest residual is "
                    f"{excess:.1e} times its goal"
                )
            self.lobpcg.step()
            self._steps += 1
            excesses = self.lobpcg.excess[: self.lobpcg.count]
            self._monitor.show(
                f"LOBPCG step {self._steps}: {(excesses <= 1).sum()} of {len(excesses)} converged; "
                f"the largest residual is {excesses.max():.1e} times its goal"
            )
            self._monitor.checkpoints.after_step(self._snapshot, last=bool(excesses.max() <= 1))


def _certified(context: Context, search: _Search, enter: Callable[[str], None]) -> Certificate | None:
    """The search goes on until the certificate holds."""
    pencil = search.pencil
    for attempt in range(MOST_TESTS):
        search.converge()
        pencil.expect_single_precision(False)
        enter("certificate")
        pairs, missed = search.lobpcg, None
        if (mode := context.request.options.verify) != "none":
            vectors = pairs.vectors.copy("F")
            try:
                computed = vectors, pairs.energies, pairs.count
                return certify_lowest(pencil, context.norm, mode, *computed, attempt=attempt, polish=True)
            except MissedStateError as error:
                missed = error.directions
        # Only a certificate that holds shows that ΣH is definite.
        if not attempt:
            require_stability(pencil)
        if missed is None:
            return None
        context.monitor.show("the certificate shows that a lower state is missing; searching on")
        enter("eigenpairs")
        pairs.search_along(missed)
    raise ConvergenceError("LOBPCG misses an energy below those that it has found")


def lowest_by_lobpcg(context: Context, h: Matrix, count: int, monitor: Monitor) -> Found:
    """For H, or for A in the Tamm–Dancoff stage, which has no stages of its own."""
    is_main = h is context.matrix
    enter = context.enter if is_main else lambda stage: None
    enter("eigenpairs")
    try:
        search = _Search(context, h, count, context.below if is_main else None, monitor)
        certificate = _certified(context, search, enter)
    except NotDefiniteError:
        if proof_of_stability(DensePencil(h), context.zero_level):
            raise ConvergenceError("LOBPCG broke down, since ΣH is too ill-conditioned for it") from None
        raise
    enter("vectors and checks")
    pencil, pairs = search.pencil, search.lobpcg
    energies = pairs.energies[: pairs.count]
    v = pencil.to_blocks(pairs.vectors[:, : pairs.count], pencil.entry_dtype)
    context.facts.products += search.products
    return Found(energies, v, context.checked(h, energies, v), certificate, {})
