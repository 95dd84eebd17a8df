"""Writing one file from many ranks."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from distpolar.io.access import RankFile
from distpolar.io.results.staging import writing
from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team

Part = tuple[int, Array]


def _write_in_turns(team: Team, name: object, file: Path, part: Part | None) -> None:
    """Without locks, NFS shows one node's writes to another only if that opens after the first has closed."""
    for rank, has_part in enumerate(team.allgather(part is not None)):
        if has_part:
            with team.agreement(), writing(name):
                if part is not None and rank == team.rank:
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
        if in_turns := team.size > 1 and team.any(not opened.has_locks):
            stack.close()
        for part in parts:
            if in_turns:
                _write_in_turns(team, name, file, part)
                continue
            with team.agreement(), writing(name):
                if part is not None:
                    opened.write(*part)
        with team.agreement(), writing(name):
            if not in_turns:
                opened.sync()
