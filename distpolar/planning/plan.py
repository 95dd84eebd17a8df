"""The plan of a job. --dry-run prints it, the memory check tests it, and the solvers follow it."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.iteration.variants import Variant
from distpolar.matrix.axis import default_block_size
from distpolar.planning.flops import Prediction
from distpolar.planning.memory import BASE_BYTES, buffer_bytes, largest_local_bytes
from distpolar.planning.workload import Workload
from distpolar.runtime import memory
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team
from distpolar.runtime.timeline import current_timeline
from distpolar.wording import format_bytes, plural


@dataclass(frozen=True)
class Resources:
    """Where a job runs. Without a `team` no library is loaded. Only a `checked` job is refused for its size.

    `lapack_cores` are those that one rank may use while the others wait.
    """

    grid_shape: tuple[int, int]
    block_size: int | None
    budget: memory.MemoryBudget
    lapack_cores: int
    checked: bool
    team: Team | None = field(compare=False)

    @classmethod
    def of(
        cls, grid: Grid, block_size: int | None = None, *, checked: bool = False, recorded: bool = False
    ) -> "Resources":
        """As they are now. A run that is `recorded` for a simulation gives each rank one core. Collective."""
        team, budget = grid.everyone, memory.memory_budget(grid.everyone)
        is_simulated = team.oversubscribed and (recorded or current_timeline())
        return cls(grid.shape, block_size, budget, 1 if is_simulated else budget.ranks_on_node, checked, team)

    @property
    def ranks(self) -> int:
        return math.prod(self.grid_shape)

    def for_another_job(self, grid_shape: tuple[int, int]) -> "Resources":
        """On nodes like this one, with a rank for each core."""
        (free, held, ranks), on_node = self.budget, min(math.prod(grid_shape), os.cpu_count() or 1)
        budget = memory.MemoryBudget(free * ranks / on_node, held, on_node)
        return replace(self, grid_shape=grid_shape, budget=budget, lapack_cores=on_node, team=None)

    def block_size_for(self, load: Workload) -> int:
        return self.block_size or default_block_size(min(load.shape), self.grid_shape, load.dtype)


class Case(NamedTuple):
    """One course that a job may take. `condition` completes the sentence "If …".

    `copies` of its local array are what a rank needs, and `most_copies` what it takes if they are free. The
    job starts only if each case that `is_required` fits. The others are tested when they arise.
    """

    condition: str
    copies: float
    most_copies: float = 0
    is_required: bool = True
    solver: str | None = None
    is_last_resort: bool = False
    is_in_double: bool = False
    structure: str | None = None
    variant: Variant | None = None
    refusal: str | None = None
    flops: tuple[Prediction, ...] = ()


@dataclass(frozen=True)
class Plan:
    load: Workload
    resources: Resources
    cases: tuple[Case, ...]
    result_bytes: int = 0
    checkpoint_bytes: int = 0

    @property
    def block_size(self) -> int:
        return self.resources.block_size_for(self.load)

    @property
    def required_copies(self) -> float:
        return max((case.copies for case in self.cases if case.is_required), default=0)

    def _buffer_bytes(self) -> float:
        return buffer_bytes(self.load, self.resources.grid_shape, self.block_size)

    def array_bytes(self, copies: float) -> float:
        """Of the matrices and buffers on the rank that holds the most."""
        local = largest_local_bytes(self.load, self.resources.grid_shape, self.block_size)
        return copies * local + self._buffer_bytes()

    def has_room(self, copies: float) -> bool:
        return self.array_bytes(copies) <= self.resources.budget.free_bytes

    def has_room_for_double(self) -> bool:
        """Whether a solve in single precision could be repeated in double."""
        return any(case.is_in_double and self.has_room(case.copies) for case in self.cases)

    def fits(self, copies: float) -> bool:
        return not self.resources.checked or self.has_room(copies)

    def needs(self, copies: float) -> str:
        (free, held, ranks_on_node), ranks = self.resources.budget, self.resources.ranks
        per_rank = format_bytes(BASE_BYTES + self.array_bytes(copies))
        matrices, beside = copies * self.load.matrix_bytes, BASE_BYTES + self._buffer_bytes()
        if (usable := free + held - beside) <= 0:
            return f"{per_rank} per rank, which takes fewer ranks on each node"
        nodes = plural(max(1, math.ceil(matrices / usable / ranks_on_node)), "node")
        total, each = format_bytes(matrices + ranks * beside), plural(ranks_on_node, "rank")
        return f"{per_rank} per rank, {total} in all: {nodes} like this one, with {each} each"

    def require(self, copies: float | None = None, reason: str = "", advice: str = "") -> None:
        """Raise `InputError` unless so many copies fit; by default, those of the required cases."""
        copies, (free, held, _) = copies or self.required_copies, self.resources.budget
        if self.fits(copies):
            return
        finer = replace(self.resources, block_size=max(1, self.block_size // 2))
        if replace(self, resources=finer).has_room(copies):
            advice = f"With a smaller --block-size, {finer.block_size}, it would fit. {advice}"
        raise InputError(
            f"not enough memory: {reason}the job needs about {self.needs(copies)}. A rank has "
            f"{format_bytes(free + held)}. {advice}--no-memory-check tries anyway"
        )
