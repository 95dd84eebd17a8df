"""A latency–bandwidth–flop model of the time of `sign` on a definite matrix."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.planning.flops import DEFINITE_STEP_FLOPS
from distpolar.runtime.grid import default_shape

_ENTRY_BYTES = 8
# The estimates and checks multiply the matrix by this many vectors, in this many passes over it.
_PROBE_VECTORS, _PROBE_PASSES = 184, 35
_STAIR_WIDTH = 32
# Passes over a rank's local array: before and after the iteration, and in each step.
_FIXED_PASSES, _STEP_PASSES = 16, 6


class Machine(NamedTuple):
    """Flops per second of one rank, bytes per second of memory and network, and seconds for each message."""

    rate: float
    memory: float
    bandwidth: float
    latency: float


class Costs(NamedTuple):
    """The costs of the busiest rank, except that `mean_flops` is the mean over all ranks.

    `panel_flops` lie on the critical path: the other ranks wait while they are done.
    """

    mean_flops: float
    flops: float
    panel_flops: float
    bytes_received: float
    messages: float
    bytes_touched: float


def _largest_fraction_of_triangle(blocks: int, p: int, q: int) -> float:
    i, j = np.tril_indices(blocks)
    owned = np.bincount(i % p * q + j % q, weights=np.where(i == j, 0.5, 1))
    return float(owned.max() / owned.sum())


def costs(n: int, ranks: int, block: int, steps: int) -> Costs:
    """Each step is one sweep of n / block panels over the lower triangle."""
    (p, q), panels = default_shape(ranks), -(-n // block)
    flops = steps * DEFINITE_STEP_FLOPS["newton"] * n**3
    common = math.gcd(p, q)

    def delivered(across: int, along: int) -> float:
        """The fraction of a panel that a rank receives: its own rows, and then the transposed ones."""
        transposed = 1 if common > 1 else 1 - 1 / along
        return (1 - 1 / across) / along + transposed / across

    sweep = n * (n - block) / 2 * (delivered(q, p) + delivered(p, q)) + n * block * (1 - 1 / ranks)
    mirror = n * n * (1 - (1 if common == 1 else 0) / ranks) / ranks / 2
    alone = ranks == 1
    sweep_messages = panels * (1 + (p > 1) * (1 + p / common) + (q > 1) * (1 + q / common))
    probe_messages = _PROBE_PASSES * 0.8 * (p + q + 2)
    # The estimates and checks, and the entries above the diagonal that a blocked triangular update computes.
    lower_order = n * n * (2 * _PROBE_VECTORS + steps * _STAIR_WIDTH * q) / ranks
    return Costs(
        mean_flops=flops / ranks + lower_order,
        flops=flops * _largest_fraction_of_triangle(panels, p, q) + lower_order,
        panel_flops=0
        if alone
        else steps * (n * block**2 / 3 + n * n * block / 2 * ((1 - 1 / q) / p + (1 - 1 / p) / q)),
        bytes_received=0 if alone else _ENTRY_BYTES * (steps * sweep + mirror + _PROBE_VECTORS * n),
        messages=0 if alone else steps * sweep_messages + probe_messages,
        bytes_touched=_ENTRY_BYTES * n * n / ranks * (_FIXED_PASSES + _PROBE_PASSES + steps * _STEP_PASSES),
    )


def seconds(work: Costs, ranks: int, machine: Machine) -> dict[str, float]:
    """No overlap is assumed, and a broadcast takes one latency for each level of its tree."""
    levels = max(1.0, math.log2(default_shape(ranks)[1]))
    return {
        "products": work.flops / machine.rate,
        "panels": work.panel_flops / machine.rate,
        "memory": (work.bytes_touched + 2 * work.bytes_received) / machine.memory,
        "network": work.bytes_received / machine.bandwidth + work.messages * levels * machine.latency,
    }
