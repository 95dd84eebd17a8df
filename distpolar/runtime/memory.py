"""The memory that is still available to a rank."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from distpolar.runtime import ulimits
from distpolar.runtime.cores import blas_threads
from distpolar.runtime.counters import KIBIBYTE
from distpolar.runtime.team import Team

_ROOT = Path("/")


class _CgroupFiles(NamedTuple):
    """Where a version of cgroups keeps the limit and the usage of memory.

    Part of the usage is file cache. Its keys in `memory.stat` begin with `statistics_prefix`.
    """

    mount: str
    limit: str
    usage: str
    statistics_prefix: str


# The keys are the controllers that /proc/self/cgroup names: none in version 2, and "memory" in version 1.
_CGROUP_FILES = {
    "": _CgroupFiles("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": _CgroupFiles(
        "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
    ),
}


def _table(path: Path) -> dict[str, int]:
    """Read a file in which each line has a name and a number."""
    table = {}
    for line in path.read_text().splitlines():
        words = line.split()
        table[words[0].rstrip(":")] = int(words[1])
    return table


def _available_in_cgroup(folder: Path, files: _CgroupFiles) -> int:
    """The bytes left under the limit of one cgroup. File cache counts as free."""
    statistics = _table(folder / "memory.stat")
    prefix = files.statistics_prefix
    file_cache = statistics[f"{prefix}active_file"] + statistics[f"{prefix}inactive_file"]
    limit = int((folder / files.limit).read_text())
    usage = int((folder / files.usage).read_text())
    return limit - usage + file_cache


def _available_in_cgroups() -> Iterator[int]:
    """The bytes left under the limit of this process's cgroup and of each of its ancestors."""
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        files = _CGROUP_FILES[controller]
        own_group = Path(name.lstrip("/"))
        for group in (own_group, *own_group.parents):
            with suppress(OSError, ValueError, KeyError):
                yield _available_in_cgroup(_ROOT / files.mount / group, files)


def available_bytes_on_node() -> float:
    """The available memory of the node or, if less, of this process's cgroups; infinite if unknown."""
    available: list[float] = [math.inf]
    with suppress(OSError, ValueError):
        available.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, KeyError):
        available.append(KIBIBYTE * _table(_ROOT / "proc/meminfo")["MemAvailable"])
    with suppress(OSError, ValueError):
        available.extend(_available_in_cgroups())
    return min(available)


def _resident_bytes() -> int:
    """This process's private resident memory, which the node's available memory already excludes."""
    with suppress(OSError, ValueError, IndexError):
        page_counts = (_ROOT / "proc/self/statm").read_text().split()
        resident = int(page_counts[1])
        shared = int(page_counts[2])
        return (resident - shared) * os.sysconf("SC_PAGE_SIZE")
    return 0


class MemoryBudget(NamedTuple):
    """A rank's share of its node's available memory, what it holds already, and the ranks on its node.

    `withheld_bytes` are a further part of its share, which a `ulimit` keeps it from using.
    """

    free_bytes: float
    held_bytes: int
    ranks_on_node: int
    withheld_bytes: float = 0

    @property
    def bytes_for_one_rank(self) -> float:
        """What a rank may take while the others on its node take nothing."""
        return self.free_bytes if self.withheld_bytes else self.free_bytes * self.ranks_on_node


def memory_budget(team: Team) -> MemoryBudget:
    """The smallest budget of any rank in the team. Collective."""
    hosts = team.hosts()
    ranks_on_node = hosts.count(hosts[team.rank])
    share = max(0, available_bytes_on_node()) / ranks_on_node
    within_limits = ulimits.bytes_for_arrays(workers=blas_threads())
    if within_limits < share:
        budget = MemoryBudget(within_limits, _resident_bytes(), ranks_on_node, share - within_limits)
    else:
        budget = MemoryBudget(share, _resident_bytes(), ranks_on_node)
    return min(team.allgather(budget))
