"""The attempts of a solve, in the order in which they are tried. Their precisions are all chosen here.

An attempt is a route, a precision, and what is done about zero modes. The attempts that differ only in their
route form a round. An excitation solve has three rounds:

1. H as it is, in the input's precision. Most solves end here.
2. H with its zero modes moved, if it turns out to have any.
3. H as it is, if it turns out to have none.

The last two are in double precision where memory allows.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.engine_choice import ProjectionEngines, choose_projection_engines
from distpolar.bse.policy.plans import Courses, ExcitationPlan
from distpolar.bse.policy.request import Request
from distpolar.bse.policy.route_choice import SEARCHES, last_resort_after, widest_ratio
from distpolar.bse.policy.sizes import largest_projection
from distpolar.eigen.engines import Engine
from distpolar.kernels.arrays import double_of, epsilon, single_of
from distpolar.planning import memory
from distpolar.planning.plan import Plan, Resources
from distpolar.planning.workload import Workload

# A dense route that leaves a larger relative error in single precision is repeated in double.
_COARSE_ERROR = 1e-3
# The count at which a dense route becomes the faster one is found to within this factor.
_COUNT_RESOLUTION = 1.02
# Products are in single precision only for a ‖H‖₂ in this range, where nothing overflows or underflows.
_SMALLEST_SINGLE_NORM = 1e-10
_LARGEST_SINGLE_NORM = 1e10
# A Lanczos step is bound by the speed of the memory, so single precision halves its time. It is tried where
# one rounding moves the curve by at most this fraction of the tolerance, and up to this condition of ΣH.
_SINGLE_FRACTION = 0.1
_SINGLE_CONDITION = 1000


class ZeroModeRule(Enum):
    """What an attempt does about zero modes. The values are stored in checkpoints."""

    # Nothing is known of them, so a state near zero ends the round.
    UNTESTED = "untested"
    # They have been found, and are moved above all other energies.
    MOVED = "moved"
    # There are none.
    ABSENT = "absent"


class Round(NamedTuple):
    """What the attempts of a round have in common."""

    dtype: np.dtype
    zero_modes: ZeroModeRule


@dataclass(frozen=True)
class Attempt:
    """One try at a solve. A last resort is the less accurate route, so its failure says nothing of H."""

    route: str
    dtype: np.dtype
    zero_modes: ZeroModeRule
    is_last_resort: bool = False

    @property
    def round(self) -> Round:
        return Round(self.dtype, self.zero_modes)


class SearchLimits(NamedTuple):
    """What the plan allows LOBPCG, or the search for a window.

    If it `gives_way`, a dense route takes over from a search that is slow. One also does if the block has to
    grow to that of more than `most_states`, for the states below an energy or for a wide level. The memory
    holds the block of a count up to `widest_reach`. `engines` are for dense eigenproblems of each type.
    """

    gives_way: bool
    most_states: int
    widest_reach: int
    engines: dict[np.dtype, ProjectionEngines]


@dataclass(frozen=True, kw_only=True)
class ExcitationAttempt(Attempt):
    """An attempt at the excitations, with all that its route needs to know of the plan.

    Attributes
    ----------
    engine
        It solves the reduced matrix of a dense route.
    tolerance
        The residual that is asked of LOBPCG, if it is not the default of this precision.
    search_limits
        Those of a search.
    widest_ratio
        The route "cholesky" fails rather than square the energies of real blocks beyond this ‖H‖₂ / ω.
    largest_error
        A larger relative error of an energy ends the round, since another will be more accurate.
    shortage
        What memory the attempt lacks, if it does not fit.
    abandoned
        Why an earlier run, from whose checkpoint this one resumes, gave up the attempts before.
    saves_in_one_file
        Whether the engine saves its progress in the attempt's own checkpoint, and not beside it.
    replaces_library
        Whether it repeats a route on the builtin engine, in case a library has spoilt its result.
    """

    engine: Engine
    tolerance: float | None = None
    search_limits: SearchLimits | None = None
    widest_ratio: float | None = None
    largest_error: float | None = None
    shortage: str | None = None
    abandoned: tuple[str, ...] = ()
    saves_in_one_file: bool = False
    replaces_library: bool = False


class Resumption(NamedTuple):
    """The attempt that a checkpoint names. The route is None if the stage may follow any route."""

    route: str | None
    round: Round
    abandoned: tuple[str, ...] = ()
    is_last_resort: bool = False

    def names(self, attempt: Attempt) -> bool:
        """Tell whether this is the attempt. The last resort may have the route of an earlier one."""
        is_same_route = attempt.route == self.route and attempt.is_last_resort == self.is_last_resort
        return is_same_route and attempt.round == self.round


def fits_single_precision(norm: float) -> bool:
    """Tell whether an iteration on a matrix of this norm may take its products in single precision."""
    return _SMALLEST_SINGLE_NORM < norm < _LARGEST_SINGLE_NORM


def _later_rounds(plan: Plan, resumption: Resumption | None) -> list[Round]:
    """Return the rounds that follow a first one in the input's precision."""
    dtype = plan.workload.dtype
    # Zero modes that were moved in the input's precision stay so, since their checkpoint would be lost.
    were_moved = resumption is not None and resumption.round == (dtype, ZeroModeRule.MOVED)
    if plan.has_room_for_double() and not were_moved:
        dtype = double_of(dtype)
    return [Round(dtype, ZeroModeRule.MOVED), Round(dtype, ZeroModeRule.ABSENT)]


