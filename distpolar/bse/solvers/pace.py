"""Judging from its history how much longer an iteration will take."""

import math

# The rate of convergence is measured over this last share of the products.
_RECENT_SHARE = 1 / 3


class Pace:
    """The history of the excess, which is the largest residual as a multiple of its goal.

    `slow_steps` counts the steps since the excess last fell to half of what it had been.
    """

    def __init__(self) -> None:
        self.slow_steps = 0
        self._excess_to_halve = math.inf
        self._products: list[int] = []
        self._least_excess: list[float] = []

    def note(self, products: int, excess: float) -> None:
        """Record the excess after a step, and the products up to then."""
        if excess < self._excess_to_halve / 2:
            self._excess_to_halve = excess
            self.slow_steps = 0
        else:
            self.slow_steps += 1
        self._products.append(products)
        self._least_excess.append(min([excess, *self._least_excess[-1:]]))

    @property
    def spent_products(self) -> int:
        """The products since the first record."""
        return self._products[-1] - self._products[0]

    def remaining_products(self) -> float:
        """Predict the products that will bring the excess down to 1, at the recent rate."""
        recent_start = self._products[-1] - _RECENT_SHARE * self.spent_products
        earlier = max(k for k, products in enumerate(self._products) if products <= recent_start)
        excess = self._least_excess[-1]
        if not self._least_excess[earlier] > excess:
            return math.inf
        gained = math.log(self._least_excess[earlier] / excess)
        return (self._products[-1] - self._products[earlier]) * math.log(excess) / gained
