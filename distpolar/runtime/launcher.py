"""The launcher: its rank and size, and its output. This module does not need MPI."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Slurm numbers the steps that are not launches (batch script, interactive shell) from here on.
_FIRST_SPECIAL_SLURM_STEP = 0xFFFFFFF0
# The names of the launchers' programs, and their flags that label or redirect the ranks' output.
_MPIRUN = re.compile("mpirun|mpiexec|orterun|prterun|prte$")
_OUTPUT_FLAG = re.compile("-+(l$|prepend|outfile|output|tag-output|timestamp-output|xml|merge)")


class Launch(NamedTuple):
    """This process's place in a launch: it is number `rank` of at least `size`.

    `variable` names the environment variable that shows the size.
    """

    launcher: str
    variable: str
    rank: int
    size: int


# Each launcher's name, and its variables for the rank and the size. The innermost comes first, since an
# mpirun within a Slurm step inherits the step's variables.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (the mpirun of MPICH or Intel MPI, or srun)", "PMI_RANK", "PMI_SIZE"),
    # PALS gives only the number of ranks on this node.
    ("Cray PALS", "PALS_RANKID", "PALS_LOCAL_SIZE"),
    # Unlike SLURM_NTASKS, this is not set for a batch script itself.
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def _number(variable: str) -> int | None:
    """The value of an environment variable, or None unless it is a whole number."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def _in_slurm_shell() -> bool:
    """Whether this is Slurm's batch script or interactive shell, which has the variables of a launch."""
    if "SLURM_PTY_PORT" in os.environ:
        return True
    step = _number("SLURM_STEP_ID")
    return step is not None and step >= _FIRST_SPECIAL_SLURM_STEP


def current_launch() -> Launch | None:
    """The launch that this process is part of, or None if it was started directly."""
    for launcher, rank_variable, size_variable in _LAUNCHERS:
        rank = _number(rank_variable)
        size = _number(size_variable)
        if rank is None or size is None:
            continue
        if size_variable.startswith("SLURM") and _in_slurm_shell():
            continue
        return Launch(launcher, size_variable, rank, max(size, rank + 1))
    return None


def launcher_rank() -> int:
    """This process's number among those launched together, even if MPI cannot start; 0 without a launcher."""
    launch = current_launch()
    return 0 if launch is None else launch.rank


def _parent_of(process: int) -> int:
    # The line reads "pid (name) state parent ...", and the name may hold any character.
    line = Path(f"/proc/{process}/stat").read_text()
    after_name = line.rpartition(")")[2]
    return int(after_name.split()[1])


def _command_of(process: int) -> tuple[str, list[str]]:
    """The name of a process's program, without its folder, and its arguments."""
    command = Path(f"/proc/{process}/cmdline").read_bytes().decode(errors="replace")
    words = command.split("\0")
    return os.path.basename(words[0]), words[1:]


def open_launcher_pipe() -> int | None:
    """A descriptor of the pipe that `mpirun` on this node forwards our output to, if it is a pipe.

    `mpirun` kills the job if it cannot forward output, as after `| head`. Writing to its pipe directly lets
    us ignore that error. A launcher that was told to label or redirect the output is left to do so.
    """
    with suppress(OSError, ValueError, IndexError):
        launcher = os.getppid()
        program, arguments = _command_of(launcher)
        if program == "hydra_pmi_proxy":
            # MPICH's mpirun starts the ranks through this proxy.
            launcher = _parent_of(launcher)
            program, arguments = _command_of(launcher)
        changes_output = any(_OUTPUT_FLAG.match(argument) for argument in arguments)
        if not _MPIRUN.match(program) or changes_output:
            return None
        output = f"/proc/{launcher}/fd/1"
        if stat.S_ISFIFO(os.stat(output).st_mode):
            # A blocking open could wait for ever if the reader has gone already.
            descriptor = os.open(output, os.O_WRONLY | os.O_NONBLOCK)
            os.set_blocking(descriptor, True)
            return descriptor
    return None
