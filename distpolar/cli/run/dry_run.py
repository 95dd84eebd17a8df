"""The plan that --dry-run prints."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from distpolar.bse.request import Request
from distpolar.bse.solver_choice import ITERATIVE, widest_ratio
from distpolar.cli.console import format_bytes, plural
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job, layout
from distpolar.cli.run.memory_check import block_size_of
from distpolar.eigen.cutoff import cutoff_within
from distpolar.eigen.engines import libraries_to_try
from distpolar.errors import InputError
from distpolar.io.source import format_shape
from distpolar.iteration.routes import Properties, block_structure, first_route, structure_of
from distpolar.planning.flops import excitation_flops, predict_solve, refinement_flops, spectrum_flops
from distpolar.planning.memory import (
    BASE_BYTES,
    COPIES,
    checkpoint_bytes,
    excitation_copies,
    largest_local_bytes,
    route_copies,
)
from distpolar.planning.workload import Case, Workload, cases_of, possible_routes
from distpolar.runtime import memory
from distpolar.runtime.grid import default_shape

# Without --bounds, the steps are counted for these condition numbers.
_CONDITIONS = (1e2, 1e15)
# With --below, the plan is for this share of the excitations.
_SHARE_BELOW = 0.01


Section = tuple[tuple[str, str], ...]


class _Plan:
    def __init__(self, job: Job, load: Workload) -> None:
        given, budget = job.arguments, memory.memory_budget(job.team)
        shape = given.grid or default_shape(given.ranks or job.grid.size)
        if given.ranks and math.prod(shape) != given.ranks:
            raise InputError(
                f"a {shape[0]}x{shape[1]} grid needs {math.prod(shape)} ranks, not {given.ranks}"
            )
        self.job, self.load, self.grid_shape, self.ranks = job, load, shape, math.prod(shape)
        self.block_size = block_size_of(job, load, shape)
        self.node_bytes = budget.bytes_per_rank * budget.ranks_on_node

    def memory_row(self, copies: float) -> tuple[str, str]:
        per_rank = BASE_BYTES + copies * largest_local_bytes(self.load, self.grid_shape, self.block_size)
        total = self.ranks * BASE_BYTES + copies * self.load.matrix_bytes
        nodes = plural(max(1, math.ceil(total / self.node_bytes)), "node")
        return (
            "memory",
            f"{format_bytes(per_rank)} per rank, {format_bytes(total)} in all: {nodes} like this one",
        )

    def iteration_rows(
        self, properties: Properties, extra_copies: float = 0, extra_flops: float = 0
    ) -> Section:
        load, given = self.load, self.job.arguments
        options = options_of(given)
        try:
            route = first_route(options.method, properties)
        except InputError as refusal:
            return (("route", f"none: {refusal}"),)

        def flops(condition: float) -> str:
            steps, count = predict_solve(
                load, route, properties, condition, given.command == "polar", self.block_size
            )
            count += refinement_flops(load) * options.refine
            return f"{count + extra_flops:.1e} in {plural(len(steps), 'step')} at κ = {condition:.0e}"

        structure = structure_of(route, properties, load.dtype.kind if load.blocks else None)
        conditions = [options.bounds[1] / options.bounds[0]] if options.bounds else _CONDITIONS
        if Properties.FULL_RANK not in properties:
            conditions = [math.inf]
        return (
            ("route", f"{structure}; steps: {', then '.join(route.steps) or 'none'}"),
            self.memory_row(route_copies(load, route) + extra_copies),
            ("flops", "; ".join(map(flops, conditions))),
        )

    def disk_rows(self, result_bytes: int, checkpoint: int) -> Section:
        both = f"{format_bytes(2 * checkpoint)} for --checkpoint, while one replaces another"
        return ("method", self.job.arguments.method), (
            "disk",
            f"{format_bytes(result_bytes)} for --out; {both}",
        )

    def show(self, rows: Section, cases: Iterable[tuple[str, Section]]) -> None:
        """Cases with the same prediction are printed together."""
        load, console = self.load, self.job.console
        conditions: dict[Section, list[str]] = {}
        for condition, section in cases:
            conditions.setdefault(section, []).append(condition)
        size = f"blocks of order {load.shape[0]}" if load.blocks else format_shape(load.shape)
        console.quiet = False
        console.say("Dry run: a model's prediction. No matrix was read, and nothing was written.")
        console.table(
            [("input", f"{size}, {load.dtype}"), ("grid", layout(self.grid_shape, self.block_size)), *rows]
        )
        for section, alike in conditions.items():
            console.say("If " + ",\nor if ".join(alike) + ":")
            console.table(section)


def print_plan(
    job: Job, load: Workload, cases: list[Case], result_bytes: int, extra_copies: float = 0
) -> None:
    """For `polar` and `sign`."""
    plan, routes = _Plan(job, load), possible_routes(job.arguments.method, cases)
    sections = [(case.condition, plan.iteration_rows(case.properties, extra_copies)) for case in cases]
    plan.show(plan.disk_rows(result_bytes, checkpoint_bytes(load, routes)), sections)
    if not cases:
        job.console.say("No route: the sign function needs a square matrix.")


def _excitation_rows(plan: _Plan, case: Case, solver: str, request: Request, count: int) -> Section:
    load = plan.load
    flops = excitation_flops(
        load, plan.ranks, solver, request, count if solver in ITERATIVE else request.count_of(load.shape[0])
    )
    if solver == "sign":
        return ("solver", solver), *plan.iteration_rows(case.properties, extra_flops=flops)
    route = f"{block_structure(load.dtype.kind)}; steps: none"
    return (
        ("solver", solver),
        ("route", route),
        plan.memory_row(excitation_copies(load, request)),
        ("flops", f"{flops:.1e}"),
    )


def print_excitation_plan(job: Job, load: Workload, request: Request, result_bytes: int) -> None:
    plan, (case,) = _Plan(job, load), cases_of(load, "bse", None)
    n = load.shape[0]
    is_complex = load.dtype.kind == "c"
    ratio = widest_ratio(float(np.finfo(load.dtype).eps))
    abandoned_if = {
        "lobpcg": "LOBPCG does not converge",
        "cholesky": "that fails" if is_complex else f"an energy is below ‖H‖₂ / {ratio:.0f}",
    }
    count, condition = request.count_of(n), case.condition
    if request.below is not None:
        count = max(1, int(_SHARE_BELOW * n))
        condition += f", with {plural(count, 'excitation')} below the energy"
    solvers = request.solvers(n, count, load.dtype, request.eigensolver)
    conditions = condition, *(abandoned_if[solver] for solver in solvers[:-1])
    sections = [
        (c, _excitation_rows(plan, case, s, request, count)) for c, s in zip(conditions, solvers, strict=True)
    ]
    # A dry run loads no library, since it may plan for another machine.
    open_choice = request.eigensolver == "auto" and request.lapack_cutoff is None
    libraries = libraries_to_try(
        n, plan.ranks, cutoff_within(n, load.dtype, plan.ranks, plan.ranks), is_complex
    )
    if open_choice and libraries and request.solvers(n, count, load.dtype, "elpa") != solvers:
        rows = _excitation_rows(plan, case, "cholesky", replace(request, eigensolver="elpa"), count)
        sections.append(("ELPA can be loaded, in place of the solver sign", rows))
    plan.show(plan.disk_rows(result_bytes, load.matrix_bytes), sections)


def print_spectrum_plan(job: Job, load: Workload) -> None:
    plan, (case,) = _Plan(job, load), cases_of(load, "bse", None)
    flops = f"{spectrum_flops(load, job.arguments.tamm_dancoff):.1e} at the default broadening"
    plan.show(
        (), [(case.condition, (("solver", "Lanczos"), plan.memory_row(COPIES["spectrum"]), ("flops", flops)))]
    )
