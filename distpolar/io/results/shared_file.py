"""Writing one file from many ranks."""

import logging
import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

from distpolar.io.access import RankFile
from distpolar.io.results.staging import writing
from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team

# An offset in the file, and the values that belong there.
Part = tuple[int, Array]

# Linux has a line here for each mount. Its third field is the device, and its type follows a lone hyphen.
_MOUNTS = Path("/proc/self/mountinfo")
_DEVICE_FIELD = 2
# These keep the caches of all nodes coherent by themselves, even if they grant no locks to programs.
_COHERENT_FILE_SYSTEMS = ("lustre", "gpfs", "panfs", "ceph")


def _file_system_of(file: Path) -> str | None:
    """The type of the file's file system, or None if that cannot be determined."""
    with suppress(OSError, ValueError):
        device = file.stat().st_dev
        device_name = f"{os.major(device)}:{os.minor(device)}"
        for mount in _MOUNTS.read_text().splitlines():
            fields = mount.split()
            if fields[_DEVICE_FIELD] == device_name:
                return fields[fields.index("-") + 1]
    return None


@cache
def _announce_turns(file_system: str | None, nodes: int) -> None:
    """Warn that the nodes take turns. The cache keeps the warning from being repeated."""
    logging.getLogger("distpolar").warning(
        "the file system (%s) grants no locks, so the %d nodes write one after another, which is slow; "
        "mount it with locks, or write to a parallel file system",
        file_system or "of an unknown type",
        nodes,
    )


def _hosts_taking_turns(team: Team, file: Path, *, has_locks: bool) -> list[str] | None:
    """Each rank's node if the nodes must take turns, and else None. Collective."""
    if not team.any(not has_locks):
        return None
    hosts = team.hosts()
    nodes = len(set(hosts))
    # The ranks of one node share its cache.
    if nodes == 1:
        return None
    file_system = team.on_root(partial(_file_system_of, file))
    if file_system in _COHERENT_FILE_SYSTEMS:
        return None
    if team.rank == 0:
        _announce_turns(file_system, nodes)
    return hosts


def _write_in_turns(team: Team, hosts: list[str], name: object, file: Path, part: Part | None) -> None:
    """Write one part of each rank, node after node. Collective.

    Without locks, NFS shows one node's writes to another only if that opens after the first has closed.
    """
    for host in dict.fromkeys(hosts):
        with team.agreement(), writing(name):
            if part is not None and host == hosts[team.rank]:
                with RankFile(team, file, writing=True) as opened:
                    opened.write(*part)
                    opened.sync()


def write_parts(team: Team, name: object, file: Path, parts: Iterable[Part | None]) -> None:
    """Write each rank's `parts`, offsets with their values, into a file that has its final size. Collective.

    All ranks have as many parts, of which any may be None. Errors call the file `name`.
    """
    with ExitStack() as stack:
        with team.agreement(), writing(name):
            opened = stack.enter_context(RankFile(team, file, writing=True))
        hosts = _hosts_taking_turns(team, file, has_locks=opened.has_locks)
        if hosts is None:
            for part in parts:
                with team.agreement(), writing(name):
                    if part is not None:
                        opened.write(*part)
            with team.agreement(), writing(name):
                opened.sync()
            return
    # The file is closed by now, since each turn opens it anew.
    for part in parts:
        _write_in_turns(team, hosts, name, file, part)
