"""What a caller may choose about a solve. This module loads neither MPI nor SciPy."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from distpolar.choices import METHODS, PIVOTINGS, VERIFICATIONS, require_choice
from distpolar.errors import InputError


@dataclass(frozen=True)
class Options:
    """The options of the iteration, as `distpolar.polar` describes them. Creating them checks them."""

    method: str = "auto"
    verify: str = "probe"
    bounds: tuple[float, float] | None = None
    max_iterations: int = 100
    tau: float | None = None
    pivoting: str = "tournament"
    refine: bool = False
    defects: bool = False

    def __post_init__(self) -> None:
        require_choice("the method", self.method, METHODS)
        require_choice("verify", self.verify, VERIFICATIONS)
        require_choice("pivoting", self.pivoting, PIVOTINGS)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise InputError(f"the iteration limit must be a positive integer, not {self.max_iterations!r}")
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))
        if self.tau is not None:
            _require_valid_tau(self.tau, self.method)


def _checked_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    """Return the bounds as two floats, or raise `InputError`."""
    try:
        lowest, highest = map(float, bounds)
    except (TypeError, ValueError):
        lowest = highest = math.nan
    if not 0 < lowest <= highest < math.inf:
        raise InputError(f"the bounds must be two numbers with 0 < lower ≤ upper, not {bounds!r}")
    return lowest, highest


def _require_valid_tau(tau: float, method: str) -> None:
    """Raise `InputError` unless the graph bases of the method can keep their entries below τ."""
    if method in ("auto", "lagrangian"):
        limit = math.sqrt(2)
        limit_text = "√2"
    else:
        limit = 1.0
        limit_text = "1"
    if not isinstance(tau, Real) or not limit < float(tau) < math.inf:
        raise InputError(f"τ must be a number above {limit_text} for {method}, not {tau!r}")


def is_solved_transposed(shape: tuple[int, int], side: str) -> bool:
    """Whether the iteration runs on Aᵀ. It takes square or tall matrices, and gives the S on the right."""
    m, n = shape
    if m == n:
        return side == "left"
    return m < n
