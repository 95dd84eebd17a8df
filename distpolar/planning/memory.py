"""The memory and disk space of a job. A rank's peak memory is a base plus some copies of its local array."""

from collections.abc import Sequence

from distpolar.iteration.routes import Route
from distpolar.planning.workload import Workload

# The memory of a rank apart from its matrices: Python, its libraries, and buffers of bounded size.
BASE_BYTES = 250e6
# Copies of the whole matrix (of H, given blocks) that all ranks together hold at their peak.
COPIES = {
    "blocks": 4.0,
    "definite": 6.0,
    "general": 10.0,
    "zolotarev": 14.0,
    "inner product": 6.0,  # in addition to those of the route
    "refinement": 6.0,  # in addition too
    "bse": 4.0,
    "spectrum": 2.0,
    "verify": 10.0,
    "generate": 6.0,
    "copy": 1.25,
}


def route_copies(load: Workload, route: Route) -> float:
    if "zolotarev" in route.steps:
        return COPIES["zolotarev"]
    if not route.definite:
        return COPIES["general"]
    return COPIES["blocks" if load.blocks else "definite"]


def largest_local_bytes(load: Workload, grid_shape: tuple[int, int], block_size: int) -> float:
    """The bytes of one copy of the matrix on the rank that holds the most of it."""
    fraction = 1.0
    for size, ranks in zip(load.shape, grid_shape, strict=True):
        cycles, rest = divmod(size, block_size * ranks)
        fraction *= (cycles * block_size + min(rest, block_size)) / size
    return fraction * load.matrix_bytes


def checkpoint_bytes(load: Workload, routes: Sequence[Route]) -> int:
    """The size of one checkpoint on the first of `routes`. For definite blocks it is half the size of H."""
    return load.matrix_bytes // (2 if load.blocks and routes and routes[0].definite else 1)
