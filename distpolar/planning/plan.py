"""The plan of a job. --dry-run prints it, the memory check tests it, and the solvers follow it."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from distpolar.errors import InputError
from distpolar.iteration.variants import Variant
from distpolar.matrix.axis import default_block_size
from distpolar.planning.flops import Prediction
from distpolar.planning.memory import BASE_BYTES, buffer_bytes, largest_local_bytes, widening
from distpolar.planning.workload import Workload
from distpolar.runtime import memory, ulimits
from distpolar.runtime.cores import room_for_threads
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team
from distpolar.runtime.timeline import current_timeline
from distpolar.wording import format_bytes, plural


@dataclass(frozen=True)
class Resources:
    """Where a job runs. Without a `team` no library is loaded. Only a `checked` job is refused for its size.

    `lapack_cores` counts the ranks whose cores one rank can use while the others wait. A job that
    `is_simulated` is recorded on fewer cores than it has ranks.
    """

    grid_shape: tuple[int, int]
    block_size: int | None
    budget: memory.MemoryBudget
    lapack_cores: int
    checked: bool
    team: Team | None = field(compare=False)
    is_simulated: bool = False

    @classmethod
    def of(
        cls, grid: Grid, block_size: int | None = None, *, checked: bool = False, recorded: bool = False
    ) -> "Resources":
        """Return the resources that the grid has now. Collective.

        A run that is `recorded` for a simulation gives each rank one core.
        """
        team = grid.everyone
        budget = memory.memory_budget(team)
        is_simulated = team.oversubscribed and (recorded or current_timeline() is not None)
        with grid.threads():
            usable_ranks = min(budget.ranks_on_node, room_for_threads())
        lapack_cores = 1 if is_simulated else int(min(team.allgather(usable_ranks)))
        return cls(grid.shape, block_size, budget, lapack_cores, checked, team, is_simulated)

    @property
    def ranks(self) -> int:
        return math.prod(self.grid_shape)

    def after_loading_libraries(self) -> "Resources":
        """Return the resources without what libraries have taken from a `ulimit` meanwhile. Collective."""
        if self.team is None or not self.team.any(ulimits.is_limited()):
            return self
        return replace(self, budget=memory.memory_budget(self.team))

    def for_another_job(self, grid_shape: tuple[int, int]) -> "Resources":
        """Return the resources of a job on nodes like this one, with a rank for each core and no `ulimit`."""
        ranks_on_node = min(math.prod(grid_shape), os.cpu_count() or 1)
        free_on_node = (self.budget.free_bytes + self.budget.withheld_bytes) * self.budget.ranks_on_node
        budget = memory.MemoryBudget(free_on_node / ranks_on_node, self.budget.held_bytes, ranks_on_node)
        return Resources(grid_shape, self.block_size, budget, ranks_on_node, self.checked, team=None)

    def block_size_for(self, workload: Workload) -> int:
        """Return the block size that was asked for, or else the default."""
        return self.block_size or default_block_size(min(workload.shape), self.grid_shape, workload.dtype)


class Case(NamedTuple):
    """One course that a job may take. `condition` completes the sentence "If …".

    `copies` of its local array are what a rank needs, and `most_copies` what it takes if they are free. The
    job starts only if each case that `is_required` fits. The others are tested when they arise.

    `solver` and `structure` are as the report would give them, and `variant` is that of any iteration. If the
    method does not apply in this case, `refusal` says why.
    """

    condition: str
    copies: float
    most_copies: float = 0
    is_required: bool = True
    solver: str | None = None
    structure: str | None = None
    variant: Variant | None = None
    refusal: str | None = None
    flops: tuple[Prediction, ...] = ()


def case_in_double(workload: Workload, held_copies: float, copies_in_double: float) -> Case | None:
    """Return the course of a solve that is repeated in double precision, or None for an input in double.

    The `held_copies` of the input stay in memory beside the copies in double precision.
    """
    factor = widening(workload)
    if factor == 1:
        return None
    return Case(
        "single precision does not suffice", held_copies + factor * copies_in_double, is_required=False
    )


@dataclass(frozen=True)
class Plan:
    """The courses that a job may take on its resources, and the bytes that it will write.

    `in_double` is that one of the cases which converts an input in single precision to double.
    """

    workload: Workload
    resources: Resources
    cases: tuple[Case, ...]
    result_bytes: int = 0
    checkpoint_bytes: int = 0
    in_double: Case | None = None

    @property
    def block_size(self) -> int:
        return self.resources.block_size_for(self.workload)

    @property
    def required_copies(self) -> float:
        """The copies without which the job does not start."""
        return max((case.copies for case in self.cases if case.is_required), default=0)

    def _buffer_bytes(self) -> float:
        return buffer_bytes(self.workload, self.resources.grid_shape, self.block_size)

    def array_bytes(self, copies: float) -> float:
        """Return the bytes of so many copies and of the buffers, on the rank that holds the most."""
        local_bytes = largest_local_bytes(self.workload, self.resources.grid_shape, self.block_size)
        return copies * local_bytes + self._buffer_bytes()

    def has_room(self, copies: float) -> bool:
        """Tell whether so many copies fit the free memory."""
        return self.array_bytes(copies) <= self.resources.budget.free_bytes

    def has_room_for_double(self) -> bool:
        """Tell whether the input is in single precision, and its solve could be repeated in double."""
        return self.in_double is not None and self.has_room(self.in_double.copies)

    def fits(self, copies: float) -> bool:
        """Tell whether the memory check would let so many copies pass."""
        return not self.resources.checked or self.has_room(copies)

    def _bytes_of_a_rank(self) -> float:
        budget = self.resources.budget
        return budget.free_bytes + budget.held_bytes

    def needs(self, copies: float) -> str:
        """Describe the memory that so many copies take: on a rank, in all, and in nodes."""
        per_rank = format_bytes(BASE_BYTES + self.array_bytes(copies))
        overhead = BASE_BYTES + self._buffer_bytes()
        room_for_matrices = self._bytes_of_a_rank() - overhead
        if room_for_matrices <= 0:
            remedy = "a higher ulimit" if self.resources.budget.withheld_bytes else "fewer ranks on each node"
            return f"{per_rank} per rank, which takes {remedy}"

        matrices = copies * self.workload.matrix_bytes
        total = format_bytes(matrices + self.resources.ranks * overhead)
        ranks_on_node = self.resources.budget.ranks_on_node
        nodes = max(1, math.ceil(matrices / room_for_matrices / ranks_on_node))
        nodes_for_ranks = math.ceil(self.resources.ranks / ranks_on_node)
        text = (
            f"{per_rank} per rank, {total} in all: {plural(max(nodes, nodes_for_ranks), 'node')} like this "
            f"one, with {plural(ranks_on_node, 'rank')} each"
        )
        if nodes < nodes_for_ranks:
            text += f"; for the memory alone, {nodes} would do"
        return text

    def shortage(self, copies: float, advice: str = "") -> str | None:
        """Say what memory is lacking for so many copies, and what would help. Returns None if they fit."""
        if self.fits(copies):
            return None
        finer = replace(self.resources, block_size=max(1, self.block_size // 2))
        if replace(self, resources=finer).has_room(copies):
            advice = f"With a smaller --block-size, {finer.block_size}, it would fit. {advice}"
        available = format_bytes(self._bytes_of_a_rank())
        if self.resources.budget.withheld_bytes:
            available += f" under its {ulimits.tightest_limit()}, beside what the libraries reserve"
        return (
            f"the job needs about {self.needs(copies)}. A rank has {available}. "
            f"{advice}--no-memory-check tries anyway"
        )

    def require(self, copies: float | None = None, reason: str = "", advice: str = "") -> None:
        """Raise `InputError` unless so many copies fit; by default, those of the required cases."""
        shortage = self.shortage(copies or self.required_copies, advice)
        if shortage:
            raise InputError(f"not enough memory: {reason}{shortage}")
