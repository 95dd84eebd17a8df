"""Tasks, and joining the short ones into groups, since scheduling a task can cost more than running it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise

# The kind of a task, the number of its panel, and its place in the graph's program order.
Key = tuple[str, int, int]

# An urgent task up to this size runs among the transfers, where it need not wait for the worker's task.
_INLINE_FLOPS = 3e8
# Right after a product, whose operands have displaced the interpreter from the caches, scheduling a group
# takes about 0.4 ms. That is 2% of the time of a group of this size in single precision.
_GROUP_FLOPS = 2e9


@dataclass(slots=True)
class Task:
    """One piece of work in a task graph. Its place is its number in the graph's program order.

    `after` holds the places of the tasks that must finish first. It is filled in only if it is needed.
    """

    operation: str
    key: Key
    work: Callable[[], object] | None
    after: list[int]
    communicates: bool
    urgent: bool
    flops: float


@dataclass(slots=True)
class Group:
    """Tasks that one thread runs in a row, named by their `places`.

    `after` holds the numbers of the groups that must finish first. A group that `communicates` runs on the
    calling thread.
    """

    places: list[int]
    after: set[int]
    communicates: bool
    urgent: bool
    flops: float = 0.0


def ungrouped(tasks: list[Task]) -> list[Group]:
    """A group of its own for each task."""
    return [
        Group([place], set(task.after), task.communicates, task.urgent) for place, task in enumerate(tasks)
    ]


def _panel_numbers(tasks: list[Task]) -> list[int]:
    """Each task's panel, counted through all operations of the graph."""
    labels = [(task.operation, task.key[1]) for task in tasks]
    number = 0
    numbers = [number]
    for previous_label, label in pairwise(labels):
        if label != previous_label:
            number += 1
        numbers.append(number)
    return numbers


def _deadlines(tasks: list[Task], panels: list[int]) -> list[int]:
    """For each task, the first panel with a transfer that depends on it."""
    never = len(tasks)
    deadlines = [panel if task.communicates else never for task, panel in zip(tasks, panels, strict=True)]
    for place in reversed(range(len(tasks))):
        for earlier in tasks[place].after:
            deadlines[earlier] = min(deadlines[earlier], deadlines[place])
    return deadlines


def grouped(tasks: list[Task]) -> list[Group]:
    """Join tasks into groups, for a rank with one worker.

    A group has tasks of one panel, which are needed at the same time. A task joins a group only if it depends
    on no later group. So the groups are in a valid order, and their transfers are in that of the program.
    """
    panels = _panel_numbers(tasks)
    deadlines = _deadlines(tasks, panels)
    groups: list[Group] = []
    group_of_task: list[int] = []
    latest_of_kind: dict[Hashable, int] = {}
    # The number of the latest group on the calling thread, once there is one.
    last_inline: set[int] = set()

    for place, (task, panel, deadline) in enumerate(zip(tasks, panels, deadlines, strict=True)):
        after = {group_of_task[earlier] for earlier in task.after}

        # Transfers run inline, which means on the calling thread. So does a short urgent task, if a transfer
        # of its own panel needs it, or if it needs only the last inline group.
        is_short = task.urgent and task.flops <= _INLINE_FLOPS
        inline = task.communicates or (is_short and (deadline == panel or after == last_inline))
        kind = (panel,) if inline else (panel, task.urgent, deadline)

        # The task joins the latest group of its kind, unless that comes too early or is full.
        number = latest_of_kind.get(kind, -1)
        can_join = number >= max(after, default=0)
        if can_join and not inline:
            can_join = groups[number].flops + task.flops <= _GROUP_FLOPS
        if not can_join:
            number = len(groups)
            latest_of_kind[kind] = number
            groups.append(Group([], set(), communicates=inline, urgent=task.urgent))

        if inline:
            after = after | last_inline
            last_inline = {number}
        group = groups[number]
        group.places.append(place)
        group.after |= after - {number}
        group.flops += task.flops
        group_of_task.append(number)
    return groups
