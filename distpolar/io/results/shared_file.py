"""Writing one file from many ranks."""

import logging
import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from distpolar.io.access import RankFile
from distpolar.io.results.staging import writing
from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team

Part = tuple[int, Array]

_MOUNTS = Path("/proc/self/mountinfo")
# These keep the caches of all nodes coherent by themselves, even if they grant no locks to programs.
_COHERENT_FILE_SYSTEMS = ("lustre", "gpfs", "panfs", "ceph")


def _file_system_of(file: Path) -> str | None:
    with suppress(OSError, ValueError):
        device = file.stat().st_dev
        for fields in map(str.split, _MOUNTS.read_text().splitlines()):
            if fields[2] == f"{os.major(device)}:{os.minor(device)}":
                return fields[fields.index("-") + 1]
    return None


@cache
def _announce_turns(file_system: str | None, nodes: int) -> None:
    logging.getLogger("distpolar").warning(
        "the file system (%s) grants no locks, so the %d nodes write one after another, which is slow; "
        "mount it with locks, or write to a parallel file system",
        file_system or "of an unknown type",
        nodes,
    )


def _turns(team: Team, file: Path, has_locks: bool) -> list[str] | None:
    """Each rank's node, if the nodes must take turns. The ranks of one node share its cache. Collective."""
    if not team.any(not has_locks) or len(set(hosts := team.hosts())) == 1:
        return None
    if (file_system := team.on_root(lambda: _file_system_of(file))) in _COHERENT_FILE_SYSTEMS:
        return None
    if team.rank == 0:
        _announce_turns(file_system, len(set(hosts)))
    return hosts


def _write_in_turns(team: Team, hosts: list[str], name: object, file: Path, part: Part | None) -> None:
    """Without locks, NFS shows one node's writes to another only if that opens after the first has closed."""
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
        if hosts := _turns(team, file, opened.has_locks):
            stack.close()
            for part in parts:
                _write_in_turns(team, hosts, name, file, part)
            return
        for part in parts:
            with team.agreement(), writing(name):
                if part is not None:
                    opened.write(*part)
        with team.agreement(), writing(name):
            opened.sync()
