"""A latency–bandwidth–flop model of the time of `sign` on a real square matrix, with overlap.

Its times are predictions. `scaling/model.py` measures their error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpolar.iteration.kinds import StepModel
from distpolar.linalg.costs import FACTORIZATION, Operation
from distpolar.matrix.axis import panel_width
from distpolar.runtime.grid import default_shape
from distpolar.studies.network import Network

_ENTRY_BYTES = 8
# The estimates and checks multiply the matrix by this many vectors, in this many passes over it.
_PROBE_VECTORS = 184
_PROBE_PASSES = 35
# On a p × q grid, each of those passes takes about this fraction of p + q + 2 messages.
_PROBE_MESSAGE_FRACTION = 0.8
# Copies of a rank's local array that the work before and after the iteration amounts to.
_FIXED_PASSES = 16
# Rates of triangular solves and of staircase updates, as fractions of a product's.
_SOLVE_EFFICIENCY = 0.6
_STAIRCASE_EFFICIENCY = 0.88
# The steps of a staircase are a block wide, but no wider than this.
_WIDEST_STAIR = 128
# The interpreter's seconds for each panel, with the waiting that they cause: in an operation that only
# updates, in one that factors its diagonal blocks, and in a round of swaps. Fitted to simulations on 4 to 64
# ranks.
_SECONDS_PER_UPDATING_PANEL = 1.7e-3
_SECONDS_PER_FACTORING_PANEL = 3e-3
_SECONDS_PER_SWAPPING_PANEL = 11e-3
# A single rank has no transfers and no threads, and takes this fraction of those seconds.
_SINGLE_RANK_FRACTION = 1 / 3
# In those simulations, a core copied about this many bytes in the time of a flop.
_COPIED_BYTES_PER_FLOP = 0.5


class Machine(NamedTuple):
    """The speeds that one rank sees.

    `rate` is in flops per second, `memory` and the network's `bandwidth` in bytes per second, and `latency`
    in seconds for each message.
    """

    rate: float
    memory: float
    bandwidth: float
    latency: float


# One core of a cluster, with its share of the node's memory and network.
TYPICAL_MACHINE = Machine(rate=30e9, memory=3e9, bandwidth=0.4e9, latency=20e-6)


def scaled_machine(rate: float, network: Network | None) -> Machine:
    """A machine with this rate and a memory to match. Its network is the typical one, unless one is given."""
    machine = TYPICAL_MACHINE._replace(rate=rate, memory=_COPIED_BYTES_PER_FLOP * rate)
    if network is None:
        return machine
    return machine._replace(latency=network.latency, bandwidth=network.bandwidth)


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
    """The busiest rank's flops over the mean, for a matrix of blocks × blocks on a p × q grid."""
    i, j = np.indices((blocks, blocks))
    owners = (i % p) * q + j % q
    # The load of a block is that at its centre.
    block_loads = operation.load((i + 0.5) / blocks, (j + 0.5) / blocks)
    rank_loads = np.bincount(owners.ravel(), weights=block_loads.ravel())
    return float(rank_loads.max() / rank_loads.sum() * p * q)


def _entries_received(operation: Operation, p: int, q: int, n: int, joined_width: int | None) -> float:
    """The entries that the busiest rank receives, in units of n², on a p × q grid.

    `joined_width` is that of a panel, if it joins several blocks.
    """
    # A rank receives its share of each panel that another process column, or process row, owns.
    along_rows = operation.along_rows * (1 - 1 / q)
    along_columns = operation.along_columns * (1 - 1 / p)
    entries = along_rows / p + along_columns / q

    # The busiest rank owns none of a transposed panel, unless the grid's sides have no common divisor.
    to_rows = operation.to_rows
    to_columns = operation.to_columns
    if math.gcd(p, q) == 1:
        to_rows *= 1 - 1 / q
        to_columns *= 1 - 1 / p
    entries += to_rows / p
    entries += to_columns / q

    if joined_width is not None:
        # Such a panel is collected on one process row or column, and put back. So is its diagonal block.
        ranks = p * q
        entries += 2 * (along_rows + along_columns) / ranks
        entries += 4 * joined_width / n / ranks
    return entries


def _broadcast_messages(ranks: int) -> int:
    """A receiver's messages in a scattered broadcast: its share, and a swap with each other receiver."""
    return 1 + 2 * (ranks - 2)


def _messages_per_panel(operation: Operation, p: int, q: int, *, joins_blocks: bool) -> float:
    """The messages that the busiest rank takes part in for each panel, on a p × q grid."""
    common = math.gcd(p, q)
    of_panels = 0.0
    of_diagonal = 0.0
    of_joining = 0.0
    # A transposed panel comes from q / common, or p / common, other ranks.
    if q > 1:
        if operation.along_rows:
            of_panels += _broadcast_messages(q)
        if operation.to_rows:
            of_panels += q / common
        of_diagonal += 1
        of_joining += 2
    if p > 1:
        if operation.along_columns:
            of_panels += _broadcast_messages(p)
        if operation.to_columns:
            of_panels += p / common
        # The factor of a diagonal block goes down only its own process column, which is one in q.
        of_diagonal += 1 / q
        of_joining += 2

    messages = of_panels
    if operation.factors_diagonal:
        messages += of_diagonal
    if joins_blocks:
        messages += of_joining
    return messages


