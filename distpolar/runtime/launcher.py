"""The launcher's rank and size, read from environment variables. This module does not need MPI."""

import os
from typing import NamedTuple

# Slurm numbers the steps that are not launches (batch script, interactive shell) from here on.
_FIRST_SPECIAL_SLURM_STEP = 0xFFFFFFF0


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
