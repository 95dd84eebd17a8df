"""The entry point. It runs a command line and returns an exit status; one rank reports any failure."""

import math
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any

from distpolar.cli.arguments import HelpRequested, parse
from distpolar.cli.console import Console, showing_log
from distpolar.errors import DistpolarError, InputError
from distpolar.runtime.launcher import current_launch, launcher_rank, open_launcher_pipe
from distpolar.runtime.signals import StopRequest
from distpolar.wording import on_command_line

# An expected failure is raised on all ranks, which then enter a barrier. If some have not arrived after this
# time, the failure was local after all, and the job is aborted.
_BARRIER_SECONDS = 15.0
# A launcher may kill rank 0 as soon as another rank fails, so the others wait while rank 0 prints.
_PRINT_DELAY_SECONDS = 1.5


class _Process:
    """One process of a run. `world` is `MPI.COMM_WORLD` once MPI has started, and None before."""

    def __init__(self) -> None:
        self.console = Console(enabled=launcher_rank() == 0)
        self.world: Any = None

    def join(self) -> None:
        from distpolar.runtime.mpi import load_mpi, require_joined_world

        require_joined_world()
        self.world = load_mpi().COMM_WORLD
        self.console.enabled = self.world.Get_rank() == 0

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
        if request.command == "study":
            # It starts jobs of its own, which MPI's settings in this process would confuse.
            if (launch := current_launch()) and launch.size > 1:
                raise InputError("a study starts its own jobs, so run it without a launcher")
        # What solves nothing does not start MPI without a launcher, since some login nodes cannot.
        elif current_launch() is not None or not (request.dry_run or request.command == "example"):
            self.join()
        self._dispatch(request, stop)

    def _dispatch(self, request: Namespace | InputError, stop: StopRequest) -> None:
        from distpolar.cli.job import Job, input_spec
        from distpolar.runtime.grid import Grid
        from distpolar.runtime.scheduling import scheduled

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
        schedule = scheduled(look_ahead=request.look_ahead, workers=request.workers)
        with grid.threads(), schedule, showing_log(self.console), ExitStack() as cleanup:
            cleanup.callback(on_command_line.reset, on_command_line.set(True))
            command.run(Job(request, input_spec(request), grid, self.console, stop, cleanup))

    def _all_reach_barrier(self) -> bool:
        # The library uses duplicates of this communicator, so no other operation is pending on it.
        barrier, deadline = self.world.Ibarrier(), time.monotonic() + _BARRIER_SECONDS
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(1e-3)
        return True

    def fail(self, error: BaseException) -> int:
        status = error.exit_status if isinstance(error, DistpolarError) else 1
        if self.world is None or self.world.Get_size() == 1:
            self.console.error(_message(error))
            if not self.console.enabled:
                time.sleep(_PRINT_DELAY_SECONDS)
        elif isinstance(error, DistpolarError) and self._all_reach_barrier():
            self.console.error(_message(error))
        else:
            self._abort(error, status)
        return status

    def _abort(self, error: BaseException, status: int) -> None:
        """Print the error and call MPI_Abort.

        Ranks that fail at the same time cannot agree on which of them prints. So each waits for a time that
        grows with its rank, and the lowest aborts the others before they print.
        """
        rank = self.world.Get_rank()
        try:
            time.sleep(_PRINT_DELAY_SECONDS * math.log2(1 + rank) / 2)
            self.console.enabled = True
            self.console.error(_message(error, f" on rank {rank}"))
            # Give the launcher time to forward the message, then suppress the MPI library's own.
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
        return f"out of memory{where}{f' ({error})' if str(error) else ''}; use more nodes"
    return f"unexpected error{where}:\n{''.join(traceback.format_exception(error)).rstrip()}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line on all ranks of `MPI.COMM_WORLD`, and return its exit status."""
    process = _Process()
    with StopRequest() as stop:
        try:
            if argv is None and launcher_rank() == 0 and (pipe := open_launcher_pipe()) is not None:
                os.dup2(pipe, 1)
            process.run(sys.argv[1:] if argv is None else argv, stop)
        except HelpRequested as answer:
            process.console.say(str(answer))
        except (Exception, KeyboardInterrupt) as error:
            return process.fail(error)
    return 0
