"""The cores available to each rank, and the matching number of BLAS threads."""

import math
import os
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from distpolar.runtime import ulimits
from distpolar.runtime.team import Team

# The variables that each BLAS reads, beside OMP_NUM_THREADS. An OpenBLAS on OpenMP ignores its own.
_THREAD_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", *(names[0] for names in _THREAD_VARIABLES.values()))
_RANKS_PER_NODE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
# The files that hold the CPU quota and then its period, in versions 2 and 1 of cgroups.
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
# A sum of shares of cores may be rounded to just below a whole number, so this is added before truncating.
_ROUNDING_MARGIN = 1e-6


def _allowed_cores() -> frozenset[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _container_quota() -> float:
    """The container's CPU quota in cores; infinite if there is none."""
    root = Path("/sys/fs/cgroup")
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            text = " ".join((root / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                return quota / period
    return float("inf")


def _launched_on_node() -> int:
    """The number of ranks that the launcher has started on this node, or 0 if it does not say."""
    values = [os.environ.get(name, "") for name in _RANKS_PER_NODE_VARIABLES]
    return max((int(value) for value in values if value.isdigit()), default=0)


def cores_per_rank(team: Team) -> float:
    """The cores available to this rank; below 1 when ranks outnumber cores. Collective.

    A core that k ranks may run on counts as 1/k for each of them.
    """
    host = socket.gethostname()
    own_cores = _allowed_cores()
    bindings_on_node = [cores for name, cores in team.allgather((host, own_cores)) if name == host]
    ranks_per_core = Counter(core for cores in bindings_on_node for core in cores)
    by_affinity = sum(1 / ranks_per_core[core] for core in own_cores)

    # The launcher also knows of ranks on this node that are outside the team.
    ranks_on_node = max(len(bindings_on_node), _launched_on_node())
    cores_on_node = min(os.cpu_count() or 1, _container_quota())
    return min(by_affinity, cores_on_node / ranks_on_node)


def _is_openblas_on(layer: str, library: Any) -> bool:
    return bool(library.internal_api == "openblas" and library.threading_layer == layer)


class _Pools(NamedTuple):
    """threadpoolctl's controllers of this process, and the most threads that any BLAS can be given."""

    blas: Any
    openmp: Any
    most_threads: float


def _most_threads_of(library: Any) -> float:
    """The most threads that this BLAS can be counted on to run. It may be infinite."""
    # On OpenMP, OpenBLAS may ignore a request for more threads than it has started with.
    if _is_openblas_on("openmp", library) or _is_openblas_on("disabled", library):
        return int(library.num_threads)
    return math.inf


@cache
def _pools() -> _Pools:
    """The thread pools as they are found, before this module has changed any count."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS has to be loaded to be found)
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()
    blas = controller.select(user_api="blas")
    most_threads = max(map(_most_threads_of, blas.lib_controllers), default=math.inf)
    return _Pools(blas, controller.select(user_api="openmp"), most_threads)


def blas_threads() -> int:
    """The largest thread count that any BLAS library in this process has at present."""
    return max((library.num_threads for library in _pools().blas.lib_controllers), default=1)


def room_for_threads() -> float:
    """The factor by which the present number of BLAS threads can be raised. It may be infinite."""
    return max(1, _pools().most_threads / blas_threads())


def _user_chose_threads(library: Any) -> bool:
    """Whether an environment variable sets the thread count of this BLAS library."""
    names = ["OMP_NUM_THREADS"]
    if not _is_openblas_on("openmp", library):
        names += _THREAD_VARIABLES.get(library.internal_api, ())
    return any(os.environ.get(name) for name in names)


def map_blas_buffers(workers: int) -> None:
    """Under a `ulimit`, map the buffers that the main thread and so many workers will need for BLAS."""
    if not ulimits.is_limited():
        return
    for library in _pools().blas.lib_controllers:
        if library.internal_api == "openblas":
            ulimits.map_buffers(library, callers=workers + 1)


@contextmanager
def limited_threads(cores: float) -> Iterator[None]:
    """Lower the thread count of each BLAS to `cores` within the context, unless the user has chosen it."""
    threads = max(1, int(min(cores + _ROUNDING_MARGIN, ulimits.most_threads())))
    with ExitStack() as stack:
        for library in _pools().blas.lib_controllers:
            if threads < library.num_threads and not _user_chose_threads(library):
                stack.callback(library.set_num_threads, library.num_threads)
                library.set_num_threads(threads)
        map_blas_buffers(blas_threads())
        yield


def exact_threads(count: int) -> AbstractContextManager[object]:
    """Set the BLAS thread count within the context."""
    return _pools().blas.limit(limits=count)


def thread_initializer() -> Callable[[], None]:
    """A function that gives a new thread the BLAS thread counts of the calling one.

    OpenBLAS with OpenMP, BLIS and MKL can keep a count for each thread, and a new one starts with all cores.
    """
    counts = [(library, library.num_threads) for library in _pools().blas.lib_controllers]

    def initialize() -> None:
        for library, count in counts:
            library.set_num_threads(count)

    return initialize


def _threads() -> list[int]:
    """The threads of this process, those of BLAS included. Any may end at any time."""
    return [int(thread.name) for thread in Path("/proc/self/task").glob("*")]


@contextmanager
def bound_to(cores: frozenset[int]) -> Iterator[None]:
    """Bind all threads of this process to `cores` within the context.

    Then each gets its own binding back, since a host may have given each a core. New ones get the caller's.
    """
    callers_cores = _allowed_cores()
    bindings = {}
    for thread in _threads():
        with suppress(OSError):
            bindings[thread] = frozenset(os.sched_getaffinity(thread))
            os.sched_setaffinity(thread, cores)
    try:
        yield
    finally:
        for thread in _threads():
            with suppress(OSError):
                os.sched_setaffinity(thread, bindings.get(thread, callers_cores))


class _Offer(NamedTuple):
    """What a waiting rank can lend: a number of BLAS `threads`, on the `cores` to which it is bound."""

    host: str
    threads: float
    cores: frozenset[int]


@contextmanager
def cores_of_waiting_ranks(team: Team, cores: float) -> Iterator[None]:
    """Let rank 0 run BLAS on the cores of all the team's ranks on its node, within the context. Collective.

    `cores` is the number for each rank. A launcher may have bound the ranks, so the binding is widened too.
    """
    own = _Offer(socket.gethostname(), min(cores, blas_threads()), _allowed_cores())
    all_offers = map(_Offer._make, team.allgather(tuple(own)))
    offers = [offer for offer in all_offers if offer.host == own.host]
    pooled_cores = own.cores.union(*(offer.cores for offer in offers))
    pooled_threads = sum(offer.threads for offer in offers)
    threads = int(min(pooled_threads + _ROUNDING_MARGIN, len(pooled_cores), ulimits.most_threads()))
    with ExitStack() as stack:
        if team.rank == 0 and threads > blas_threads():
            map_blas_buffers(threads)
            if pooled_cores != own.cores:
                stack.enter_context(bound_to(pooled_cores))
            # OpenBLAS can wait forever for threads that OpenMP does not start.
            stack.enter_context(_pools().openmp.limit(limits=threads))
            stack.enter_context(exact_threads(threads))
        yield
