"""Whether a workload fits the memory."""

import math
from dataclasses import dataclass

from distpolar.cli.console import format_bytes, plural
from distpolar.cli.job import Job
from distpolar.errors import InputError
from distpolar.matrix.axis import default_block_size
from distpolar.planning.memory import BASE_BYTES, largest_local_bytes
from distpolar.planning.workload import Workload
from distpolar.runtime import memory


def block_size_of(job: Job, load: Workload, grid_shape: tuple[int, int]) -> int:
    return job.arguments.block_size or default_block_size(min(load.shape), grid_shape, load.dtype)


def _nodes_required(total: float, budget: memory.MemoryBudget) -> str:
    """Advice on how many nodes hold `total` bytes, if each is like the one with the least memory per rank."""
    usable = budget.ranks_on_node * (budget.bytes_per_rank - BASE_BYTES)
    if usable <= 0:
        return (
            f"fewer ranks on each node, since each takes up to {format_bytes(BASE_BYTES)} before any matrix"
        )
    nodes = max(1, math.ceil(total / usable))
    return f"{plural(nodes, 'node')} like this one, with {plural(budget.ranks_on_node, 'rank')} each"


@dataclass(frozen=True)
class MemoryCheck:
    """Creating one with `of` is collective, and must come before the matrices are read.

    The methods take a number of copies of the whole matrix, as in `planning.memory`.
    """

    job: Job
    load: Workload
    budget: memory.MemoryBudget

    @classmethod
    def of(cls, job: Job, load: Workload) -> "MemoryCheck":
        return cls(job, load, memory.memory_budget(job.team))

    def _matrix_bytes_per_rank(self, copies: float) -> float:
        shape = self.job.grid.shape
        return copies * largest_local_bytes(self.load, shape, block_size_of(self.job, self.load, shape))

    def fits(self, copies: float) -> bool:
        # The part of BASE_BYTES that is not resident yet is for buffers, which are small for a small matrix.
        matrices = self._matrix_bytes_per_rank(copies)
        needed = matrices + min(BASE_BYTES, self.budget.held_bytes + matrices)
        return self.job.arguments.no_memory_check or needed <= self.budget.bytes_per_rank

    def require(self, copies: float, reason: str = "", alternative: str = "") -> None:
        if self.fits(copies):
            return
        total, budget = copies * self.load.matrix_bytes, self.budget
        if BASE_BYTES + total / self.job.grid.size <= budget.bytes_per_rank:
            advice = "A smaller --block-size or a squarer --grid would spread it more evenly"
        else:
            advice = f"It would take {_nodes_required(total, budget)}"
        needed = format_bytes(BASE_BYTES + self._matrix_bytes_per_rank(copies))
        raise InputError(
            f"not enough memory: {reason}each rank needs about {needed}, but has "
            f"{format_bytes(budget.bytes_per_rank)}. {advice}. {alternative}--no-memory-check tries anyway"
        )


def require_memory(job: Job, load: Workload, copies: float) -> None:
    MemoryCheck.of(job, load).require(copies)
