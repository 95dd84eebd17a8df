"""Building the task graph that one rank runs for one or more operations."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpolar.kernels.arrays import Order
from distpolar.runtime.fusion import Task
from distpolar.runtime.regions import Dependencies, Region, Storage, Value, any_overlap
from distpolar.runtime.scheduling import Program, current_schedule, needs_edges
from distpolar.runtime.team import Team
from distpolar.runtime.transfers import Transfer, wait_for_all

# A product takes about as long for this many flops as a pass over memory for one entry.
FLOPS_PER_ENTRY = 40

# One buffer in a piece of memory that several use in turn: its storage, shape, dtype and memory order.
_Buffer = tuple[Storage, tuple[int, int], np.dtype[Any], Order]


class _Post(NamedTuple):
    """A function that `start`s some transfers, with the regions that these read and write."""

    kind: str
    start: Callable[[], Sequence[Transfer]]
    reads: Sequence[Region]
    writes: Sequence[Region]


def _complete(posts: Sequence[_Post]) -> None:
    """Start all transfers of these posts, and wait for them."""
    transfers: list[Transfer] = []
    for post in posts:
        transfers += post.start()
    wait_for_all(transfers)


def _run_if(condition: Value[bool], work: Callable[[], object]) -> None:
    if condition.value:
        work()


class TaskGraph:
    """The tasks of one rank, while they are being added.

    Tasks are added in the order of the serial algorithm, and name the regions that they read and write.
    All ranks of a team must add its transfers in the same order. `operation` and `panel` label the tasks
    that are added next, for the trace.
    """

    def __init__(self, operation: str) -> None:
        self.operation = operation
        self.panel = 0
        self.look_ahead = current_schedule().look_ahead
        # While this is set, each new task reads it, and does its work only if its value is true.
        self.condition: Value[bool] | None = None
        # Within `together`, the posts that have been added so far.
        self._posts: list[_Post] | None = None
        self._clear()

    def _clear(self) -> None:
        self._tasks: list[Task] = []
        # For each task, the regions that it reads and those that it writes.
        self._accesses: list[tuple[Sequence[Region], Sequence[Region]]] = []
        self._buffers_of_role: Counter[str] = Counter()
        # The buffers that share each piece of memory. A piece is named by its role and its number.
        self._buffers_in_piece: dict[tuple[str, int], list[_Buffer]] = {}

    def _add(
        self,
        kind: str,
        work: Callable[[], object],
        reads: Sequence[Region],
        writes: Sequence[Region],
        *,
        communicates: bool,
        urgent: bool,
        flops: float,
    ) -> None:
        self._require_independent_of_posts(reads, writes)
        if self.condition is not None:
            reads = [*reads, self.condition]
            work = partial(_run_if, self.condition, work)
        for region in (*reads, *writes):
            if region.storage.is_replaced and region.size:
                raise ValueError("a task uses a buffer whose memory a later buffer has taken")
        self._accesses.append((reads, writes))
        key = (kind, self.panel, len(self._tasks))
        self._tasks.append(Task(self.operation, key, work, [], communicates, urgent, flops))

    def task(
        self,
        kind: str,
        work: Callable[[], object],
        reads: Sequence[Region] = (),
        writes: Sequence[Region] = (),
        *,
        urgent: bool = False,
        flops: float | None = None,
    ) -> None:
        """Add a task that computes and does not communicate. It is left out if it writes nothing.

        An `urgent` task is on the way to the next panel, and goes before others that are ready. `flops`
        estimates its cost, and defaults to that of one pass over what it writes.
        """
        entries = sum(region.size for region in writes)
        if not entries:
            return
        if flops is None:
            flops = FLOPS_PER_ENTRY * entries
        urgent = urgent and self.look_ahead > 0
        self._add(kind, work, reads, writes, communicates=False, urgent=urgent, flops=flops)

    def transfer(
        self,
        team: Team,
        kind: str,
        work: Callable[[], object],
        reads: Sequence[Region] = (),
        writes: Sequence[Region] = (),
        *,
        urgent: bool = True,
        flops: float | None = None,
    ) -> None:
        """Add a task that communicates over `team`, and may wait for other ranks.

        It follows the previous transfer, since MPI needs collectives in one order on all ranks. In a team of
        one rank nothing is sent, so it becomes a computing task.
        """
        if team.size == 1:
            self.task(kind, work, reads, writes, urgent=urgent, flops=flops)
            return
        self._add(kind, work, reads, writes, communicates=True, urgent=True, flops=flops or 0)

    def post(
        self,
        team: Team,
        kind: str,
        start: Callable[[], Sequence[Transfer]],
        reads: Sequence[Region] = (),
        writes: Sequence[Region] = (),
    ) -> None:
        """Add a `transfer` whose function only starts its messages. It can go `together` with others."""
        post = _Post(kind, start, reads, writes)
        if self._posts is None or team.size == 1:
            self.transfer(team, kind, partial(_complete, [post]), reads, writes)
            return
        self._require_independent_of_posts(reads, writes)
        self._posts.append(post)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Join the posts that are added within the context into one task, so that they travel at once.

        That task follows all others that are added within the context, so none of them may depend on a post.
        """
        if self._posts is not None:
            yield
            return
        posts: list[_Post] = []
        self._posts = posts
        try:
            yield
        finally:
            self._posts = None
        if not posts:
            return
        kind = " and ".join(sorted({post.kind for post in posts}))
        reads = [region for post in posts for region in post.reads]
        writes = [region for post in posts for region in post.writes]
        self._add(kind, partial(_complete, posts), reads, writes, communicates=True, urgent=True, flops=0)

    def _require_independent_of_posts(self, reads: Sequence[Region], writes: Sequence[Region]) -> None:
        """Raise if a task with these accesses would have to follow a post that `together` holds back."""
        for post in self._posts or ():
            if any_overlap(post.writes, [*reads, *writes]) or any_overlap(post.reads, writes):
                raise ValueError("a task depends on a transfer that goes together with it")

    def buffer(
        self, role: str, shape: tuple[int, int], dtype: np.dtype[Any], order: Order = "F", *, alive: int = 1
    ) -> Region:
        """A contiguous array with undefined entries, for one panel.

        Each role cycles through `look_ahead` + 1 pieces of memory. Writing a buffer follows all uses of the
        one that had its memory before, and this bounds the number of panels in flight. `alive` is the number
        of consecutive buffers that the algorithm needs at once, even without look-ahead.
        """
        pieces = max(self.look_ahead + 1, alive)
        piece = self._buffers_of_role[role] % pieces
        self._buffers_of_role[role] += 1
        buffers = self._buffers_in_piece.setdefault((role, piece), [])
        previous_storage = buffers[-1][0] if buffers else None

        # Until the memory is allocated, an empty array holds the dtype. A buffer is a single tile.
        placeholder = np.empty((0, 0), dtype)
        rows, columns = shape
        storage = Storage(placeholder, max(rows, columns, 1), previous_storage)
        buffers.append((storage, shape, dtype, order))
        return Region(storage, (0, rows, 0, columns))

    def _allocate_buffers(self) -> None:
        """Allocate each piece of memory for its largest buffer, and make its buffers views of it."""
        for buffers in self._buffers_in_piece.values():
            sizes = [math.prod(shape) * dtype.itemsize for _, shape, dtype, _ in buffers]
            memory = np.empty(max(sizes), np.uint8)
            for size, (storage, shape, dtype, order) in zip(sizes, buffers, strict=True):
                storage.array = memory[:size].view(dtype).reshape(shape, order=order)

    def _derive_edges(self) -> None:
        """Fill in each task's `after`, from the regions that it uses and from the order of the transfers."""
        dependencies = Dependencies()
        last_transfer: int | None = None
        for place, task in enumerate(self._tasks):
            reads, writes = self._accesses[place]
            after = dependencies.add(place, reads, writes)
            if task.communicates:
                if last_transfer is not None:
                    after.add(last_transfer)
                last_transfer = place
            task.after = sorted(after)

    def program(self, *, repeats: bool = False) -> Program:
        """Make a program of the tasks added so far. The graph is then empty, and can take more."""
        self._allocate_buffers()
        tasks = self._tasks
        if needs_edges(tasks):
            self._derive_edges()
        self._clear()
        return Program(tasks, repeats)

    def run(self) -> None:
        """Run the tasks added so far."""
        self.program().run()


@contextmanager
def operation(name: str, graph: TaskGraph | None = None) -> Iterator[TaskGraph]:
    """The graph to add an operation's tasks to: the caller's, or else a new one that runs on leaving."""
    runs_on_leaving = graph is None
    if graph is None:
        graph = TaskGraph(name)
    outer_name = graph.operation
    graph.operation = name
    graph.panel = 0
    yield graph
    graph.operation = outer_name
    if runs_on_leaving:
        graph.run()
