"""The context in which a command runs: its arguments, process grid, console and stop signals."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass

from distpolar.cli.console import Console, plural
from distpolar.runtime.grid import Grid
from distpolar.runtime.signals import StopRequest
from distpolar.runtime.team import Team


@dataclass(frozen=True)
class Job:
    """`arguments` are the same on all ranks, and `console` prints only on rank 0.

    `cleanup` is closed when the command ends, however it ends.
    """

    arguments: Namespace
    grid: Grid
    console: Console
    stop: StopRequest
    cleanup: ExitStack

    @property
    def team(self) -> Team:
        return self.grid.everyone


def layout(shape: tuple[int, int], block_size: int) -> str:
    rows, columns = shape
    return f"{plural(rows * columns, 'rank')} as {rows} × {columns}, blocks of {block_size}"
