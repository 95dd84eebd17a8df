"""A search by LOBPCG: its start, its steps until the wanted pairs have converged, and its checkpoints."""

from dataclasses import dataclass, replace

import numpy as np

from distpolar.bse.policy.attempts import SearchLimits
from distpolar.bse.policy.request import default_tolerance
from distpolar.bse.policy.route_choice import affordable_products, usual_products
from distpolar.bse.policy.sizes import count_for_tracked, tracked_pairs
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.lobpcg import Lobpcg
from distpolar.bse.solvers.pace import Pace
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import ConvergenceError, NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.verification.residuals import residual_tolerance
from distpolar.kernels.arrays import Array, conjugate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Vectors, each_block
from distpolar.monitor import Monitor, Snapshot
from distpolar.wording import option

# The stage in a checkpoint, and that of Davidson's method, which earlier releases wrote.
_STAGE = "lobpcg"
_DAVIDSON_STAGE = "davidson"
# After so many steps in which the residuals have not halved, rounding is suspected; and then the search ends.
_SLOW_STEPS = 25
_HOPELESS_STEPS = 500
# A residual is all rounding if it is below this share of the tolerance of the verification.
_ROUNDING_SHARE = 0.1
# A block may lie within a level, or a narrow band, if its gap is below this fraction of its highest energy.
_NARROW_GAP = 0.01
# Such a block is doubled once it has taken this many times its usual products, if the rest is predicted to
# take that many times more. A block of twice the width would need about twice the products to get as far.
_PATIENCE = 2
_HOPELESS_REST = 3


@dataclass(frozen=True)
class Target:
    """What a search is for: the lowest `count` pairs, or all `below` an energy and one more.

    In the second case, `count` is a first estimate. An eigenvalue of M up to `zero_level` is a zero mode.
    Moving zero modes has multiplied the goal's norm by `inflation`.
    """

    count: int
    below: float | None
    goal: Goal
    zero_level: float = 0.0
    inflation: float = 1.0


