"""Tasks, and joining the short ones into groups, since scheduling a task can cost more than running it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import accumulate, pairwise

# The kind of a task, the number of its panel, and its place in the graph's program order.
Key = tuple[str, int, int]

# An urgent task up to this size runs among the transfers, where it need not wait for the worker's task.
_INLINE_FLOPS = 1e8
# Scheduling takes about 2% of the time of a group of this size.
_GROUP_FLOPS = 5e8


@dataclass(slots=True)
class Task:
    """`after` holds the places of the tasks that must finish first. It is filled in only if it is needed."""

    operation: str
    key: Key
    work: Callable[[], object] | None
    after: list[int]
    communicates: bool
    urgent: bool
    flops: float


@dataclass(slots=True)
class Group:
    """The `places` of tasks that one thread runs in a row, and the numbers of the groups that come first."""

    places: list[int]
    after: set[int]
    communicates: bool
    urgent: bool
    flops: float = 0.0


def ungrouped(tasks: list[Task]) -> list[Group]:
    return [Group([k], set(task.after), task.communicates, task.urgent) for k, task in enumerate(tasks)]


def _panel_numbers(tasks: list[Task]) -> list[int]:
    """Each task's panel, counted through all operations of the graph."""
    labels = [(task.operation, task.key[1]) for task in tasks]
    return list(accumulate((this != last for last, this in pairwise(labels)), initial=0))


def _deadlines(tasks: list[Task], panels: list[int]) -> list[int]:
    """For each task, the first panel with a transfer that depends on it."""
    deadlines = [
        panel if task.communicates else len(tasks) for task, panel in zip(tasks, panels, strict=True)
    ]
    for place in reversed(range(len(tasks))):
        for earlier in tasks[place].after:
            deadlines[earlier] = min(deadlines[earlier], deadlines[place])
    return deadlines


def grouped(tasks: list[Task]) -> list[Group]:
    """Groups for a rank with one worker. A group has tasks of one panel, which are needed at the same time.

    A task joins a group only if it depends on no later group. So the groups are in a valid order, and their
    transfers are in that of the program.
    """
    panels, groups, homes = _panel_numbers(tasks), list[Group](), list[int]()
    deadlines, last_on_calling_thread = _deadlines(tasks, panels), set[int]()
    latest: dict[Hashable, int] = {}
    for place, (task, panel, deadline) in enumerate(zip(tasks, panels, deadlines, strict=True)):
        after = {homes[earlier] for earlier in task.after}
        is_short = task.urgent and task.flops <= _INLINE_FLOPS
        inline = task.communicates or (is_short and (deadline == panel or after == last_on_calling_thread))
        kind = (panel,) if inline else (panel, task.urgent, deadline)
        home = latest.get(kind, -1)
        if home < max(after, default=0) or (not inline and groups[home].flops + task.flops > _GROUP_FLOPS):
            home = latest[kind] = len(groups)
            groups.append(Group([], set(), inline, task.urgent))
        if inline:
            after, last_on_calling_thread = after | last_on_calling_thread, {home}
        groups[home].places.append(place)
        groups[home].after |= after - {home}
        groups[home].flops += task.flops
        homes.append(home)
    return groups
