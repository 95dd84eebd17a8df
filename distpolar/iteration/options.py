"""What a caller may choose about a solve. This module loads neither MPI nor SciPy."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from distpolar.choices import METHODS, PIVOTINGS, VERIFICATIONS, require_choice
from distpolar.errors import InputError


@dataclass(frozen=True)
class Options:
    """See `distpolar.polar` for their meaning. Creating them checks them."""

    method: str = "auto"
    verify: str = "probe"
    bounds: tuple[float, float] | None = None
    max_iterations: int = 100
    tau: float | None = None
    pivoting: str = "tournament"
    refine: bool = False

    def __post_init__(self) -> None:
        require_choice("the method", self.method, METHODS)
        require_choice("verify", self.verify, VERIFICATIONS)
        require_choice("pivoting", self.pivoting, PIVOTINGS)
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise InputError(f"the iteration limit must be a positive integer, not {self.max_iterations!r}")
        if self.bounds is not None:
            try:
                lowest, highest = map(float, self.bounds)
            except (TypeError, ValueError):
                lowest = highest = math.nan
            if not 0 < lowest <= highest < math.inf:
                raise InputError(
                    f"the bounds must be two numbers with 0 < lower ≤ upper, not {self.bounds!r}"
                )
            object.__setattr__(self, "bounds", (lowest, highest))
        if self.tau is not None:
            limit, name = (math.sqrt(2), "√2") if self.method in ("auto", "lagrangian") else (1.0, "1")
            if not isinstance(self.tau, Real) or not limit < float(self.tau) < math.inf:
                raise InputError(f"τ must be a number above {name} for {self.method}, not {self.tau!r}")


def is_solved_transposed(shape: tuple[int, int], side: str) -> bool:
    """The iteration takes square or tall matrices, and gives the S on the right."""
    return shape[0] < shape[1] or (shape[0] == shape[1] and side == "left")
