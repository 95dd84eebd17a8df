"""The plan that --dry-run prints."""

import math
from dataclasses import dataclass

from distpolar.cli.console import format_bytes, plural
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job, layout
from distpolar.cli.run.memory_check import block_size_of
from distpolar.errors import InputError
from distpolar.io.source import format_shape
from distpolar.iteration.routes import Properties, Route, first_route, structure_of
from distpolar.planning.flops import excitation_flops, predict_solve
from distpolar.planning.memory import BASE_BYTES, checkpoint_bytes, largest_local_bytes, route_copies
from distpolar.planning.workload import Case, Workload, possible_routes
from distpolar.runtime import memory
from distpolar.runtime.grid import default_shape

# Without --bounds, the steps are counted for these condition numbers.
_CONDITIONS = (1e2, 1e15)


@dataclass(frozen=True)
class _Plan:
    job: Job
    load: Workload
    grid_shape: tuple[int, int]
    extra_copies: float
    node_bytes: float

    def _memory(self, route: Route) -> str:
        load, shape = self.load, self.grid_shape
        copies = route_copies(load, route) + self.extra_copies
        per_rank = BASE_BYTES + copies * largest_local_bytes(
            load, shape, block_size_of(self.job, load, shape)
        )
        total = math.prod(shape) * BASE_BYTES + copies * load.matrix_bytes
        nodes = plural(max(1, math.ceil(total / self.node_bytes)), "node")
        return f"{format_bytes(per_rank)} per rank, {format_bytes(total)} in all: {nodes} like this one"

    def _flops(self, route: Route, properties: Properties, condition: float) -> str:
        given = self.job.arguments
        with_s, block_size = given.command == "polar", block_size_of(self.job, self.load, self.grid_shape)
        steps, flops = predict_solve(self.load, route, properties, condition, with_s, block_size)
        if given.command == "bse":
            ranks = math.prod(self.grid_shape)
            flops += excitation_flops(self.load, ranks, given.count, given.lapack_cutoff, given.tamm_dancoff)
        return f"{flops:.1e} in {plural(len(steps), 'step')} at κ = {condition:.0e}"

    def rows(self, properties: Properties) -> tuple[tuple[str, str], ...]:
        options = options_of(self.job.arguments)
        try:
            route = first_route(options.method, properties)
        except InputError as refusal:
            return (("route", f"none: {refusal}"),)
        structure = structure_of(route, properties, self.load.dtype.kind if self.load.blocks else None)
        conditions = [options.bounds[1] / options.bounds[0]] if options.bounds else _CONDITIONS
        if Properties.FULL_RANK not in properties:
            conditions = [math.inf]
        return (
            ("route", f"{structure}; steps: {', then '.join(route.steps) or 'none'}"),
            ("memory", self._memory(route)),
            ("flops", "; ".join(self._flops(route, properties, condition) for condition in conditions)),
        )


def print_plan(
    job: Job, load: Workload, cases: list[Case], result_bytes: int, extra_copies: float = 0
) -> None:
    """Cases with the same prediction are printed together."""
    given, console, budget = job.arguments, job.console, memory.memory_budget(job.team)
    shape = given.grid or default_shape(given.ranks or job.grid.size)
    if given.ranks and math.prod(shape) != given.ranks:
        raise InputError(f"a {shape[0]}x{shape[1]} grid needs {math.prod(shape)} ranks, not {given.ranks}")
    plan = _Plan(job, load, shape, extra_copies, budget.bytes_per_rank * budget.ranks_on_node)
    conditions: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for case in cases:
        conditions.setdefault(plan.rows(case.properties), []).append(case.condition)
    size = f"blocks of order {load.shape[0]}" if load.blocks else format_shape(load.shape)
    checkpoints = format_bytes(2 * checkpoint_bytes(load, possible_routes(given.method, cases)))
    disk = (
        f"{format_bytes(result_bytes)} for --out; {checkpoints} for --checkpoint, while one replaces another"
    )

    console.quiet = False
    console.say("Dry run: a model's prediction. No matrix was read, and nothing was written.")
    console.table(
        [
            ("input", f"{size}, {load.dtype}"),
            ("grid", layout(shape, block_size_of(job, load, shape))),
            ("method", given.method),
            ("disk", disk),
        ]
    )
    for rows, alike in conditions.items():
        console.say("If " + ",\nor if ".join(alike) + ":")
        console.table(rows)
    if not cases:
        console.say("No route: the sign function needs a square matrix.")