def _rounds_left(rounds: list[Round], resumption: Resumption | None) -> list[Round]:
    if resumption is None or resumption.round not in rounds:
        return rounds
    return rounds[rounds.index(resumption.round) :]


def _most_states(courses: Courses, count: int) -> int:
    """Return the count up to which a search stays the first route, as the count grows from this one."""
    while count < courses.n:
        larger = min(courses.n, math.ceil(_COUNT_RESOLUTION * count))
        if courses.routes(larger)[0] not in SEARCHES:
            break
        count = larger
    return count


def _widest_reach(plan: ExcitationPlan, courses: Courses) -> int:
    """Return the largest count for which LOBPCG's block fits the free memory."""

    def lacks_room(count: int) -> bool:
        return not plan.has_room(courses.case("lobpcg", count).copies)

    return bisect_left(range(1, courses.n + 1), True, key=lacks_room)


def _search_limits(plan: ExcitationPlan, courses: Courses, count: int, gives_way: bool) -> SearchLimits:
    request = courses.request
    most_states = _most_states(courses, count) if gives_way else courses.n
    # No library is loaded for the sake of a block that may never grow.
    order = largest_projection(count, courses.n)
    # The preconditioner's submatrix is usually in single precision, and the projections are in double.
    dtypes = (single_of(plan.workload.dtype), double_of(plan.workload.dtype))
    engines = {dtype: choose_projection_engines(plan, request, order, dtype) for dtype in dtypes}
    return SearchLimits(gives_way, most_states, _widest_reach(plan, courses), engines)


def operator_limits(resources: Resources, request: Request, n: int, dtype: np.dtype) -> SearchLimits:
    """Return what LOBPCG is allowed on an operator of order n, where it has no route to give way to."""
    free_bytes = resources.budget.free_bytes * resources.ranks
    widest_reach = min(n, int(free_bytes / memory.lobpcg_bytes_per_pair(n, dtype)))
    order = largest_projection(request.count or 1, n)
    projections = Plan(Workload((order, order), double_of(dtype)), resources, ())
    engines = choose_projection_engines(projections, request, order, double_of(dtype))
    return SearchLimits(False, n, widest_reach, {double_of(dtype): engines})


def _courses_in(plan: ExcitationPlan, request: Request, dtype: np.dtype) -> Courses:
    """Return the courses in this precision. In a higher one, LOBPCG keeps the goal of the input's."""
    if dtype != plan.workload.dtype and request.may_iterate:
        request = replace(request, tolerance=request.residual_goal(epsilon(plan.workload.dtype)))
    return replace(plan.courses.in_precision(dtype), request=request)


def _attempts_of_round(
    plan: ExcitationPlan, courses: Courses, current: Round, routes: list[str], count: int
) -> list[ExcitationAttempt]:
    """Return an attempt for each route, for any last resort, and for a route's repeat without a library."""
    request = courses.request
    in_precision = replace(plan, workload=courses.workload)
    may_go_to_double = current.zero_modes is ZeroModeRule.UNTESTED and plan.has_room_for_double()

    def attempt_by(route: str, *, is_last_resort: bool = False) -> ExcitationAttempt:
        # Where a better route follows, the route "cholesky" must not lose digits by squaring.
        is_optional = request.solver == "auto" and not is_last_resort
        is_dense = route not in SEARCHES
        builtin_shortage = in_precision.shortage(courses.on_builtin().case(route, count).copies)
        return ExcitationAttempt(
            route,
            current.dtype,
            current.zero_modes,
            is_last_resort,
            engine=plan.engine._replace(builtin_shortage=builtin_shortage),
            tolerance=request.tolerance,
            widest_ratio=widest_ratio(epsilon(current.dtype)) if is_optional else None,
            largest_error=_COARSE_ERROR if is_dense and may_go_to_double else None,
            shortage=in_precision.shortage(courses.case(route, count).copies),
        )

    attempts = [attempt_by(route) for route in routes]

    # Double precision is the better remedy, so there is no last resort before it.
    last_resort = None if may_go_to_double else last_resort_after(routes, request)
    if last_resort and in_precision.has_room(courses.case(last_resort, count).copies):
        attempts.append(attempt_by(last_resort, is_last_resort=True))

    if routes[0] in SEARCHES:
        has_fallback = any(attempt.shortage is None for attempt in attempts[1:])
        gives_way = has_fallback and plan.request.solver == "auto"
        limits = _search_limits(in_precision, courses, count, gives_way)
        attempts[0] = replace(attempts[0], search_limits=limits)

    # An engine checks a library's pairs, but only the certificate shows whether they are the lowest.
    final = attempts[len(routes) - 1]
    uses_library = final.route not in SEARCHES and final.engine.name != "builtin"
    if uses_library and not may_go_to_double and not final.engine.builtin_shortage:
        attempts.append(replace(final, engine=final.engine.builtin, shortage=None, replaces_library=True))
    return attempts


