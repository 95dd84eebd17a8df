"""The cores available to each rank, and the matching number of BLAS threads."""

import os
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from distpolar.runtime.team import Team

# The variables that each BLAS reads, beside OMP_NUM_THREADS.
_THREAD_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", *(names[0] for names in _THREAD_VARIABLES.values()))
_RANKS_PER_NODE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def _allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _container_quota() -> float:
    """The container's CPU quota in cores; infinite if there is none."""
    root = Path("/sys/fs/cgroup")
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (root / name).read_text().split())
            if quota > 0:
                return quota / period
    return float("inf")


def cores_per_rank(team: Team) -> float:
    """The cores available to this rank; below 1 when ranks outnumber cores.

    A core that k ranks may run on counts as 1/k for each of them.
    """
    host, mine = socket.gethostname(), _allowed_cores()
    neighbours = [cores for name, cores in team.allgather((host, mine)) if name == host]
    ranks_per_core = Counter(core for cores in neighbours for core in cores)
    by_affinity = sum(1 / ranks_per_core[core] for core in mine)
    # The launcher also knows of ranks on this node that are outside the team.
    launched = (os.environ.get(name, "") for name in _RANKS_PER_NODE_VARIABLES)
    on_node = max([len(neighbours), *(int(count) for count in launched if count.isdigit())])
    return min(by_affinity, min(os.cpu_count() or 1, _container_quota()) / on_node)


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS has to be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((library.num_threads for library in _blas_libraries().lib_controllers), default=1)


@contextmanager
def limited_threads(cores: float) -> Iterator[None]:
    """Lower the BLAS thread count to `cores` within the context, unless the user has chosen that BLAS's."""
    threads = max(1, int(cores + 1e-6))
    with ExitStack() as stack:
        for library in _blas_libraries().lib_controllers:
            names = "OMP_NUM_THREADS", *_THREAD_VARIABLES.get(library.internal_api, ())
            if threads < library.num_threads and not any(map(os.environ.get, names)):
                stack.callback(library.set_num_threads, library.num_threads)
                library.set_num_threads(threads)
        yield


def exact_threads(count: int) -> AbstractContextManager[object]:
    """Set the BLAS thread count within the context."""
    return _blas_libraries().limit(limits=count)


def thread_initializer() -> Callable[[], None]:
    """A function that gives a new thread the BLAS thread counts of the calling one.

    OpenBLAS with OpenMP, BLIS and MKL can keep a count for each thread, and a new one starts with all cores.
    """
    counts = [(library, library.num_threads) for library in _blas_libraries().lib_controllers]

    def initialize() -> None:
        for library, count in counts:
            library.set_num_threads(count)

    return initialize


def _set_affinity(cores: frozenset[int]) -> None:
    """Bind all threads of this process, those of BLAS included."""
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            os.sched_setaffinity(int(thread.name), cores)


@contextmanager
def cores_of_waiting_ranks(team: Team, cores: float) -> Iterator[None]:
    """Within the context, rank 0 runs BLAS on the cores of all the team's ranks on its node. Collective.

    `cores` is the number for each rank. A launcher may have bound the ranks, so the binding is widened too.
    """
    host, own = socket.gethostname(), _allowed_cores()
    offers = [x for x in team.allgather((host, min(cores, blas_threads()), own)) if x[0] == host]
    allowed = own.union(*(bound for _, _, bound in offers))
    threads = int(min(sum(count for _, count, _ in offers) + 1e-6, len(allowed)))
    with ExitStack() as stack:
        if team.rank == 0 and threads > blas_threads():
            if allowed != own:
                stack.callback(_set_affinity, own)
                _set_affinity(allowed)
            stack.enter_context(exact_threads(threads))
        yield
