"""Which engine solves the Hermitian eigenproblems of a job. The functions are collective."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.request import Request
from distpolar.eigen.checked import integer_overflow
from distpolar.eigen.cutoff import SMALL_ORDER, cutoff_within
from distpolar.eigen.engines import Engine, require_library
from distpolar.eigen.libraries import TITLES, LibraryMissingError
from distpolar.planning import memory
from distpolar.planning.plan import Plan

# LAPACK on one rank may take this share of the memory that the job leaves free.
_SPARE_SHARE = 0.8


def _lapack_cutoff(plan: Plan, request: Request, dtype: np.dtype, cores: int) -> int:
    """Return the largest order that one rank solves with LAPACK, on so many cores and with their memory."""
    if request.lapack_cutoff:
        return int(request.lapack_cutoff)
    resources = plan.resources
    free_per_core = resources.budget.free_bytes - plan.array_bytes(memory.BESIDE_LAPACK)
    return cutoff_within(dtype, resources.ranks, cores, _SPARE_SHARE * cores * free_per_core)


def _preferred_libraries(request: Request, ranks: int, order: int, cutoff: int, skew: bool) -> list[str]:
    """Return the libraries that "auto" prefers to the builtin engine, with the best first."""
    if request.eigensolver != "auto" or request.lapack_cutoff:
        return []
    if ranks == 1 or order <= SMALL_ORDER:
        return []
    if ranks > 2 or order > cutoff:
        return list(TITLES)
    # On two ranks, LAPACK is the fastest wherever the matrix fits, but it has no skew-symmetric solver.
    return ["elpa"] if skew else []


def choose_engine(
    plan: Plan,
    request: Request,
    order: int,
    dtype: np.dtype,
    *,
    cores: int,
    overflow: Callable[[str], str | None],
    skew: bool = False,
    has_room: Callable[[Engine], bool] = lambda engine: True,
) -> Engine:
    """Choose the engine for a matrix of this order. Raises `InputError` if a named library is missing.

    LAPACK on one rank gets so many `cores`. `skew` says that ELPA could take a shorter route, and `has_room`
    whether the job fits the memory with an engine. `overflow` says why a library's integers are too short for
    the job, if they are. That library is passed over, even if it was named.
    """
    resources = plan.resources
    cutoff = _lapack_cutoff(plan, request, dtype, cores)
    if request.eigensolver in TITLES:
        if resources.team:
            require_library(request.eigensolver, resources.team)
        reason = overflow(request.eigensolver)
        if reason:
            return Engine("builtin", cutoff, (reason,))
        # Both libraries need a row and a column on every rank.
        if order < max(2, *resources.grid_shape):
            return Engine("builtin", cutoff)
        return Engine(request.eigensolver, cutoff)

    passed_over: list[str] = []
    for name in _preferred_libraries(request, resources.ranks, order, cutoff, skew):
        reason = overflow(name)
        if reason:
            passed_over.append(reason)
            continue
        if not resources.team:
            passed_over.append(f"{TITLES[name]} is looked for only under the job's own launcher")
            continue
        try:
            require_library(name, resources.team, fast=True)
        except LibraryMissingError as error:
            passed_over.append(str(error))
            continue
        if has_room(Engine(name, cutoff)):
            return Engine(name, cutoff, tuple(passed_over))
        passed_over.append(f"{TITLES[name]} would need more memory than there is")
    return Engine("builtin", cutoff, tuple(passed_over))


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

    def engine_up_to(order: int) -> Engine:
        overflow = partial(integer_overflow, order=order, grid_shape=plan.resources.grid_shape)
        return choose_engine(plan, request, order, dtype, cores=1, overflow=overflow)

    for_largest = engine_up_to(largest_order)
    if largest_order <= for_largest.cutoff:
        return ProjectionEngines(for_largest, for_largest)
    return ProjectionEngines(engine_up_to(for_largest.cutoff), for_largest)
