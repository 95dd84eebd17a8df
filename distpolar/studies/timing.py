"""A latency–bandwidth–flop model of the time of `sign` on a real square matrix, with overlap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpolar.iteration.kinds import StepModel
from distpolar.linalg.costs import FACTORIZATION, Operation
from distpolar.matrix.axis import panel_width
from distpolar.runtime.grid import default_shape

_ENTRY_BYTES = 8
# The estimates and checks multiply the matrix by this many vectors, in this many passes over it.
_PROBE_VECTORS, _PROBE_PASSES = 184, 35
# Copies of a rank's local array that the work before and after the iteration amounts to.
_FIXED_PASSES = 16
# Rates of triangular solves and of staircase updates, as fractions of a product's.
_SOLVE_EFFICIENCY, _STAIRCASE_EFFICIENCY = 0.6, 0.88
# The scheduling of one panel's tasks, and Python's part in them. Fitted to simulations on 16 and 64 ranks.
_SECONDS_PER_PANEL = 4e-3


class Machine(NamedTuple):
    """Flops per second of one rank, bytes per second of memory and network, and seconds for each message."""

    rate: float
    memory: float
    bandwidth: float
    latency: float


# One core of a cluster, with its share of the node's memory and network.
TYPICAL_MACHINE = Machine(rate=30e9, memory=3e9, bandwidth=0.4e9, latency=20e-6)


class Costs(NamedTuple):
    """The costs of the busiest rank, except that `mean_flops` is the mean over all ranks.

    `panel_flops` are those of one panel after another, which no other rank can take over.
    """

    mean_flops: float
    flops: float
    panel_flops: float
    bytes_received: float
    messages: float
    bytes_touched: float


def _imbalance(operation: Operation, blocks: int, p: int, q: int) -> float:
    """The busiest rank's flops over the mean."""
    i, j = np.indices((blocks, blocks))
    loads = np.bincount(
        (i % p * q + j % q).ravel(), operation.load((i + 0.5) / blocks, (j + 0.5) / blocks).ravel()
    )
    return float(loads.max() / loads.sum() * p * q)


def _operation_costs(operation: Operation, n: int, ranks: int, block: int) -> Costs:
    (p, q), blocks = default_shape(ranks), -(-n // block)
    width = panel_width(n, (p, q), block) if operation.solves else block
    common = math.gcd(p, q)
    # The busiest rank owns none of a transposed panel, unless the grid's sides have no common divisor.
    entries = operation.along_rows * (1 - 1 / q) / p + operation.along_columns * (1 - 1 / p) / q
    entries += operation.to_rows * (1 if common > 1 else 1 - 1 / q) / p
    entries += operation.to_columns * (1 if common > 1 else 1 - 1 / p) / q
    messages = (q > 1) * (bool(operation.along_rows) + bool(operation.to_rows) * q / common)
    messages += (p > 1) * (bool(operation.along_columns) + bool(operation.to_columns) * p / common)
    messages += operation.factors_diagonal * ((q > 1) + (p > 1) / q)
    if width > block:
        # A panel of several blocks is collected on one process row or column, and put back.
        entries += 2 * (operation.along_rows * (1 - 1 / q) + operation.along_columns * (1 - 1 / p)) / ranks
        entries += 4 * width / n / ranks
        messages += 2 * ((q > 1) + (p > 1))
    # A staircase also computes about half a block above the diagonal.
    flops = operation.flops * n**3 * (1 + operation.lower * min(block, 128) / n) / ranks
    return Costs(
        mean_flops=flops,
        flops=flops * _imbalance(operation, blocks, p, q),
        panel_flops=operation.solves * n * n * width / p + operation.factors_diagonal * n * width**2,
        bytes_received=_ENTRY_BYTES * entries * n * (n - block),
        messages=-(-n // width) * messages,
        bytes_touched=0,
    )


def _other_costs(n: int, ranks: int, steps: Sequence[StepModel]) -> Costs:
    """Estimates, checks and passes over the local array."""
    p, q = default_shape(ranks)
    flops = 2 * _PROBE_VECTORS * n * n / ranks
    passes = _FIXED_PASSES + _PROBE_PASSES + sum(s.passes for s in steps)
    entries, messages = n * n / ranks / 2 + _PROBE_VECTORS * n, _PROBE_PASSES * 0.8 * (p + q + 2)
    if ranks == 1:
        entries = messages = 0.0
    return Costs(flops, flops, 0, _ENTRY_BYTES * entries, messages, _ENTRY_BYTES * n * n / ranks * passes)


def _operations(steps: Sequence[StepModel], definite: bool) -> list[Operation]:
    """A factorization checks the branch. Off the definite variant, two do, and one gives the lower bound."""
    return [FACTORIZATION] * (1 if definite else 3) + [
        operation for step in steps for operation in step.operations
    ]


def costs(n: int, ranks: int, block: int, steps: Sequence[StepModel], definite: bool) -> Costs:
    parts = [_operation_costs(operation, n, ranks, block) for operation in _operations(steps, definite)]
    return Costs(*np.sum([*parts, _other_costs(n, ranks, steps)], axis=0).tolist())


def seconds(
    n: int, ranks: int, block: int, steps: Sequence[StepModel], definite: bool, machine: Machine
) -> dict[str, float]:
    """The time by its cause. `panels` and `network` are the parts that the updates do not hide.

    With look-ahead, an operation takes as long as the slower of its updates and its chain of panels, in which
    each panel is solved and then sent, plus one panel to start. A broadcast takes one latency for each level
    of its tree.
    """
    q, panels = default_shape(ranks)[1], -(-n // panel_width(n, default_shape(ranks), block))
    levels = max(1.0, math.log2(q))

    def on_network(work: Costs) -> float:
        return work.bytes_received / machine.bandwidth + work.messages * levels * machine.latency

    other = _other_costs(n, ranks, steps)
    total = {
        "products": other.flops / machine.rate,
        "panels": 0.0,
        "memory": other.bytes_touched / machine.memory,
        "network": on_network(other),
    }
    for operation in _operations(steps, definite):
        work = _operation_costs(operation, n, ranks, block)
        products = work.flops / machine.rate / (_STAIRCASE_EFFICIENCY if operation.lower else 1)
        solves, network = work.panel_flops / machine.rate / _SOLVE_EFFICIENCY, on_network(work)
        exposed = 1.0
        if operation.look_ahead:
            # The process columns take turns at the solves, whose flops `products` has at too high a rate.
            products += (1 - _SOLVE_EFFICIENCY) * solves / q
            exposed = max(1 - products / (solves + network or 1), 0) + (ranks > 1) / panels
        total["products"] += products
        total["panels"] += exposed * solves + panels * _SECONDS_PER_PANEL
        total["network"] += exposed * network
        total["memory"] += 2 * work.bytes_received / machine.memory
    return total
