"""The launcher: its rank and size, and its output. This module does not need MPI."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Slurm numbers the steps that are not launches (batch script, interactive shell) from here on.
_FIRST_SPECIAL_SLURM_STEP = 0xFFFFFFF0
_MPIRUN = re.compile("mpirun|mpiexec|orterun|prterun|prte$")
_OUTPUT_FLAG = re.compile("-+(l$|prepend|outfile|output|tag-output|timestamp-output|xml|merge)")


class Launch(NamedTuple):
    """This process is number `rank` of at least `size`, as the environment variable `variable` shows."""

    launcher: str
    variable: str
    rank: int
    size: int


# Innermost first: an mpirun within a Slurm step inherits the step's variables.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (the mpirun of MPICH or Intel MPI, or srun)", "PMI_RANK", "PMI_SIZE"),
    # PALS gives only the number of ranks on this node.
    ("Cray PALS", "PALS_RANKID", "PALS_LOCAL_SIZE"),
    # Unlike SLURM_NTASKS, this is not set for a batch script itself.
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def _in_slurm_shell() -> bool:
    return "SLURM_PTY_PORT" in os.environ or (_number("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_SLURM_STEP


def current_launch() -> Launch | None:
    """The launch that this process is part of, or None if it was started directly."""
    for launcher, rank_variable, size_variable in _LAUNCHERS:
        rank, size = _number(rank_variable), _number(size_variable)
        if rank is None or size is None or (size_variable.startswith("SLURM") and _in_slurm_shell()):
            continue
        return Launch(launcher, size_variable, rank, max(size, rank + 1))
    return None


def launcher_rank() -> int:
    """This process's number among those launched together, even if MPI cannot start; 0 without a launcher."""
    launch = current_launch()
    return 0 if launch is None else launch.rank


def _parent_of(process: int) -> int:
    return int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])


def _program(process: int) -> list[str]:
    name, *arguments = Path(f"/proc/{process}/cmdline").read_bytes().decode(errors="replace").split("\0")
    return [os.path.basename(name), *arguments]


def open_launcher_pipe() -> int | None:
    """A descriptor of the pipe that `mpirun` on this node forwards our output to, if it is a pipe.

    `mpirun` kills the job if it cannot forward output, as after `| head`. Writing to its pipe directly lets
    us ignore that error. A launcher that was told to label or redirect the output is left to do so.
    """
    with suppress(OSError, ValueError, IndexError):
        launcher = os.getppid()
        if _program(launcher)[0] == "hydra_pmi_proxy":
            launcher = _parent_of(launcher)
        name, *arguments = _program(launcher)
        output = f"/proc/{launcher}/fd/1"
        if (
            _MPIRUN.match(name)
            and not any(map(_OUTPUT_FLAG.match, arguments))
            and stat.S_ISFIFO(os.stat(output).st_mode)
        ):
            descriptor = os.open(output, os.O_WRONLY | os.O_NONBLOCK)
            os.set_blocking(descriptor, True)
            return descriptor
    return None