class Search:
    """The search for a target, which starts from any checkpoint and any guess. The methods are collective.

    `lobpcg` holds the present pairs. It is replaced by a wider one if more states turn up below the energy,
    or if the last wanted state lies in a level that is wider than the block. The block must reach the gap
    above such a level before the states within it can be told apart.
    """

    def __init__(
        self, pencil: Pencil, target: Target, limits: SearchLimits, guess: Vectors | None, monitor: Monitor
    ) -> None:
        self.pencil = pencil
        self.target = target
        self._limits = limits
        self._guess = guess
        self._monitor = monitor
        self._is_frugal = not pencil.is_stored
        self._steps = 0
        self._earlier_products = 0
        # The block is as wide as for this count at least, because of a wide level.
        self._reach = 0
        # After any of these, the builtin engine solves all dense eigenproblems of the search.
        self.library_failures: tuple[str, ...] = ()
        self.lobpcg = self._started(target.count, self._resume())

    @property
    def products(self) -> int:
        """The number of vectors that M has multiplied, also in earlier runs."""
        return self._earlier_products + self.lobpcg.products

    def _solve_hermitian(self, m: DistMatrix, count: int) -> Eigenpairs:
        engine = self._limits.engines[m.dtype].for_order(m.shape[0])
        if self.library_failures:
            engine = engine.builtin
        pairs = engine.lowest(m, count, Monitor())
        self.library_failures += pairs.failures
        return pairs

    def _started(self, count: int, earlier_vectors: Array | None) -> Lobpcg:
        """Start LOBPCG, and show it the earlier vectors and as many of the guess as it tracks."""
        lobpcg = Lobpcg(self.pencil, max(count, self._reach), self.target.goal, self._solve_hermitian)
        lobpcg.count = count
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
        counters = {"iterations": self._steps, "products": self.products, "reach": self._reach}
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
        self._reach = min(stored.values.get("reach", 0), self._limits.widest_reach)
        if "vectors" not in stored.matrices:
            x, *y = stored.matrices.values()
            return pencil.from_blocks(Vectors(x, *y) if y else (x,))
        vectors = pencil.rows.from_matrix(stored.matrices["vectors"], pencil.dtype)
        if not pencil.coupled:
            return vectors
        # Davidson's method kept X beside conj Y, in one matrix.
        x_rows, conjugate_y_rows = np.hsplit(vectors, 2)
        return np.vstack([x_rows, conjugate(conjugate_y_rows)])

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
            usual_guards = tracked_pairs(count, n, frugal=self._is_frugal) - count
            if 2 * (tracked - count) >= usual_guards:
                lobpcg.count = count
                return
            if count > tracked:
                # All pairs lie below the energy, so there may be many more.
                count = min(n, 3 * count // 2)
            if count > self._limits.most_states:
                raise ConvergenceError(f"at least {states_below} excitations lie below the energy")
            self._restart(count)

    def _restart(self, count: int) -> None:
        """Go on with a wider block, from the present vectors."""
        self._earlier_products += self.lobpcg.products
        self.lobpcg = self._started(count, self.lobpcg.vectors)

    @property
    def _is_within_a_level(self) -> bool:
        """Whether the guard pairs lie so close to the wanted ones that they may all be of one level."""
        lobpcg = self.lobpcg
        return len(lobpcg.energies) < self.pencil.n and lobpcg.gap < _NARROW_GAP * lobpcg.energies[-1]

    def widen_past_level(self) -> bool:
        """Double the block if it lies within a level, as far as memory allows. Returns whether it grew."""
        tracked = len(self.lobpcg.energies)
        n = self.pencil.n
        reach = min(count_for_tracked(2 * tracked, n, frugal=self._is_frugal), self._limits.widest_reach)
        if not self._is_within_a_level or tracked_pairs(reach, n, frugal=self._is_frugal) <= tracked:
            return False
        if reach > self._limits.most_states:
            raise ConvergenceError(f"the last wanted state lies in a level of more than {tracked} states")
        self._reach = reach
        self._restart(self.lobpcg.count)
        self._monitor.show(f"no gap above the wanted states; going on with {len(self.lobpcg.energies)} pairs")
        return True

    def tighten(self, factor: float) -> bool:
        """Ask for this fraction of the present residuals. Returns False if the goal can get no tighter."""
        goal = self.target.goal
        tightest = default_tolerance(self.pencil.eps)
        if goal.tolerance <= tightest:
            return False
        tighter = goal.tightened(factor * min(1.0, float(self._wanted_excess().max())))
        goal = tighter._replace(tolerance=max(tighter.tolerance, tightest))
        self.target = replace(self.target, goal=goal)
        self.lobpcg.goal = goal
        return True

    def _has_stalled(self, of_wanted: Pace, of_all: Pace) -> bool:
        """Tell whether starting again with a wider block promises to be cheaper than going on.

        In a degenerate level the wanted pairs mix with the guard pairs, and may stand still until those have
        caught up. So the block has not stalled as long as all of its pairs together make good progress.
        """
        spent = of_wanted.spent_products
        if spent < _PATIENCE * usual_products(self.lobpcg.size) or self._is_at_rounding_level():
            return False
        remaining = min(of_wanted.remaining_products(), of_all.remaining_products())
        return remaining > _HOPELESS_REST * spent

    def _convergence_error(self, excess: float) -> ConvergenceError:
        message = (
            f"LOBPCG has not converged after {self._steps} steps: the largest residual is {excess:.1e} times "
            "its goal"
        )
        if self._is_within_a_level:
            message += (
                ". The last wanted state lies in a level that is wider than its block. More memory lets the "
                f"block grow, and a larger {option('tolerance')} accepts any states of that level"
            )
        return ConvergenceError(message)

    def _is_at_rounding_level(self) -> bool:
        """Tell whether the wanted residuals are as small as double precision lets them get."""
        lobpcg = self.lobpcg
        goal = self.target.goal
        wanted = slice(lobpcg.count)
        verifiable = residual_tolerance(self.pencil.eps, self.pencil.order, lobpcg.lengths.max() ** 2)
        # The pairs will be verified against H as it was given.
        tolerance = max(_ROUNDING_SHARE * verifiable / self.target.inflation, goal.tolerance)
        limits = tolerance * goal.norm * lobpcg.lengths[wanted]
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
        pace = Pace()
        pace_of_all = Pace()
        while True:
            if self.lobpcg.softest <= self.target.zero_level / 2:
                raise NotDefiniteError("ΣH is not positive definite")
            if self.target.below:
                self._follow_the_energy(self.target.below)
            excess = float(self._wanted_excess().max())
            if not (excess > 1 or self.lobpcg.has_drifted):
                return

            pace.note(self.products, excess)
            pace_of_all.note(self.products, float(self.lobpcg.excess.max()))
            if pace.slow_steps >= _SLOW_STEPS:
                was_in_single = self.lobpcg.use_double()
                if not was_in_single and self._is_at_rounding_level():
                    return
            if self._has_stalled(pace, pace_of_all) and self.widen_past_level():
                pace = Pace()
                pace_of_all = Pace()
                continue
            if pace.slow_steps >= _HOPELESS_STEPS or self._should_give_way():
                raise self._convergence_error(excess)
            self._step()
