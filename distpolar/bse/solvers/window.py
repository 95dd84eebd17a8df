"""The route for a window of energies: one factorization at its centre, block Lanczos, and a filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.bse.definiteness import FACTORIZATION, MOST_TESTS, gaussian_count
from distpolar.bse.policy.attempts import ExcitationAttempt, SearchLimits
from distpolar.bse.policy.request import default_tolerance
from distpolar.bse.policy.route_choice import affordable_solves
from distpolar.bse.solvers.acceptance import checked_pairs
from distpolar.bse.solvers.block_lanczos import BlockLanczos, RitzPairs
from distpolar.bse.solvers.eigenproblem import Eigenproblem
from distpolar.bse.solvers.goal import Goal
from distpolar.bse.solvers.outcome import Facts, Outcome, Pairs
from distpolar.bse.solvers.rayleigh_ritz import ritz_pairs
from distpolar.bse.solvers.shifted_inverse import ShiftedInverse
from distpolar.bse.solvers.watch import Watch
from distpolar.bse.stability import proven_gap
from distpolar.bse.verification.bounds import FILTER, Certificate
from distpolar.bse.verification.window import Filter, energy_error_by_gap, require_counts
from distpolar.eigen.results import Eigenpairs
from distpolar.errors import BreakdownError, ConvergenceError, NotDefiniteError
from distpolar.excitonic.dense_pencil import DensePencil
from distpolar.excitonic.pencil import Pencil
from distpolar.iteration.verification.residuals import Errors
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.blas import gemm
from distpolar.linalg.tall import Inner, dots, small_zeros, store_inners
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import Monitor

_EPS = epsilon(float)
# The centre is off the middle by one of these fractions of the radius, since the middle may be an energy.
_OFFSETS = (0.0061803, -0.0141421, 0.0271828)
# The search reaches beyond the window by this fraction of its upper end, which covers the rounding of an
# energy to single precision.
_END_MARGIN = 1e-5
# No state may lie nearer to the centre than this fraction of the radius, or it would swamp the others. Nor
# may it be within so many roundings of ‖M‖₂, where the inertia could miscount it. The radius is far larger.
_NEAREST_SHARE = 1e-6
_NEAREST_ROUNDINGS = 1e4
_RADIUS_ROUNDINGS = 1e7
# M counts as definite if its eigenvalues exceed this many roundings of its norm.
_GAP_ROUNDINGS = 16
# No window reaches above this multiple of the estimate of ‖H‖₂.
_HIGHEST_ENERGY = 4
# The Ritz pairs are computed whenever the solves have grown by this factor, and after each block once this
# share of them has converged.
_GROWTH_PER_CHECK = 1.1
_NEARLY_ALL = 0.8
# The search goes on until the filter would take at most this share of the solves so far, or this many.
_FILTER_SHARE = 0.4
_FEW_SOLVES = 40
# From the first Ritz pair on whose residual exceeds this fraction of its value, the basis may have skipped
# states. So none of those is a guard.
_RESOLVED = 0.03
# No bound of the filter is below this fraction of its level.
_LEAST_BOUND = 1e-3
# A bound that was measured is moved towards the window by this share of its distance.
_BOUND_MARGIN = 0.1
# Without a dense route to give way to, the search ends after this many solves for each row.
_MOST_SOLVES_PER_ROW = 50


class _Verdict(NamedTuple):
    """What the Ritz pairs say. Those that are `wanted` may lie in the window, and some have `converged`.

    The filter projects the pairs out that are `known`: the wanted ones, and some guard pairs.
    """

    wanted: Array
    converged: Array
    known: Array
    filter: Filter


class _Search:
    """The search for all states within the `radius` of the centre. The methods are collective.

    `energies` and `vectors` have an array for the pairs that were locked at each restart.
    """

    def __init__(
        self, pencil: Pencil, inverse: ShiftedInverse, radius: float, goal: Goal, gap: float, monitor: Monitor
    ) -> None:
        self._pencil = pencil
        self._inverse = inverse
        self._radius = radius
        self._goal = goal
        self._gap = gap
        self._monitor = monitor
        self._lanczos = BlockLanczos(pencil, inverse)
        self._least_bound = _LEAST_BOUND / radius
        self.energies: list[Array] = []
        self.vectors: list[Array] = []

    def _has_converged(self, ritz: RitzPairs) -> Array:
        """Tell for each pair whether its purified vector meets the goal."""
        with np.errstate(all="ignore"):
            moduli = np.abs(self._inverse.centre + 1 / ritz.values)
            # For z = Ty / θ, the residual Mz − ωΣz is that of T over θ². And √|ω| z has |zᴴΣz| = 1.
            residuals = ritz.euclidean / ritz.values**2 * np.sqrt(moduli)
            return residuals <= self._goal.residuals(moduli, np.ones_like(moduli))

    def _verdict(self, ritz: RitzPairs) -> _Verdict:
        moduli = np.abs(ritz.values)
        nearest = max(_NEAREST_SHARE * self._radius, _NEAREST_ROUNDINGS * _EPS * self._goal.norm)
        if moduli[0] * nearest > 1:
            raise BreakdownError("the centre of the window is too close to an energy")
        reaches = moduli + ritz.residuals
        wanted = reaches >= 1 / self._radius

        # With the first k of the others as guard pairs, the rest reaches as far as `bounds[k]`. The residuals
        # of the guards could move one of its eigenvalues up to the window, from `levels[k]` on.
        others = np.flatnonzero(~wanted)
        leaks = ritz.residuals[others] ** 2 / (1 / self._radius - moduli[others])
        levels = 1 / self._radius - np.append(0, np.cumsum(leaks))
        bounds = np.maximum.accumulate(reaches[others][::-1])[::-1]
        if len(others):
            # One pair is left to show how far the rest reaches.
            is_resolved = ritz.residuals[others] <= _RESOLVED * moduli[others]
            most_guards = int(np.logical_and.accumulate(is_resolved).sum())
            ratios = levels[:-1] / np.maximum(bounds, self._least_bound)
            guards = int(np.argmax(ratios[: most_guards + 1]))
            bound = max(bounds[guards], self._least_bound)
        else:
            guards = 0
            bound = math.inf
        known = wanted.copy()
        known[others[:guards]] = True
        test = Filter(self._pencil, self._gap, float(levels[guards]), float(bound))
        return _Verdict(wanted, wanted & self._has_converged(ritz), known, test)

    def _is_ready(self, verdict: _Verdict) -> bool:
        """Tell whether the wanted pairs have converged, and the filter is cheap enough."""
        if (verdict.wanted & ~verdict.converged).any():
            return False
        filter_solves = verdict.filter.steps * gaussian_count(self._pencil)
        return filter_solves <= max(_FILTER_SHARE * self._inverse.solves, _FEW_SOLVES)

    def _keep(self, ritz: RitzPairs, which: Array) -> None:
        self.energies.append(self._inverse.centre + 1 / ritz.values[which])
        self.vectors.append(self._lanczos.purified(ritz, which))

    def _converge(self, most_solves: float) -> tuple[RitzPairs, _Verdict]:
        """Take steps until the pairs are ready for the filter, or until they span the whole space."""
        lanczos = self._lanczos
        next_check = 0.0
        while True:
            lanczos.advance()
            solves = self._inverse.solves
            if solves < next_check and not (lanczos.is_full or lanczos.is_exhausted):
                continue
            ritz = lanczos.ritz_pairs()
            verdict = self._verdict(ritz)
            found = lanczos.locked.width + int(verdict.converged.sum())
            expected = lanczos.locked.width + int(verdict.wanted.sum())
            self._monitor.show(f"block Lanczos after {solves} solves: {found} of about {expected} converged")
            if lanczos.is_exhausted or self._is_ready(verdict):
                return ritz, verdict
            is_nearly_done = found >= _NEARLY_ALL * expected
            next_check = solves if is_nearly_done else _GROWTH_PER_CHECK * solves
            if solves > most_solves:
                raise ConvergenceError(f"after {solves} solves, only {found} of its states have converged")
            if lanczos.is_full:
                self._keep(ritz, verdict.converged)
                lanczos.restart(ritz, verdict.converged)

    def _raise_bound(self, directions: Array, project_out: Callable[[Array], object]) -> None:
        """Let all later filters allow for the states outside the window that these directions consist of.

        The basis holds only a few states of a narrow band, so its Ritz values do not show that more remain.
        """
        images = self._inverse(directions)
        project_out(images)
        team = self._pencil.team
        before, after = (dots(team, z, self._pencil.times(z)).sum() for z in (directions, images))
        reach = math.sqrt(after / before)
        if reach < 1 / self._radius:
            self._least_bound = max(self._least_bound, reach + _BOUND_MARGIN * (1 / self._radius - reach))

    def run(self, most_solves: float, watch: Watch) -> None:
        """Search until the filter shows that no state is missing."""
        lanczos = self._lanczos
        for earlier_tests in range(MOST_TESTS):
            watch.enter("eigenpairs")
            ritz, verdict = self._converge(most_solves)
            self._keep(ritz, verdict.wanted)
            if lanczos.is_exhausted:
                return
            watch.enter("certificate")
            known = lanczos.locked.joined(lanczos.basis.times(ritz.coefficients[:, verdict.known]))
            project_out = partial(known.project_out, self._pencil)
            directions = verdict.filter.missed_directions(self._inverse, project_out, earlier_tests)
            if directions is None:
                return
            self._monitor.show("the filter shows that a state may be missing; searching on")
            if earlier_tests:
                self._raise_bound(directions, project_out)
            lanczos.restart_along(ritz, verdict.converged, directions)
            if lanczos.is_exhausted:
                return
        raise ConvergenceError("block Lanczos misses a state of the window")


def _refined(pencil: Pencil, z: Array, highest: float, limits: SearchLimits) -> tuple[Array, Array]:
    """Return the Ritz pairs of the pencil on the span of z, whose energies are positive and up to `highest`.

    The errors of the solves lie mostly in that span, so this removes them.
    """
    count = z.shape[1]
    m = small_zeros(pencil.grid, count, z.dtype)
    sigma = small_zeros(pencil.grid, count, z.dtype)
    store_inners(
        pencil.team, Inner(m, z, pencil.times(z), lower=True), Inner(sigma, z, pencil.signs * z, lower=True)
    )

    def solve_hermitian(reduced: DistMatrix, wanted: int) -> Eigenpairs:
        return limits.engines[reduced.dtype].for_order(count).lowest(reduced, wanted, Monitor())

    energies, panels = ritz_pairs(m, sigma, count, highest, solve_hermitian)
    vectors = np.empty(z.shape, z.dtype, "F")
    for span, panel in panels:
        gemm(1, z, panel, 0, vectors[:, span])
    return energies, vectors


class _States(NamedTuple):
    """The states around a window, which follow so many `skipped` ones, and the `solves` that they took."""

    energies: Array
    vectors: Array
    skipped: int
    solves: int


def _states_around(
    eigenproblem: Eigenproblem, pencil: Pencil, gap: float, offset: float, limits: SearchLimits, watch: Watch
) -> _States:
    """Find the states of the window, and perhaps a few more, from a centre with this offset."""
    assert eigenproblem.between is not None
    norm = eigenproblem.norm
    low, high = np.clip(eigenproblem.between, 0, _HIGHEST_ENERGY * norm).tolist()
    half_width = (high - low) / 2 + max(_END_MARGIN * high, _RADIUS_ROUNDINGS * _EPS * norm)
    centre = max((low + high) / 2, half_width / 2) + offset * half_width
    radius = (1 + abs(offset)) * half_width

    watch.enter("reduction")
    inverse = ShiftedInverse(pencil, centre, watch.monitor.checkpoints)
    goal = Goal(default_tolerance(_EPS) / eigenproblem.inflation, norm)
    search = _Search(pencil, inverse, radius, goal, gap, watch.monitor)
    most_solves = _MOST_SOLVES_PER_ROW * pencil.order
    if limits.gives_way:
        most_solves = min(most_solves, affordable_solves(limits.most_states))
    search.run(most_solves, watch)

    # A window that begins near zero also finds negative energies.
    energies = np.concatenate(search.energies)
    vectors = np.asfortranarray(np.hstack(search.vectors)[:, energies > 0])
    energies = energies[energies > 0]
    skipped = inverse.states_below - int((energies < centre).sum())
    if len(energies):
        energies, vectors = _refined(pencil, vectors, float(energies.max()), limits)
    return _States(energies, vectors, skipped, inverse.solves)


def _states_of_window(
    eigenproblem: Eigenproblem, pencil: Pencil, gap: float, limits: SearchLimits, watch: Watch
) -> _States:
    """Try each centre in turn, until one is not too close to an energy."""
    for offset in _OFFSETS[:-1]:
        try:
            return _states_around(eigenproblem, pencil, gap, offset, limits, watch)
        except BreakdownError as error:
            watch.monitor.show(f"{error}; factoring again beside it")
    return _states_around(eigenproblem, pencil, gap, _OFFSETS[-1], limits, watch)


def by_window(eigenproblem: Eigenproblem, attempt: ExcitationAttempt, watch: Watch) -> Outcome:
    """Solve for the states of a window. The work is in double precision, whatever the blocks are in."""
    assert attempt.search_limits is not None
    assert eigenproblem.between is not None
    norm = eigenproblem.norm
    pencil = DensePencil(eigenproblem.matrix)
    watch.enter("test of stability")
    gap = proven_gap(pencil, max(eigenproblem.zero_level, _GAP_ROUNDINGS * _EPS * norm))
    if gap is None:
        raise NotDefiniteError("ΣH is not positive definite")
    energies, z, skipped, solves = _states_of_window(eigenproblem, pencil, gap, attempt.search_limits, watch)

    watch.enter("vectors and checks")
    v = pencil.to_blocks(z, eigenproblem.dtype)
    facts = Facts("window", products=solves)
    if len(energies):
        pairs, facts = checked_pairs(eigenproblem, watch, facts, energies, v)
    else:
        pairs = Pairs(energies, v, Errors(0.0, 0.0), None)
        facts = replace(facts, norm_w=1.0)

    mode = eigenproblem.request.options.verify
    certificate = None
    if mode != "none":
        certificate = Certificate(FILTER, None, energy_error_by_gap(pencil, norm, gap, z, energies))
    if certificate and mode == "full":
        watch.enter("certificate")
        require_counts(eigenproblem.matrix, eigenproblem.between, energies, certificate.energy_error, skipped)
        certificate = certificate._replace(method=FACTORIZATION)
    return Outcome(replace(pairs, certificate=certificate, skipped=skipped), facts)
