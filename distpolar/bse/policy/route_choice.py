"""Which routes lead to the excitations, and in which order they are tried.

Times are predicted in flops at the rate of a large product in double precision. Their constants are from runs
on two cores; all routes are taken to gain alike from more ranks.
"""

import math
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.request import Request, default_tolerance
from distpolar.bse.policy.sizes import size_of
from distpolar.choices import ITERATIVE
from distpolar.kernels.arrays import epsilon
from distpolar.planning.excitation_flops import lobpcg_step_flops
from distpolar.planning.workload import ExcitationSize

_MEASURED_RANKS = 2
# LOBPCG usually multiplies this many vectors for each tracked pair, to reach the default tolerance.
_USUAL_PRODUCTS = 18
# It gives way to a dense route after at least this many times those.
_PATIENCE = 3
# However rough the tolerance is, LOBPCG takes this share of its usual time.
_LEAST_SHARE = 1 / 3
# The time of each flop of a step. The product and the basis are mostly in single precision, and the projected
# eigenproblem runs far below the rate of a product.
_PRODUCT_TIME = 0.7
_BASIS_TIME = 0.75
_PROJECTION_TIME = 3
# What a step takes however small it is.
_STEP_OVERHEAD = 1e9
# The whole route, with its start and its certificate, takes this many times as long as its steps.
_ROUTE_PER_STEPS = 1.5
# A step takes one more product for each of these ratios that the rest of the step has to one product.
_RATIOS_FOR_MORE_PRODUCTS = (0.1, 0.7, 5)
# The time of a dense route in n³, for real entries: without any vector, and what all vectors add.
_REDUCTION_TIMES = {"hermitian": 5, "cholesky": 8, "sign": 28}
_VECTOR_TIME = 9
# Squaring the energies may cost two digits, but must leave two thirds of them.
_WIDEST_RATIO = 100.0
_WIDEST_RATIO_EXPONENT = -1 / 6


class _StepTimes(NamedTuple):
    """The time of a product with all tracked pairs, and that of the rest of a LOBPCG step."""

    product: float
    rest: float


def _step_times(size: ExcitationSize, ranks: int) -> _StepTimes:
    flops = lobpcg_step_flops(size)
    # The projection and the overhead gain little from ranks, so they weigh more on many.
    serial = (_PROJECTION_TIME * flops.projection + _STEP_OVERHEAD) * ranks / _MEASURED_RANKS
    return _StepTimes(_PRODUCT_TIME * flops.product, _BASIS_TIME * flops.basis + serial)


def products_per_step(size: ExcitationSize, ranks: int) -> int:
    """Return the products in each step of LOBPCG. More of them save steps, but take a few more in all."""
    times = _step_times(size, ranks)
    passed = [ratio for ratio in _RATIOS_FOR_MORE_PRODUCTS if times.rest > ratio * times.product]
    return 1 + len(passed)


def _usual_steps(size: ExcitationSize, ranks: int) -> float:
    # The step's own minimization gains about as much as half a product.
    return _USUAL_PRODUCTS / (products_per_step(size, ranks) + 1 / 2)


def usual_lobpcg_flops(size: ExcitationSize, ranks: int) -> float:
    """Predict the real flops of LOBPCG, without its certificate."""
    flops = lobpcg_step_flops(size)
    return _USUAL_PRODUCTS * flops.product + _usual_steps(size, ranks) * (flops.basis + flops.projection)


def _lobpcg_time(size: ExcitationSize) -> float:
    times = _step_times(size, _MEASURED_RANKS)
    steps = _usual_steps(size, _MEASURED_RANKS)
    return _ROUTE_PER_STEPS * (_USUAL_PRODUCTS * times.product + steps * times.rest)


def _dense_time(size: ExcitationSize) -> float:
    route = _dense_routes(size, "builtin")[0]
    vectors = _VECTOR_TIME * size.computed / size.n
    return (_REDUCTION_TIMES[route] + vectors) * size.flop_factor * size.n**3


def favours_lobpcg(size: ExcitationSize, tolerance: float | None, eps: float) -> bool:
    """Predict whether LOBPCG is faster than a dense route. Its time goes with the digits that are asked."""
    if size.count >= size.n:
        return False
    share_of_digits = 1.0
    if tolerance:
        share_of_digits = math.log(tolerance) / math.log(default_tolerance(eps))
    return max(share_of_digits, _LEAST_SHARE) * _lobpcg_time(size) < _dense_time(size)


def usual_products(size: ExcitationSize) -> int:
    """Return the number of vectors that LOBPCG usually multiplies."""
    return _USUAL_PRODUCTS * size.tracked


def affordable_products(size: ExcitationSize) -> float:
    """Return the number of vectors multiplied after which `auto` gives LOBPCG up for a dense route."""
    return usual_products(size) * max(_PATIENCE, _dense_time(size) / _lobpcg_time(size))


def widest_ratio(eps: float) -> float:
    """Return the largest ‖H‖₂ / ω at which `auto` squares the energies. Their errors grow by that ratio."""
    return min(_WIDEST_RATIO, eps**_WIDEST_RATIO_EXPONENT)


def _dense_routes(size: ExcitationSize, engine: str) -> list[str]:
    """Return the dense routes in the order in which `auto` tries them."""
    if size.uncoupled:
        return ["hermitian"]
    # For complex blocks, the Cholesky route beats the sign function only with ELPA's skew-symmetric solver.
    if size.is_complex and engine != "elpa":
        return ["sign"]
    return ["cholesky", "sign"]


def routes_for(request: Request, n: int, count: int, dtype: np.dtype, engine: str) -> list[str]:
    """Return the routes in the order in which they are tried, for about `count` excitations."""
    if request.solver in ITERATIVE:
        return ["lobpcg"]
    if request.solver != "auto":
        return [request.solver]
    if request.needs_sign:
        return ["sign"]
    size = size_of(n, count, dtype, uncoupled=request.uncoupled)
    dense = _dense_routes(size, engine)
    if request.has_guess:
        return ["lobpcg", *dense]
    if request.may_iterate and favours_lobpcg(size, request.tolerance, epsilon(dtype)):
        return ["lobpcg", *dense]
    return dense


def last_resort_after(routes: list[str], request: Request) -> str | None:
    """Return the route that `auto` tries once all `routes` have failed, although it is less accurate."""
    # A large ‖W‖ can spoil the sign function of a matrix that a factorization still reduces.
    if routes[-1] == "sign" and request.solver == "auto" and not request.needs_sign:
        return "cholesky"
    return None
