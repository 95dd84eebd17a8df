"""Whether a workload fits the memory, and the plan that --dry-run prints."""

import math
from dataclasses import dataclass

import numpy as np

from distpolar.cli import loading
from distpolar.cli.console import amount, counted
from distpolar.cli.flags import options_of
from distpolar.cli.job import Job, layout
from distpolar.cli.needs import BASE_BYTES, CONDITIONS, Workload, predicted_flops, routes_of
from distpolar.errors import InputError
from distpolar.io.inputs import Input
from distpolar.io.source import spelled
from distpolar.matrix.axis import default_block_size
from distpolar.runtime import memory
from distpolar.runtime.grid import default_shape


def workload(job: Job, found: Input | None, routes: tuple[str, ...] = ()) -> Workload:
    """That of the input, or else of --size. The routes default to those of --method."""
    given = job.arguments
    if found is None:
        shape, dtype, blocks = given.size, np.dtype(given.dtype or "float64"), given.blocks
        if blocks and shape[0] != shape[1]:
            raise InputError(f"blocks are square, not {spelled(shape)}")
    else:
        shape, dtype, blocks = loading.sources(found)[0].shape, loading.dtype_of(found), bool(found.blocks)
    return Workload(shape, dtype, blocks, routes or routes_of(given.method, shape, blocks))


def _block_size(job: Job, load: Workload, grid_shape: tuple[int, int]) -> int:
    return job.arguments.block_size or default_block_size(min(load.shape), grid_shape, load.dtype)


def _nodes_that_do(total: float, room: memory.Room) -> str:
    """For nodes like the tightest one here, with as many ranks each."""
    usable = room.ranks_on_node * (room.bytes_per_rank - BASE_BYTES)
    if usable <= 0:
        return f"fewer ranks on each node, since each takes up to {amount(BASE_BYTES)} before any matrix"
    nodes = max(1, math.ceil(total / usable))
    return f"{counted(nodes, 'node')} like this one, with {counted(room.ranks_on_node, 'rank')} each"


@dataclass(frozen=True)
class MemoryCheck:
    """Creating one with `of` is collective, and must come before the matrices are read."""

    job: Job
    load: Workload
    room: memory.Room

    @classmethod
    def of(cls, job: Job, load: Workload) -> "MemoryCheck":
        return cls(job, load, memory.room(job.team))

    def _shares(self, route: str) -> float:
        shape = self.job.grid.shape
        return self.load.bytes_per_rank(route, shape, _block_size(self.job, self.load, shape))

    def fits(self, route: str) -> bool:
        # What the process does not hold yet of the base is buffers, which are small for a small matrix.
        shares = self._shares(route)
        needed = shares + min(BASE_BYTES, self.room.held_bytes + shares)
        return self.job.arguments.no_memory_check or needed <= self.room.bytes_per_rank

    def require(self, route: str, reason: str = "") -> None:
        if self.fits(route):
            return
        total, room = self.load.total_bytes(route), self.room
        if BASE_BYTES + total / self.job.grid.size <= room.bytes_per_rank:
            advice = "A smaller --block-size or a squarer --grid would spread it more evenly"
        else:
            advice = f"It would take {_nodes_that_do(total, room)}"
        first = self.load.routes[0]
        if not reason and first != route and self.fits(first):
            advice += ". If ΣA is definite, --method cholesky fits here"
        raise InputError(
            f"not enough memory: {reason}each rank needs about {amount(BASE_BYTES + self._shares(route))}, "
            f"but has {amount(room.bytes_per_rank)}. {advice}. --no-memory-check tries anyway"
        )


def require_memory(job: Job, load: Workload) -> None:
    """Refuse a workload unless even its last route fits."""
    MemoryCheck.of(job, load).require(load.routes[-1])


def print_plan(job: Job, load: Workload, result_bytes: int, *, with_s: bool = False) -> None:
    given, options, room = job.arguments, options_of(job.arguments), memory.room(job.team)
    shape = given.grid or default_shape(given.ranks or job.grid.size)
    if given.ranks and math.prod(shape) != given.ranks:
        raise InputError(f"a {shape[0]}x{shape[1]} grid needs {math.prod(shape)} ranks, not {given.ranks}")
    block_size = _block_size(job, load, shape)
    size = f"blocks of order {load.shape[0]}" if load.blocks else spelled(load.shape)
    rows = [
        ("input", f"{size}, {load.dtype}"),
        ("grid", layout(shape, block_size)),
        ("method", options.method),
    ]
    conditions = [options.bounds[1] / options.bounds[0]] if options.bounds else CONDITIONS
    for route, case in zip(
        load.routes, [" if definite", " otherwise"] if load.routes[1:] else [""], strict=True
    ):
        per_rank = BASE_BYTES + load.bytes_per_rank(route, shape, block_size)
        total = math.prod(shape) * BASE_BYTES + load.total_bytes(route)
        nodes = counted(max(1, math.ceil(total / (room.bytes_per_rank * room.ranks_on_node))), "node")
        rows.append(
            (f"memory{case}", f"{amount(per_rank)} per rank, {amount(total)} in all: {nodes} like this one")
        )
        work = [(*predicted_flops(load, route, options, with_s, kappa), kappa) for kappa in conditions]
        flops = (
            f"{count:.1e} in {counted(steps, 'step')} at κ = {kappa:.0e}" for steps, count, kappa in work
        )
        rows.append((f"flops{case}", "; ".join(flops)))
    checkpoints = f"{amount(2 * load.checkpoint_bytes)} for --checkpoint, while one replaces another"
    rows.append(("disk", f"{amount(result_bytes)} for --out; {checkpoints}"))
    job.console.quiet = False
    job.console.say("Dry run: a model's prediction. No matrix was read, and nothing was written.")
    job.console.table(rows)
