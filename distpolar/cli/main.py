"""The entry point. It runs a command line and returns an exit status; one rank reports any failure."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any

from distpolar.cli.arguments import HelpRequested, parse
from distpolar.cli.console import Console, showing_log
from distpolar.errors import DistpolarError, InputError
from distpolar.runtime import failures, ulimits
from distpolar.runtime.garbage import exempt_present_objects
from distpolar.runtime.launcher import current_launch, launcher_rank, open_launcher_pipe
from distpolar.runtime.signals import StopRequest
from distpolar.wording import on_command_line

_STDOUT_DESCRIPTOR = 1


def _needs_mpi(arguments: Namespace) -> bool:
    """Whether this process has to start MPI. Raises `InputError` for a study on several ranks."""
    launch = current_launch()
    if arguments.command == "study":
        # It starts jobs of its own, which MPI's settings in this process would confuse.
        if launch is not None and launch.size > 1:
            raise InputError("a study starts its own jobs, so run it without a launcher")
        return False
    if launch is not None:
        return True
    # What solves nothing does not start MPI without a launcher, since some login nodes cannot.
    return not arguments.dry_run and arguments.command not in ("example", "library")


class _Process:
    """One process of a run. `world` is `MPI.COMM_WORLD` once MPI has started, and None before.

    It `is_ours` unless another program has called `main`.
    """

    def __init__(self, *, is_ours: bool) -> None:
        self._is_ours = is_ours
        self.console = Console(enabled=launcher_rank() == 0)
        self.world: Any = None

    def _start_mpi(self) -> None:
        from distpolar.runtime.mpi import load_mpi, require_joined_world

        require_joined_world()
        self.world = load_mpi().COMM_WORLD
        self.console.enabled = self.world.Get_rank() == 0

    def run(self, argv: Sequence[str], stop: StopRequest) -> None:
        """Parse the command line, start MPI if it is needed, and run the command."""
        ulimits.share_one_heap()
        try:
            arguments = parse(argv)
        except InputError as error:
            # Other ranks may have been given a good command line, and would wait for this one.
            if current_launch() is not None:
                with suppress(InputError):
                    self._start_mpi()
            if self.world is not None:
                self._dispatch(error, stop)
            raise
        if arguments.checkpoint:
            stop.listen()
        if _needs_mpi(arguments):
            self._start_mpi()
        self._dispatch(arguments, stop)

    def _dispatch(self, parsed: Namespace | InputError, stop: StopRequest) -> None:
        """Run the command if all ranks have parsed the same arguments, and else raise on all. Collective."""
        ulimits.load_blas_within_limits()

        from distpolar.cli.job import Job, input_spec
        from distpolar.runtime.cores import map_blas_buffers
        from distpolar.runtime.grid import Grid
        from distpolar.runtime.scheduling import scheduled

        grid = Grid.alone() if self.world is None else Grid(self.world)
        parsed_by_root = grid.everyone.broadcast_object(repr(parsed))
        with grid.everyone.agreement():
            if isinstance(parsed, InputError):
                raise parsed
            if repr(parsed) != parsed_by_root:
                raise InputError(f"ranks 0 and {grid.rank} were given different command lines")
        arguments = parsed

        if arguments.checkpoint:
            # Starting MPI may have replaced the signal handlers.
            stop.listen()
        if arguments.grid and not arguments.dry_run:
            grid = Grid(self.world, arguments.grid)
        self.console.quiet = arguments.quiet
        command = import_module(f"distpolar.cli.commands.{arguments.module}")
        if self._is_ours:
            exempt_present_objects()
        schedule = scheduled(look_ahead=arguments.look_ahead, workers=arguments.workers)
        with grid.threads(), schedule, showing_log(self.console), ExitStack() as cleanup:
            if arguments.workers:
                map_blas_buffers(arguments.workers)
            # While the command runs, messages spell options as flags.
            token = on_command_line.set(True)
            cleanup.callback(on_command_line.reset, token)
            command.run(Job(arguments, input_spec(arguments), grid, self.console, stop, cleanup))

    def fail(self, error: BaseException) -> int:
        """Report the error on one rank, and return the exit status. If only some failed, abort the job."""
        if self.world is None or self.world.Get_size() == 1:
            self.console.error(failures.message(error))
            if not self.console.enabled:
                time.sleep(failures.PRINT_DELAY_SECONDS)
        elif isinstance(error, DistpolarError) and failures.all_reach_barrier(self.world):
            self.console.error(failures.message(error))
        else:
            self.console.enabled = True
            failures.abort(self.world, error, self.console.error)
        return failures.exit_status(error)


def _print_to_launcher_pipe() -> None:
    """Send the standard output of rank 0 straight to the launcher's pipe, if it has one."""
    if launcher_rank() != 0:
        return
    pipe = open_launcher_pipe()
    if pipe is not None:
        os.dup2(pipe, _STDOUT_DESCRIPTOR)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line on all ranks of `MPI.COMM_WORLD`, and return its exit status."""
    process = _Process(is_ours=argv is None)
    with StopRequest() as stop:
        try:
            if argv is None:
                _print_to_launcher_pipe()
                argv = sys.argv[1:]
            process.run(argv, stop)
        except HelpRequested as answer:
            process.console.say(str(answer))
        except (Exception, KeyboardInterrupt) as error:
            return process.fail(error)
    return 0
