"""A model of what a command needs. Every number that it rests on is in the tables here."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distpolar.iteration.options import Options
from distpolar.iteration.weights import halley, newton_bound, promises_convergence
from distpolar.kernels.arrays import epsilon

# A rank's peak memory is the base plus a number of its shares of the whole matrix (of H, given blocks).
BASE_BYTES = 250e6
SHARES = {
    "blocks": 4.0,
    "definite": 6.0,
    "general": 10.0,
    "zolotarev": 14.0,
    "inner product": 6.0,  # on top of the route's
    "bse": 4.0,
    "verify": 10.0,
    "generate": 6.0,
    "copy": 1.25,
}

# Flops in units of n³, for real entries. On blocks, the definite route takes a quarter.
STEP_FLOPS = {
    "definite newton": 1.0,
    "definite cholesky": 2.0,
    "definite zolotarev": 8.0,
    "newton": 2.0,
    "lu": 3.9,
    "ldl": 3.6,
    "ldliqr2": 10.0,
    "hyperbolic-qr": 6.5,
    "graph": 4.5,
    "lagrangian": 5.0,
    "qr": 5.0,
    "zolotarev": 40.0,
}
S_FLOPS = 2.0
# Without bounds, the steps are counted for this range of condition numbers.
CONDITIONS = (1e2, 1e15)


@dataclass(frozen=True)
class Workload:
    """A matrix, or two blocks, of this `shape`.

    `routes` are keys of `SHARES`: the one tried first, and then the one that it may fall back to.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    blocks: bool
    routes: tuple[str, ...]
    extra_shares: float = 0.0

    @property
    def matrix_bytes(self) -> int:
        """Of the whole matrix, or of H."""
        return math.prod(self.shape) * self.dtype.itemsize * (4 if self.blocks else 1)

    @property
    def checkpoint_bytes(self) -> int:
        """Blocks on the definite route are iterated as half as many numbers."""
        return self.matrix_bytes // (2 if self.blocks and self.routes[0] != "general" else 1)

    def total_bytes(self, route: str) -> float:
        """Of all ranks together, without their bases."""
        return (SHARES[route] + self.extra_shares) * self.matrix_bytes

    def bytes_per_rank(self, route: str, grid_shape: tuple[int, int], block_size: int) -> float:
        """Of the rank with the largest share, without its base."""
        fraction = 1.0
        for size, ranks in zip(self.shape, grid_shape, strict=True):
            cycles, rest = divmod(size, block_size * ranks)
            fraction *= (cycles * block_size + min(rest, block_size)) / size
        return fraction * self.total_bytes(route)


def routes_of(method: str, shape: tuple[int, int], blocks: bool) -> tuple[str, ...]:
    definite = "blocks" if blocks else "definite"
    if method in ("cholesky", "zolotarev"):
        return (definite if method == "cholesky" else method,)
    if shape[0] == shape[1] and method.startswith(("auto", "newton")):
        return definite, "general"
    return ("general",)


def _steps(kind: str, condition: float, eps: float) -> int:
    if kind.endswith("zolotarev"):
        return 2
    lower, steps = max(1 / condition, eps), 0
    while not steps or not promises_convergence(lower, eps):
        lower, steps = newton_bound(lower) if kind.endswith("newton") else halley(lower)(lower), steps + 1
    return steps


def predicted_flops(
    load: Workload, route: str, options: Options, with_s: bool, condition: float
) -> tuple[int, float]:
    """The steps, and the real flops of all ranks. Eigenvalues of S off the real axis take more steps."""
    kind, definite = options.method.split("-")[0], route in ("blocks", "definite", "bse")
    if definite or (route == "zolotarev" and load.blocks):
        kind, share = f"definite {'newton' if kind == 'auto' else kind}", 1 / 4 if load.blocks else 1.0
    else:
        kind, share = {"auto": "graph", "hyperbolic": "hyperbolic-qr"}.get(kind, kind), 1.0
    steps, (m, n) = _steps(kind, condition, epsilon(load.dtype)), load.shape
    unit = float(m) * n * n * (8 if load.blocks else 1) * (4 if load.dtype.kind == "c" else 1)
    return steps, (steps * STEP_FLOPS[kind] + S_FLOPS * with_s) * share * unit
