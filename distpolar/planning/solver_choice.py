"""Which route leads to the excitations, for the solver and for --dry-run. This module loads no NumPy.

Times are predicted in flops at the rate of a large product in double precision. Their constants are from runs
on two cores; all routes are taken to gain alike from more ranks.
"""

import math
from dataclasses import dataclass

# Both names stand for LOBPCG.
ITERATIVE = ("lobpcg", "davidson")

# LOBPCG usually multiplies this many vectors for each tracked pair, to reach the default tolerance.
_USUAL_PRODUCTS = 18
# What a step takes however small it is.
_STEP_OVERHEAD = 1e9
# The time of a dense route in n³, for real entries: without any vector, and what all vectors add.
_REDUCTION_TIMES, _VECTOR_TIME = {"hermitian": 5, "cholesky": 8, "sign": 28}, 9


def tracked_pairs(count: int, n: int) -> int:
    """The wanted pairs and the guard pairs above them."""
    return min(n, count + max(16, count // 4))


def computed_pairs(count: int, n: int) -> int:
    """The pairs that a dense route computes. All pairs need no certificate, so they are cheaper than many."""
    return tracked_pairs(count, n) if 5 * count <= n else n


@dataclass(frozen=True)
class Size:
    """The lowest `count` excitations of blocks of order n. `uncoupled` says that B is zero."""

    n: int
    count: int
    is_complex: bool
    uncoupled: bool

    def _step_flops(self) -> tuple[float, float, float]:
        """The real flops of a product with all tracked pairs, of a step's basis, and of its projection."""
        tracked, factor = tracked_pairs(self.count, self.n), 4 if self.is_complex else 1
        order = self.n if self.uncoupled else 2 * self.n
        product, basis = 2 * factor * order * self.n * tracked, 28 * factor * order * tracked**2
        return product, basis, 50 * factor * tracked**3

    def _step_times(self, ranks: int = 2) -> tuple[float, float]:
        """The times of that product and of the rest of a step. The projection gains little from ranks."""
        # The first two are mostly in single precision, and the third is far below the rate of a product.
        product, basis, projection = self._step_flops()
        return 0.7 * product, 0.75 * basis + (3 * projection + _STEP_OVERHEAD) * ranks / 2

    def inner_steps(self, ranks: int = 2) -> int:
        """The products in each step of LOBPCG. More of them save steps, but take a few more in all."""
        product, rest = self._step_times(ranks)
        return 1 + sum(rest > ratio * product for ratio in (0.1, 0.7, 5))

    def _usual_steps(self, ranks: int = 2) -> float:
        return _USUAL_PRODUCTS / (self.inner_steps(ranks) + 1 / 2)

    def iteration_flops(self, ranks: int) -> float:
        product, basis, projection = self._step_flops()
        return _USUAL_PRODUCTS * product + self._usual_steps(ranks) * (basis + projection)

    def iteration_time(self) -> float:
        product, rest = self._step_times()
        return 1.5 * (_USUAL_PRODUCTS * product + self._usual_steps() * rest)

    def dense_time(self) -> float:
        route = "hermitian" if self.uncoupled else "sign" if self.is_complex else "cholesky"
        vectors = _VECTOR_TIME * computed_pairs(self.count, self.n) / self.n
        return (_REDUCTION_TIMES[route] + vectors) * (4 if self.is_complex else 1) * self.n**3

    def favours_iteration(self, tolerance: float | None, default_tolerance: float) -> bool:
        digits = math.log(tolerance or default_tolerance) / math.log(default_tolerance)
        return self.count < self.n and max(digits, 1 / 3) * self.iteration_time() < self.dense_time()

    def affordable_products(self) -> float:
        """The products after which `auto` gives LOBPCG up for a dense route."""
        usual = _USUAL_PRODUCTS * tracked_pairs(self.count, self.n)
        return usual * max(3, self.dense_time() / self.iteration_time())


def dense_routes(size: Size, engine: str) -> list[str]:
    """In the order in which `auto` tries them. If B is zero, "hermitian" solves for A itself.

    For complex blocks, the Cholesky route beats the sign function only with ELPA's skew-symmetric solver.
    """
    if size.uncoupled:
        return ["hermitian"]
    return ["sign"] if size.is_complex and engine != "elpa" else ["cholesky", "sign"]


def widest_ratio(eps: float) -> float:
    """The largest ‖H‖₂ / ω at which `auto` squares the energies.

    Squaring multiplies their errors by this ratio. It may cost two digits, but must leave two thirds of them.
    """
    return min(100.0, eps ** (-1 / 6))
