"""From a command line to an exit status, with one message from one rank if it fails."""

import math
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from distpolar.cli.arguments import Answered, parse
from distpolar.cli.console import Console
from distpolar.errors import DistpolarError, InputError
from distpolar.runtime.launcher import current_launch, launcher_rank
from distpolar.runtime.signals import StopRequest

# An expected failure is raised on all ranks at the same point. One that is not must still end the job.
_MEETING_SECONDS = 15.0
# A launcher may kill rank 0 as soon as another rank fails, so its message gets a head start.
_HEAD_START_SECONDS = 1.5


class _Launch:
    """This process's part in a run. `world` is set once MPI has started."""

    def __init__(self) -> None:
        self.console = Console(speaks=launcher_rank() == 0)
        self.world: Any = None

    def join(self) -> None:
        from distpolar.runtime.mpi import load_mpi, require_joined_world

        require_joined_world()
        self.world = load_mpi().COMM_WORLD
        self.console.speaks = self.world.Get_rank() == 0

    def run(self, argv: Sequence[str], stop: StopRequest) -> None:
        try:
            request = parse(argv)
        except InputError as error:
            # Other ranks may have been given a good command line, and would wait for this one.
            if current_launch() is not None:
                with suppress(InputError):
                    self.join()
            if self.world is not None:
                self._dispatch(error, stop)
            raise
        if request.checkpoint:
            stop.listen()
        # A lone process plans without MPI, which some login nodes cannot start.
        if current_launch() is not None or not request.dry_run:
            self.join()
        self._dispatch(request, stop)

    def _dispatch(self, request: Namespace | InputError, stop: StopRequest) -> None:
        from distpolar.cli.job import Job
        from distpolar.runtime.grid import Grid

        grid = Grid.alone() if self.world is None else Grid(self.world)
        first = grid.everyone.broadcast_object(request)
        with grid.everyone.agreement():
            if isinstance(request, InputError):
                raise request
            if repr(request) != repr(first):
                raise InputError(f"ranks 0 and {grid.rank} were given different command lines")
        if request.checkpoint:
            stop.listen()
        if request.grid and not request.dry_run:
            grid = Grid(self.world, request.grid)
        self.console.quiet = request.quiet
        command = import_module(f"distpolar.cli.commands.{request.module}")
        with grid.threads():
            command.run(Job(request, grid, self.console, stop))

    def _all_meet(self) -> bool:
        # The library's traffic runs on duplicates, so nothing else is under way on this communicator.
        meeting, deadline = self.world.Ibarrier(), time.monotonic() + _MEETING_SECONDS
        while not meeting.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(1e-3)
        return True

    def fail(self, error: BaseException) -> int:
        status = error.exit_status if isinstance(error, DistpolarError) else 1
        if self.world is None or self.world.Get_size() == 1:
            self.console.complain(_message(error))
            if not self.console.speaks:
                time.sleep(_HEAD_START_SECONDS)
        elif isinstance(error, DistpolarError) and self._all_meet():
            self.console.complain(_message(error))
        else:
            self._abort(error, status)
        return status

    def _abort(self, error: BaseException, status: int) -> None:
        """Ranks that fail together cannot agree on a speaker, so the lowest gets to end the others first."""
        rank = self.world.Get_rank()
        try:
            time.sleep(_HEAD_START_SECONDS * math.log2(1 + rank) / 2)
            self.console.speaks = True
            self.console.complain(_message(error, f" on rank {rank}"))
            # Let the launcher pass that on, and keep the MPI library from adding its own account.
            time.sleep(0.1)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        finally:
            self.world.Abort(status)


def _message(error: BaseException, where: str = "") -> str:
    if isinstance(error, DistpolarError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        return f"out of memory{where}{f' ({error})' * bool(str(error))}; use more nodes"
    return f"unexpected error{where}:\n{''.join(traceback.format_exception(error)).rstrip()}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line on all ranks of `MPI.COMM_WORLD`, and return its exit status."""
    launch = _Launch()
    with StopRequest() as stop:
        try:
            launch.run(sys.argv[1:] if argv is None else argv, stop)
        except Answered as answer:
            launch.console.say(str(answer))
        except (Exception, KeyboardInterrupt) as error:
            return launch.fail(error)
    return 0
