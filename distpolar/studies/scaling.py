"""The formulas of a scaling study: the sizes of its points, and their speed-ups, measured and predicted.

A series of points is compared with its base, the point with the fewest ranks. The work grows as the cube of
the size.
"""

from typing import Any, NamedTuple

from distpolar.iteration.kinds import step_model
from distpolar.studies import timing
from distpolar.studies.network import Network

# The contents of a run's --report.
Report = dict[str, Any]


class Timing(NamedTuple):
    """The time that a matrix of this size takes on so many ranks."""

    size: int
    ranks: int
    seconds: float


def weak_size(base_size: int, base_ranks: int, ranks: int) -> int:
    """The even size that gives each of `ranks` about as many flops as each rank has at the base."""
    size = base_size * (ranks / base_ranks) ** (1 / 3)
    return 2 * round(size / 2)


def _work(size: int, base: Timing) -> float:
    """The flops at this size, over those of the base."""
    return (size / base.size) ** 3


def speed_up(point: Timing, base: Timing) -> float:
    """The work that the point does in a second, over that of the base."""
    return base.seconds / point.seconds * _work(point.size, base)


def efficiency(point: Timing, base: Timing) -> float:
    """The speed-up, over the growth in the number of ranks."""
    return speed_up(point, base) * base.ranks / point.ranks


def ideal_seconds(size: int, ranks: int, base: Timing) -> float:
    """The time at an efficiency of 1."""
    return base.seconds * _work(size, base) / (ranks / base.ranks)


def _rate_of(report: Report) -> float:
    """The flops that a rank of this run did in a second of computing."""
    flops = sum(rank["flops"] for rank in report["ranks"])
    computing_seconds = sum(rank["computing_seconds"] for rank in report["ranks"])
    return flops / computing_seconds


def _modelled_cost(order: int, layout: Report, base: Report, machine: timing.Machine) -> float:
    """The model's time for the steps of `base`, summed over the ranks of `layout`, with its block size."""
    structure = base["structure"]
    pseudosymmetric = structure != "general"
    definite = structure not in ("general", "pseudosymmetric")
    steps = [step_model(step["kind"], definite, pseudosymmetric) for step in base["steps"]]

    # Real blocks are iterated at half the order, and complex ones with twice the block size.
    ranks = len(layout["ranks"])
    block_size = layout["block_size"]
    if structure == "real blocks":
        order //= 2
    if structure == "complex blocks":
        block_size *= 2
    by_cause = timing.seconds(order, ranks, block_size, steps, definite, machine)
    return ranks * sum(by_cause.values())


def predicted_efficiency(report: Report, base: Report, network: Network | None) -> float | None:
    """The model's efficiency at the point of `report`, over the same matrix on the ranks of `base`.

    A larger matrix runs nearer to the rate of BLAS, which is no gain from the ranks of a weak study.
    Nor is a block size that happens to divide the order more evenly, so the result is capped at 1.
    The model covers the steps of `sign` and `polar`. For any other run, this returns None.
    """
    if base["command"] not in ("sign", "polar") or not base["steps"]:
        return None
    machine = timing.scaled_machine(_rate_of(base), network)
    order = report["shape"][1]
    on_ranks_of_base = _modelled_cost(order, base, base, machine)
    on_own_ranks = _modelled_cost(order, report, base, machine)
    return min(1.0, on_ranks_of_base / on_own_ranks)
