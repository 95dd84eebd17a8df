"""Which routes lead to the excitations, and in which order they are tried.

LOBPCG is compared with a dense route in flops at the rate of a large product. The dense routes are compared
in seconds, on their engine and in its precision. The constants are from runs on two cores; all routes are
taken to gain alike from more ranks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpolar.bse.policy.request import Request, default_tolerance
from distpolar.choices import ITERATIVE
from distpolar.eigen.engines import Engine
from distpolar.eigen.times import eigenpair_seconds, product_seconds
from distpolar.kernels.arrays import double_of, epsilon
from distpolar.planning.excitation_flops import (
    lobpcg_step_flops,
    transformation_flops,
    window_flops,
    window_solves,
)
from distpolar.planning.workload import ExcitationSize

# These routes search for some pairs, and have no reduced matrix.
SEARCHES = ("lobpcg", "window")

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
# That of all pairs of an unpaired H, in its order cubed.
_UNPAIRED_TIME = 11
# The usual time of a sign function in n³, for real entries. For an unpaired H, it is in its order cubed.
_SIGN_FUNCTION_TIME = 12
_UNPAIRED_SIGN_FUNCTION_TIME = 7
# Squaring the energies may cost two digits, but must leave two thirds of them.
_WIDEST_RATIO = 100.0
_WIDEST_RATIO_EXPONENT = -1 / 6
# The time of each flop of a window's factorization, and of its work on a few vectors at a time.
_FACTORIZATION_TIME = 1.2
_SEARCH_TIME = 2
# What each of its solves takes however small it is, in seconds. That does not shrink with more ranks.
_SOLVE_OVERHEAD = 5e-4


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
    if size.antiresonant is not None:
        return _UNPAIRED_TIME * size.flop_factor * size.order**3
    route = _usual_dense_routes(size)[0]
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
    """Return the largest ‖H‖₂ / ω for a shortcut, such as squaring, that multiplies the errors by it."""
    return min(_WIDEST_RATIO, eps**_WIDEST_RATIO_EXPONENT)


def dense_seconds(route: str, size: ExcitationSize, dtype: np.dtype, engine: Engine, ranks: int) -> float:
    """Predict the time of a dense route, for blocks of this type."""
    n = size.n
    flops = transformation_flops(size, route)
    if size.antiresonant is not None:
        if route == "sign":
            flops += _UNPAIRED_SIGN_FUNCTION_TIME * size.flop_factor * size.order**3
        of_engine = [eigenpair_seconds(engine, m, m, dtype, ranks) for m in size.hermitian_orders(route)]
        return product_seconds(flops, dtype, ranks) + sum(of_engine)
    if route == "sign":
        flops += _SIGN_FUNCTION_TIME * size.flop_factor * n**3

    if route != "cholesky" or not size.is_complex:
        engine_seconds = eigenpair_seconds(engine, n, size.computed, dtype, ranks)
    elif engine.abilities.skew_symmetric:
        # The n vectors have a real and an imaginary part each.
        engine_seconds = eigenpair_seconds(engine, 2 * n, 2 * n, np.finfo(dtype).dtype, ranks)
    else:
        engine_seconds = eigenpair_seconds(engine, 2 * n, n, dtype, ranks)
    return product_seconds(flops, dtype, ranks) + engine_seconds


def _window_seconds(size: ExcitationSize, dtype: np.dtype, ranks: int) -> float:
    """Predict the time of the route "window", which works in double precision."""
    flops = window_flops(size)
    weighted_flops = _FACTORIZATION_TIME * flops.factorization + _SEARCH_TIME * flops.search
    return product_seconds(weighted_flops, double_of(dtype), ranks) + _SOLVE_OVERHEAD * window_solves(
        size.count
    )


def affordable_solves(most_states: int) -> int:
    """Return the solves after which `auto` gives a window up, if it is the faster route up to this count."""
    return _PATIENCE * window_solves(most_states)


def _usual_dense_routes(size: ExcitationSize) -> list[str]:
    """Return the dense routes of an engine that has no skew-symmetric solver."""
    if size.uncoupled:
        return ["hermitian"]
    return ["sign"] if size.is_complex else ["cholesky", "sign"]


def _dense_routes(size: ExcitationSize, dtype: np.dtype, engine: Engine, ranks: int) -> list[str]:
    """Return the dense routes in the order in which `auto` tries them."""
    is_unpaired = size.antiresonant is not None
    routes = ["sign"] if is_unpaired else _usual_dense_routes(size)
    if routes == ["sign"] and (is_unpaired or engine.abilities.skew_symmetric):
        by_cholesky = dense_seconds("cholesky", size, dtype, engine, ranks)
        if by_cholesky < dense_seconds("sign", size, dtype, engine, ranks):
            return ["cholesky", "sign"]
    return routes


def routes_for(
    request: Request, size: ExcitationSize, dtype: np.dtype, engine: Engine, ranks: int
) -> list[str]:
    """Return the routes in the order in which they are tried, for a solve of about this size."""
    if request.solver in ITERATIVE:
        return ["lobpcg"]
    if size.antiresonant == 0:
        return ["hermitian"]
    if request.solver != "auto":
        return [request.solver]
    if request.needs_sign:
        return ["sign"]
    if request.between is not None:
        all_pairs = replace(size, count=size.n, computed=size.n)
        dense = _dense_routes(all_pairs, dtype, engine, ranks)
        if _window_seconds(size, dtype, ranks) < dense_seconds(dense[0], all_pairs, dtype, engine, ranks):
            return ["window", *dense]
        return dense
    dense = _dense_routes(size, dtype, engine, ranks)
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
