"""The memory that is still available to a rank."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from distpolar.runtime.team import Team

_ROOT = Path("/")
# Where each version of cgroups keeps the limit, the usage, and the part of the usage that is file cache.
_CGROUP_FILES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _table(path: Path) -> dict[str, int]:
    return {words[0].rstrip(":"): int(words[1]) for words in map(str.split, path.read_text().splitlines())}


def _available_in_cgroups() -> Iterator[int]:
    """The bytes left under the limit of this process's cgroup and of each of its ancestors."""
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        mount, limit, usage, prefix = _CGROUP_FILES[controller]
        group = Path(name.lstrip("/"))
        for folder in (_ROOT / mount / path for path in (group, *group.parents)):
            with suppress(OSError, ValueError, KeyError):
                statistics = _table(folder / "memory.stat")
                cache = statistics[f"{prefix}active_file"] + statistics[f"{prefix}inactive_file"]
                yield int((folder / limit).read_text()) - int((folder / usage).read_text()) + cache


def available_bytes_on_node() -> float:
    """The available memory of the node or, if less, of this process's cgroups; infinite if unknown."""
    available: list[float] = [math.inf]
    with suppress(OSError, ValueError):
        available.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, KeyError):
        available.append(1024 * _table(_ROOT / "proc/meminfo")["MemAvailable"])
    with suppress(OSError, ValueError):
        available.extend(_available_in_cgroups())
    return min(available)


def _resident_bytes() -> int:
    """This process's private resident memory, which the node's available memory already excludes."""
    with suppress(OSError, ValueError, IndexError):
        _, resident, shared = map(int, (_ROOT / "proc/self/statm").read_text().split()[:3])
        return (resident - shared) * os.sysconf("SC_PAGE_SIZE")
    return 0


class MemoryBudget(NamedTuple):
    """A rank's share of its node's available memory, what it holds already, and the ranks on its node."""

    free_bytes: float
    held_bytes: int
    ranks_on_node: int


def memory_budget(team: Team) -> MemoryBudget:
    """The smallest budget of any rank in the team. Collective."""
    hosts = team.hosts()
    ranks = hosts.count(hosts[team.rank])
    return min(
        team.allgather(MemoryBudget(max(0, available_bytes_on_node()) / ranks, _resident_bytes(), ranks))
    )
