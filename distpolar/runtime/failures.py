"""What a failure is called, and how one that only some ranks have ends the job. This loads no MPI."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from distpolar.errors import DistpolarError
from distpolar.runtime.streams import emit

# An expected failure is raised on all ranks, which then enter a barrier. If some have not arrived after this
# time, the failure was local after all, and the job is aborted.
_BARRIER_SECONDS = 15.0
# A launcher may kill rank 0 as soon as another rank fails, so the others wait while rank 0 prints.
PRINT_DELAY_SECONDS = 1.5
# The pause between two tests of the barrier.
_POLL_SECONDS = 1e-3
# The time that a launcher gets to forward a message before the job is aborted.
_FORWARDING_SECONDS = 0.1

_STDERR_DESCRIPTOR = 2


def exit_status(error: BaseException) -> int:
    return error.exit_status if isinstance(error, DistpolarError) else 1


def message(error: BaseException, where: str = "") -> str:
    """What the user is told of an error. Only an unexpected one has a traceback."""
    if isinstance(error, DistpolarError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{where}{detail}; use more nodes"
    trace = "".join(traceback.format_exception(error)).rstrip()
    return f"unexpected error{where}:\n{trace}"


def all_reach_barrier(comm: Any, further_seconds: float = 0) -> bool:
    """Enter a barrier, and return whether all other ranks do so in the usual time and some more."""
    # The solvers use duplicates of this communicator, so no other operation is pending on it.
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + _BARRIER_SECONDS + further_seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _print_error(text: str) -> None:
    emit(sys.stderr, f"distpolar: {text}\n")


def abort(comm: Any, error: BaseException, show: Callable[[str], None] = _print_error) -> None:
    """Show the error and call MPI_Abort.

    Ranks that fail at the same time cannot agree on which of them prints. So each waits for a time that
    grows with its rank, and the lowest aborts the others before they print.
    """
    rank = comm.Get_rank()
    try:
        time.sleep(PRINT_DELAY_SECONDS * math.log2(1 + rank) / 2)
        show(message(error, where=f" on rank {rank}"))
        time.sleep(_FORWARDING_SECONDS)
        # Suppress the MPI library's own message.
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR_DESCRIPTOR)
    finally:
        comm.Abort(exit_status(error))