def _operation_costs(operation: Operation, n: int, ranks: int, block: int) -> Costs:
    """The costs of one distributed operation on a matrix of order n, with this block size."""
    p, q = default_shape(ranks)
    block = min(block, n)
    width = panel_width(n, (p, q), block) if operation.solves else block
    joins_blocks = width > block

    flops = operation.flops * n**3
    if operation.lower:
        # A staircase also computes about half a block above the diagonal.
        flops *= 1 + min(block, _WIDEST_STAIR) / n
    mean_flops = flops / ranks

    # One process column shares the solves of a panel, and one rank factors its diagonal block.
    panel_flops = operation.solves * n * n * width / p
    if operation.factors_diagonal:
        panel_flops += n * width**2

    entries = _entries_received(operation, p, q, n, width if joins_blocks else None)
    return Costs(
        mean_flops=mean_flops,
        flops=mean_flops * _imbalance(operation, math.ceil(n / block), p, q),
        panel_flops=panel_flops,
        bytes_received=_ENTRY_BYTES * entries * n * (n - block),
        messages=math.ceil(n / width) * _messages_per_panel(operation, p, q, joins_blocks=joins_blocks),
        bytes_touched=0,
    )


def _other_costs(n: int, ranks: int, steps: Sequence[StepModel]) -> Costs:
    """The costs of the estimates, the checks and the passes over the local array."""
    p, q = default_shape(ranks)
    local_entries = n * n / ranks
    probe_flops = 2 * _PROBE_VECTORS * n * n / ranks
    passes = _FIXED_PASSES + _PROBE_PASSES + sum(step.passes for step in steps)

    entries_received = 0.0
    messages = 0.0
    if ranks > 1:
        # A rank receives about half a local array, and all of the probe vectors.
        entries_received = local_entries / 2 + _PROBE_VECTORS * n
        messages = _PROBE_PASSES * _PROBE_MESSAGE_FRACTION * (p + q + 2)
    return Costs(
        mean_flops=probe_flops,
        flops=probe_flops,
        panel_flops=0,
        bytes_received=_ENTRY_BYTES * entries_received,
        messages=messages,
        bytes_touched=_ENTRY_BYTES * local_entries * passes,
    )


def _operations(steps: Sequence[StepModel], definite: bool) -> list[Operation]:
    """All distributed operations of a solve: the factorizations around the iteration, and then its steps."""
    # A factorization checks the branch. Off the definite variant, two do, and one gives the lower bound.
    factorizations = 1 if definite else 3
    operations = [FACTORIZATION] * factorizations
    for step in steps:
        operations.extend(step.operations)
    return operations


def costs(n: int, ranks: int, block: int, steps: Sequence[StepModel], definite: bool) -> Costs:
    """The costs of a whole solve that takes these steps, for the order n and this block size."""
    parts = [_operation_costs(operation, n, ranks, block) for operation in _operations(steps, definite)]
    parts.append(_other_costs(n, ranks, steps))
    totals = np.sum(parts, axis=0)
    return Costs(*totals.tolist())


def _network_seconds(work: Costs, machine: Machine) -> float:
    return work.bytes_received / machine.bandwidth + work.messages * machine.latency


def _exposed_fraction(updates: float, chain: float, ranks: int, panels: int) -> float:
    """The fraction of a `chain` of panels that the `updates` do not hide, from the seconds of both.

    With look-ahead, an operation takes as long as the slower of the two, plus one panel to start.
    """
    fraction = 0.0
    if chain != 0:
        fraction = max(1 - updates / chain, 0)
    if ranks > 1:
        fraction += 1 / panels
    return fraction


def _seconds_per_panel(operation: Operation, ranks: int) -> float:
    """The time for each panel that does not depend on its size."""
    if not operation.look_ahead:
        overhead = _SECONDS_PER_SWAPPING_PANEL
    elif operation.factors_diagonal:
        overhead = _SECONDS_PER_FACTORING_PANEL
    else:
        overhead = _SECONDS_PER_UPDATING_PANEL
    return overhead if ranks > 1 else _SINGLE_RANK_FRACTION * overhead


def seconds(
    n: int, ranks: int, block: int, steps: Sequence[StepModel], definite: bool, machine: Machine
) -> dict[str, float]:
    """The time of a whole solve, by its cause.

    Each panel of an operation is solved and then sent. "panels" and "network" are the parts of that chain
    that the updates do not hide. "panels" also holds the interpreter's time.
    """
    p, q = default_shape(ranks)
    panels = math.ceil(n / panel_width(n, (p, q), block))

    other = _other_costs(n, ranks, steps)
    total = {
        "products": other.flops / machine.rate,
        "panels": 0.0,
        "memory": other.bytes_touched / machine.memory,
        "network": _network_seconds(other, machine),
    }
    for operation in _operations(steps, definite):
        work = _operation_costs(operation, n, ranks, block)
        products = work.flops / machine.rate
        if operation.lower:
            products /= _STAIRCASE_EFFICIENCY
        solves = work.panel_flops / machine.rate / _SOLVE_EFFICIENCY
        network = _network_seconds(work, machine)

        exposed = 1.0
        if operation.look_ahead:
            # The process columns take turns at the solves, whose flops `products` has at too high a rate.
            products += (1 - _SOLVE_EFFICIENCY) * solves / q
            exposed = _exposed_fraction(products, solves + network, ranks, panels)

        total["products"] += products
        total["panels"] += exposed * solves + panels * _seconds_per_panel(operation, ranks)
        total["network"] += exposed * network
        # Each byte that is received passes through the memory twice.
        total["memory"] += 2 * work.bytes_received / machine.memory
    return total
