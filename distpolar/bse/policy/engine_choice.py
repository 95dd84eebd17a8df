"""Which engine solves the Hermitian eigenproblems of a job. The functions are collective."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.eigen.checked import integer_overflow
from distpolar.eigen.cutoff import SMALL_ORDER, cutoff_within
from distpolar.eigen.elpa import FULL_BUILD
from distpolar.eigen.engines import Engine, require_library
from distpolar.eigen.libraries import TITLES, LibraryMissingError
from distpolar.eigen.times import eigenpair_seconds
from distpolar.planning import memory
from distpolar.planning.plan import Plan

# LAPACK on one rank may take this share of the memory that the job leaves free.
_SPARE_SHARE = 0.8


def _lapack_cutoff(plan: Plan, request: Request, dtype: np.dtype, cores: int) -> int:
    """Return the largest order that one rank solves with LAPACK, on so many cores and with their memory."""
    if request.lapack_cutoff:
        return int(request.lapack_cutoff)
    resources = plan.resources
    free_per_core = resources.budget.free_bytes - plan.array_bytes(memory.beside_lapack(plan.workload))
    return cutoff_within(dtype, resources.ranks, cores, _SPARE_SHARE * cores * free_per_core)


def at_its_best(name: str, builtin: Engine, request: Request) -> Engine:
    """Return the engine of a library as its most capable build would be. `builtin` takes over from it."""
    engine = builtin._replace(name=name)
    if name == "elpa":
        stages = None if request.elpa_stages is None else int(request.elpa_stages)
        return engine._replace(abilities=FULL_BUILD, elpa_stages=stages)
    return engine


class EngineJob(NamedTuple):
    """What an engine is chosen for: a matrix of this order and type, with so many `cores` for LAPACK.

    `seconds` predicts the time of the job on an engine, and `has_room` says whether the job fits the memory.
    `overflow` says why the engine's integers are too short for the job, if they are.
    """

    order: int
    dtype: np.dtype
    cores: int
    seconds: Callable[[Engine], float]
    overflow: Callable[[Engine], str | None]
    has_room: Callable[[Engine], bool] = lambda engine: True


def _named_library(plan: Plan, request: Request, job: EngineJob, builtin: Engine) -> Engine:
    """Return the library that the request names, or the builtin engine if that cannot take the matrix."""
    resources = plan.resources
    engine = at_its_best(request.eigensolver, builtin, request)
    if resources.team:
        engine = engine._replace(abilities=require_library(engine.name, resources.team))
    reason = job.overflow(engine)
    if reason:
        return builtin._replace(passed_over=(reason,))
    return engine.for_order(job.order, resources.grid_shape)


def _usable(plan: Plan, job: EngineJob, engine: Engine) -> Engine:
    """Return a library's engine as it is installed. Raises `LibraryMissingError` if it cannot do the job."""
    team = plan.resources.team
    title = TITLES[engine.name]
    reason = job.overflow(engine)
    if reason:
        raise LibraryMissingError(reason)
    if plan.resources.is_simulated:
        raise LibraryMissingError(f"a simulation cannot see the messages inside {title}")
    if not team:
        raise LibraryMissingError(f"{title} is looked for only under the job's own launcher")
    engine = engine._replace(abilities=require_library(engine.name, team, fast=True))
    if not job.has_room(engine):
        raise LibraryMissingError(f"{title} would need more memory than there is")
    return engine


def _shortcoming(engine: Engine, dtype: np.dtype) -> str:
    """Say why a library is slower than it is at its best."""
    lacks_precision = engine.working_dtype(dtype) != dtype
    lacking = "single precision" if lacks_precision else "its skew-symmetric solver"
    return f"{TITLES[engine.name]} was built without {lacking}, and is predicted to be slower"


def _fastest(plan: Plan, request: Request, job: EngineJob, builtin: Engine) -> Engine:
    """Return the engine with the least predicted time. A library is loaded only if it could be that one."""
    best = builtin
    reasons = {}
    for name in TITLES:
        candidate = at_its_best(name, builtin, request)
        if job.seconds(candidate) >= job.seconds(best):
            continue
        try:
            candidate = _usable(plan, job, candidate)
        except LibraryMissingError as error:
            reasons[name] = str(error)
            continue
        loser = candidate
        if job.seconds(candidate) < job.seconds(best):
            loser = best
            best = candidate
        if loser.name in TITLES:
            reasons[loser.name] = _shortcoming(loser, job.dtype)
    return best._replace(passed_over=tuple(reasons.values()))


def choose_engine(plan: Plan, request: Request, job: EngineJob) -> Engine:
    """Choose the engine for a job. Raises `InputError` if a named library is missing."""
    cutoff = _lapack_cutoff(plan, request, job.dtype, job.cores)
    builtin = Engine("builtin", cutoff, lapack_cores=job.cores)
    if request.eigensolver in TITLES:
        return _named_library(plan, request, job, builtin)
    asks_for_builtin = request.eigensolver == "builtin" or request.lapack_cutoff
    if asks_for_builtin or plan.resources.ranks == 1 or job.order <= SMALL_ORDER:
        return builtin
    return _fastest(plan, request, job, builtin)


class ProjectionEngines(NamedTuple):
    """The engines for LOBPCG's dense eigenproblems of one type, whose order changes from step to step."""

    within_cutoff: Engine
    beyond_cutoff: Engine

    def for_order(self, order: int) -> Engine:
        if order <= SMALL_ORDER:
            # The messages of any solver on the grid would take longer than LAPACK on one rank.
            return Engine("builtin", order)
        if order <= self.within_cutoff.cutoff:
            return self.within_cutoff
        return self.beyond_cutoff


def choose_projection_engines(
    plan: Plan, request: Request, largest_order: int, dtype: np.dtype
) -> ProjectionEngines:
    """Choose the engines for all orders up to the largest. A library is loaded only if one needs it."""
    resources = plan.resources
    cutoff = _lapack_cutoff(plan, request, dtype, cores=1)
    # For matrices that LAPACK takes, a second rank does not repay the copies and checks of a library. Nor do
    # ranks that share cores, since a library keeps its core while it waits for a message.
    shares_cores = resources.team is not None and resources.team.oversubscribed
    prefers_lapack = request.eigensolver == "auto" and (resources.ranks == 2 or shares_cores)

    def engine_up_to(order: int) -> Engine:
        if prefers_lapack and order <= cutoff:
            return Engine("builtin", cutoff)
        job = EngineJob(
            order,
            dtype,
            cores=1,
            seconds=lambda engine: eigenpair_seconds(engine, order, order, dtype, resources.ranks),
            overflow=lambda engine: integer_overflow(engine.name, order, resources.grid_shape),
        )
        return choose_engine(plan, request, job)

    for_largest = engine_up_to(largest_order)
    if largest_order <= for_largest.cutoff:
        return ProjectionEngines(for_largest, for_largest)
    return ProjectionEngines(engine_up_to(for_largest.cutoff), for_largest)
