"""The context in which a command runs: its arguments, process grid, console and stop signals."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace

from distpolar.cli.console import Console
from distpolar.cli.flags import one_in_unit
from distpolar.errors import InputError
from distpolar.io.input_spec import InputSpec
from distpolar.planning.plan import Resources
from distpolar.runtime.grid import Grid, default_shape
from distpolar.runtime.signals import StopRequest
from distpolar.runtime.team import Team
from distpolar.wording import plural


@dataclass(frozen=True)
class Job:
    """What a command is given to run with.

    `arguments` are the same on all ranks, and `console` prints only on rank 0. `cleanup` is closed when the
    command ends, however it ends.
    """

    arguments: Namespace
    spec: InputSpec
    grid: Grid
    console: Console
    stop: StopRequest
    cleanup: ExitStack

    @property
    def team(self) -> Team:
        return self.grid.everyone

    def resources(self) -> Resources:
        """The grid, memory and libraries to plan with. Collective.

        A dry run may plan for another job, and loads no library unless it has a launcher.
        """
        arguments = self.arguments
        of_this_job = Resources.of(
            self.grid,
            arguments.block_size,
            checked=not arguments.no_memory_check,
            recorded=bool(getattr(arguments, "timelines", None)),
        )
        if not arguments.dry_run:
            return of_this_job

        shape = arguments.grid or default_shape(arguments.ranks or self.grid.size)
        rows, columns = shape
        ranks = rows * columns
        if arguments.ranks and ranks != arguments.ranks:
            raise InputError(f"a {rows}x{columns} grid needs {plural(ranks, 'rank')}, not {arguments.ranks}")
        if ranks == self.grid.size and self.grid.comm is not None:
            return replace(of_this_job, grid_shape=shape)
        return of_this_job.for_another_job(shape)


def input_spec(arguments: Namespace) -> InputSpec:
    """What to read and how, from those arguments that have the name of a field of `InputSpec`."""
    names = [field.name for field in fields(InputSpec)]
    values = {name: getattr(arguments, name) for name in names if name in arguments}
    values["scissor"] = one_in_unit(values.get("scissor"), "hartree", "--scissor")
    shift = values.pop("shift", None)
    if shift is not None:
        values |= {"shift": shift.values[0], "shift_in_ev": shift.in_ev}
    return InputSpec(**values)


def layout(shape: tuple[int, int], block_size: int) -> str:
    """Describe a grid and its block size, for a summary."""
    rows, columns = shape
    return f"{plural(rows * columns, 'rank')} as {rows} × {columns}, blocks of {block_size}"