def _attempts_left(
    attempts: list[ExcitationAttempt], resumption: Resumption | None
) -> list[ExcitationAttempt]:
    """Drop the attempts of a round that come before the one that the checkpoint names."""
    if resumption is None:
        return attempts
    for place, attempt in enumerate(attempts):
        if resumption.names(attempt):
            return [replace(left, abandoned=resumption.abandoned) for left in attempts[place:]]
    return attempts


def excitation_attempts(
    plan: ExcitationPlan, count: int, resumption: Resumption | None
) -> list[ExcitationAttempt]:
    """List the attempts at about `count` excitations, from the one that a checkpoint names. Collective."""
    request = plan.request
    rounds = [Round(plan.workload.dtype, ZeroModeRule.UNTESTED), *_later_rounds(plan, resumption)]
    attempts = []
    for current in _rounds_left(rounds, resumption):
        courses = _courses_in(plan, request, current.dtype)
        routes = courses.routes(count)
        # A search that has begun goes on, even where a dense route would have been chosen.
        search = "window" if request.may_search_window else "lobpcg"
        has_begun = resumption is not None and (resumption.route, resumption.round) == (search, current)
        if has_begun and (request.may_iterate or request.may_search_window) and search not in routes:
            routes.insert(0, search)
        attempts += _attempts_left(_attempts_of_round(plan, courses, current, routes, count), resumption)
    return attempts


def tamm_dancoff_attempts(
    plan: ExcitationPlan,
    request: Request,
    resumption: Resumption | None,
    *,
    iterate: bool,
    has_zero_modes: bool,
) -> list[ExcitationAttempt]:
    """List the attempts for A alone, after the solve for H. Collective.

    `request` is the one for A. The keywords say whether LOBPCG solved for H, and whether H has zero modes.
    """
    routes = ["lobpcg", "hermitian"] if iterate else ["hermitian"]
    count = request.count_of(plan.workload.states)
    # A is a principal submatrix of ΣH, so it has no zero modes unless H has.
    known_definite = Round(plan.workload.dtype, ZeroModeRule.ABSENT)
    first = Round(plan.workload.dtype, ZeroModeRule.UNTESTED) if has_zero_modes else known_definite
    rounds = [first, *(later for later in _later_rounds(plan, resumption) if later != first)]
    attempts = []
    for current in _rounds_left(rounds, resumption):
        courses = _courses_in(plan, request, current.dtype)
        of_round = _attempts_left(_attempts_of_round(plan, courses, current, routes, count), resumption)
        if current == known_definite and not has_zero_modes:
            # Released checkpoints have the engine's stages of this round in the Tamm–Dancoff file itself.
            of_round = [replace(attempt, saves_in_one_file=True) for attempt in of_round]
        attempts += of_round
    return attempts


class Conditioning(NamedTuple):
    """What decides whether Lanczos steps in single precision will do.

    `norm` is ‖H‖₂, `lowest` a lower bound on the eigenvalues of ΣH, and `width` that of the lines.
    `is_rescaled` says that the blocks were too large or too small to be used as they are.
    """

    norm: float
    lowest: float
    width: float
    is_rescaled: bool


def _suits_single_lanczos(conditioning: Conditioning, tolerance: float) -> bool:
    norm = conditioning.norm
    if conditioning.is_rescaled or not fits_single_precision(norm):
        return False
    one_rounding = epsilon(np.float32) * norm / conditioning.width
    return one_rounding <= _SINGLE_FRACTION * tolerance and norm < _SINGLE_CONDITION * conditioning.lowest


def lanczos_attempts(
    plan: Plan,
    dtype: np.dtype,
    conditioning: Conditioning,
    tolerance: float,
    resumption: Resumption | None,
    *,
    has_zero_modes: bool,
    unpaired: bool,
) -> list[Attempt]:
    """List the attempts at a spectrum of blocks of this type, from the one that a checkpoint names.

    Single precision comes first where it may suffice, whatever the precision of the blocks.
    """
    single = single_of(dtype)
    double = double_of(dtype)
    if has_zero_modes:
        # In single precision, moving the zero modes would move the other lines too.
        return [Attempt("lanczos", double, ZeroModeRule.MOVED)]
    if unpaired:
        # Its steps are in double precision, and take the entries as they are.
        return [Attempt("lanczos", dtype, ZeroModeRule.ABSENT)]
    rounds = []
    if dtype == single or _suits_single_lanczos(conditioning, tolerance):
        rounds.append(Round(single, ZeroModeRule.ABSENT))
    if dtype == double or plan.has_room_for_double():
        rounds.append(Round(double, ZeroModeRule.ABSENT))
    return [Attempt("lanczos", *current) for current in _rounds_left(rounds, resumption)]
