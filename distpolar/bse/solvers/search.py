"""A search by LOBPCG: its start, its steps until the wanted pairs have converged, and its checkpoints."""

from dataclasses import dataclass

import numpy as np

from distpolar.bse.policy.attempts import SearchLimits
from distpolar.bse.policy.route_choice import affordable_products
from distpolar.bse.policy.sizes import tracked_pairs
from distpolar.bse.solvers.lobpcg import Goal, Lobpcg
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import ConvergenceError, NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors, each_block
from distpolar.monitor import Monitor, Snapshot

# The stage in a checkpoint, and that of Davidson's method, which earlier releases wrote.
_STAGE = "lobpcg"
_DAVIDSON_STAGE = "davidson"
# After so many steps in which the residuals have not halved, rounding is suspected; and then the search ends.
_SLOW_STEPS = 25
_HOPELESS_STEPS = 500
# A residual is all rounding if it is below this share of the tolerance of the verification.
_ROUNDING_SHARE = 0.1


@dataclass(frozen=True)
class Target:
    """What a search is for: the lowest `count` pairs, or all `below` an energy and one more.

    In the second case, `count` is a first estimate. An eigenvalue of M up to `zero_level` is a zero mode.
    """

    count: int
    below: float | None
    goal: Goal
    zero_level: float = 0.0


class Search:
    """The search for a target, which starts from any checkpoint and any guess. The methods are collective.

    `lobpcg` holds the present pairs. It is replaced by a wider one if more states turn up below the energy.
    """

    def __init__(
        self, pencil: Pencil, target: Target, limits: SearchLimits, guess: Vectors | None, monitor: Monitor
    ) -> None:
        self.pencil = pencil
        self.target = target
        self._limits = limits
        self._guess = guess
        self._monitor = monitor
        self._steps = 0
        self._earlier_products = 0
        self.lobpcg = self._started(target.count, self._resume())

    @property
    def products(self) -> int:
        """The number of vectors that M has multiplied, also in earlier runs."""
        return self._earlier_products + self.lobpcg.products

    def _solve_hermitian(self, m: DistMatrix, count: int) -> Eigenpairs:
        engine = self._limits.engines[m.dtype].for_order(m.shape[0])
        return engine.lowest(m, count, Monitor())

    def _started(self, count: int, earlier_vectors: Array | None) -> Lobpcg:
        """Start LOBPCG, and show it the earlier vectors and as many of the guess as it tracks."""
        lobpcg = Lobpcg(self.pencil, count, self.target.goal, self._solve_hermitian)
        if earlier_vectors is not None:
            lobpcg.search_along(earlier_vectors)
        if self._guess is not None:
            tracked = len(lobpcg.energies)
            guess = each_block(self._guess, lambda block: block[:, :tracked])
            lobpcg.search_along(self.pencil.from_blocks(guess))
        return lobpcg

    def _snapshot(self) -> Snapshot:
        blocks = self.pencil.to_blocks(self.lobpcg.vectors, self.pencil.dtype)
        # Without coupling there is no Y.
        matrices = dict(zip("XY", blocks, strict=False))
        counters = {"iterations": self._steps, "products": self.products}
        return Snapshot(_STAGE, f"LOBPCG step {self._steps}", matrices, counters)

    def _resume(self) -> Array | None:
        """Take over the counters of any checkpoint, and return its vectors."""
        pencil = self.pencil
        checkpoints = self._monitor.checkpoints
        stored = checkpoints.load(_STAGE) or checkpoints.load(_DAVIDSON_STAGE)
        if not stored:
            return None
        self._steps = stored.values["iterations"]
        self._earlier_products = stored.values["products"]
        parts = [pencil.rows.from_matrix(matrix, pencil.dtype) for matrix in stored.matrices.values()]
        if "vectors" in stored.matrices and pencil.coupled:
            # Davidson's method kept X beside conj Y, in one matrix.
            x, conjugate_y = np.hsplit(parts[0], 2)
            parts = [x, conjugate(conjugate_y)]
        return np.vstack(parts)

    def _follow_the_energy(self, below: float) -> None:
        """Raise the count to the states below the energy, and start again wider if guard pairs run short.

        Ritz values only fall, so the number below the energy only grows.
        """
        n = self.pencil.n
        while True:
            lobpcg = self.lobpcg
            tracked = len(lobpcg.energies)
            states_below = int((lobpcg.energies < below).sum())
            count = min(n, states_below + 1)
            usual_guards = tracked_pairs(count, n) - count
            if 2 * (tracked - count) >= usual_guards:
                lobpcg.count = count
                return
            if count > tracked:
                # All pairs lie below the energy, so there may be many more.
                count = min(n, 3 * count // 2)
            if count > self._limits.most_states:
                raise ConvergenceError(f"at least {states_below} excitations lie below the energy")
            self._earlier_products += lobpcg.products
            self.lobpcg = self._started(count, lobpcg.vectors)

    def _is_at_rounding_level(self) -> bool:
        """Tell whether the wanted residuals are as small as double precision lets them get."""
        lobpcg = self.lobpcg
        goal = self.target.goal
        wanted = slice(lobpcg.count)
        verifiable = residual_tolerance(epsilon(float), self.pencil.order, lobpcg.lengths.max() ** 2)
        limits = max(_ROUNDING_SHARE * verifiable, goal.tolerance) * goal.norm * lobpcg.lengths[wanted]
        return bool((lobpcg.residual_norms[wanted] <= limits).all())

    def _should_give_way(self) -> bool:
        """Tell whether a dense route would have been faster, and can take over."""
        return self._limits.gives_way and self.products >= affordable_products(self.lobpcg.size)

    def _wanted_excess(self) -> Array:
        """Return the residual of each wanted pair, as a multiple of its goal."""
        return self.lobpcg.excess[: self.lobpcg.count]

    def _step(self) -> None:
        """Take one step, show it, and offer it to the checkpoints."""
        self.lobpcg.step()
        self._steps += 1
        excess = self._wanted_excess()
        self._monitor.show(
            f"LOBPCG step {self._steps}: {(excess <= 1).sum()} of {len(excess)} converged; "
            f"the largest residual is {excess.max():.1e} times its goal"
        )
        self._monitor.checkpoints.after_step(self._snapshot, last=bool(excess.max() <= 1))

    def converge(self) -> None:
        """Take steps until all wanted pairs meet their goal, or until rounding keeps them from it."""
        least_excess = np.inf
        slow_steps = 0
        while True:
            if self.lobpcg.softest <= self.target.zero_level / 2:
                raise NotDefiniteError("ΣH is not positive definite")
            if self.target.below:
                self._follow_the_energy(self.target.below)
            excess = float(self._wanted_excess().max())
            if not (excess > 1 or self.lobpcg.has_drifted):
                return

            if excess < least_excess / 2:
                least_excess = excess
                slow_steps = 0
            else:
                slow_steps += 1
            if slow_steps >= _SLOW_STEPS:
                was_in_single = self.lobpcg.use_double()
                if not was_in_single and self._is_at_rounding_level():
                    return
            if slow_steps >= _HOPELESS_STEPS or self._should_give_way():
                raise ConvergenceError(
                    f"LOBPCG has not converged after {self._steps} steps: the largest residual is "
                    f"{excess:.1e} times its goal"
                )
            self._step()
