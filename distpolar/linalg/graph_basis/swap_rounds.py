"""Rounds of blocked swaps: what general and symplectic swaps have in common.

In a round, one reduction selects the rows and columns with the largest entries as candidates. Greedy pivoting
on the submatrix where they cross picks the swaps, and one product applies them all. Every swap increases
|det| of the rows that hold the identity, so the rounds terminate.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from distpolar.errors import BreakdownError, ConvergenceError, InputError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.tasks import TaskGraph

# A round takes no pivot below this fraction of the largest entry: smaller ones would let the others grow.
_SMALLEST_PIVOT_FRACTION = 0.1
# Pivots are chosen within the candidates' submatrix, and may give large multipliers outside it. If any
# multiplier exceeds this bound, the pivots are rejected.
_LARGEST_MULTIPLIER = 32.0
# When candidates are ranked, a swap that leads towards the starting basis is weighted by this factor.
_START_WEIGHT = 2.0
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 8, 256


class Maxima(NamedTuple):
    """The largest magnitude in each row and column, and the row in which each column has it."""

    of_rows: Array
    of_columns: Array
    rows: Array

    @property
    def largest(self) -> float:
        return float(self.of_rows.max(initial=0))


class Plan(NamedTuple):
    """Swaps that are ready to `apply`, and the largest of their multipliers on this rank."""

    largest_multiplier: float
    apply: Callable[[], None]


class Swaps(Protocol):
    """One kind of swap. Such swaps can always reduce the entries to at most `limit`."""

    block: DistMatrix
    limit: float
    lower: bool

    def gather(self, maxima: Maxima, count: int) -> Any:
        """Gather the panels of `count` candidates, chosen so that they include the largest entry."""

    def choose(self, candidates: Any, threshold: float, most: int) -> Array:
        """Make 1 to `most` greedy swaps on entries above `threshold`. Returns their net effect as a mask."""

    def plan(self, candidates: Any, chosen: Array) -> Plan:
        """Compute the multipliers of the chosen pivots. The block is unchanged until the plan is applied."""


def checked_tau(tau: object, limit: float, name: str) -> float:
    if not isinstance(tau, Real) or not float(tau) > limit:
        raise InputError(f"tau must be a number above {name}, not {tau!r}")
    return float(tau)


def find_maxima(a: DistMatrix, lower: bool = False) -> Maxima:
    """Scan a, or its lower triangle, with one reduction. NaN counts as infinite."""
    (m, n), row_bits = a.shape, a.shape[0].bit_length()
    sizes, rows, local = np.zeros(m + n), np.zeros(n, np.int64), np.zeros(a.rows.count)
    for strip, i, j in a.strips():
        top, whole = np.searchsorted(a.row_indices, [j[0, 0], j[0, -1]]) if lower else (0, 0)
        if top < len(strip):
            magnitudes = np.abs(strip[top:])
            magnitudes[: whole - top][i[top:whole] < j] = 0
            best = magnitudes.argmax(axis=0)
            sizes[m + j[0]], rows[j[0]] = magnitudes[best, np.arange(len(best))], i[top + best, 0]
            np.maximum(local[top:], magnitudes.max(axis=1), out=local[top:])
    sizes[a.row_indices] = local
    # Nonnegative floats sort as their bit patterns do. Storing the row index in the low bits of a column's
    # maximum therefore gives the effect of MPI_MAXLOC from a plain MPI_MAX.
    keys = np.where(np.isnan(sizes), np.inf, sizes).view(np.int64)
    keys[m:] = keys[m:] >> row_bits << row_bits | rows
    keys = a.grid.everyone.max(keys)
    rows = keys[m:] & ((1 << row_bits) - 1)
    return Maxima(keys[:m].view(np.float64), (keys[m:] - rows).view(np.float64), rows)


def ranked(sizes: Array, preferred: Array) -> Array:
    """Indices by decreasing size, with the `preferred` weighted up. The largest always comes first."""
    weighted = np.where(preferred, sizes, sizes / _START_WEIGHT)
    weighted[sizes.argmax()] = np.inf
    return np.argsort(-weighted, kind="stable")


def largest_in(*panels: Array) -> float:
    return float(np.max([np.abs(panel).max(initial=0) for panel in panels]))


def first_distinct(indices: Array, count: int) -> Array:
    return indices[np.sort(np.unique(indices, return_index=True)[1])[:count]]


def owned(axis: Axis, indices: Array) -> tuple[Array, Array]:
    """Which of `indices` this rank owns, as positions in that list, and their local indices."""
    places = np.flatnonzero(axis.owners(indices) == axis.team.rank)
    return places, axis.positions(indices[places])


def own_rows(local: Array, axis: Axis, wanted: Array) -> Array:
    """The rows `wanted` of an array distributed along `axis`, zero where another rank owns them.

    Summing these over the team gathers them with one message, however many ranks own some.
    """
    rows = np.zeros((len(wanted), local.shape[1]), local.dtype)
    places, stored = owned(axis, wanted)
    rows[places] = local[stored]
    return rows


def _stable_plan(swaps: Swaps, threshold: float, most: int, candidates: Any) -> Plan:
    """Try ever fewer swaps until their multipliers are small. A single one, on the largest entry, is safe."""
    while True:
        chosen = swaps.choose(candidates, threshold, most)
        if most == 1:
            return swaps.plan(candidates, chosen)
        plan = swaps.plan(candidates, chosen) if chosen.any() else None
        # The same reduction tells whether all ranks chose alike, for their rounding may differ.
        refused = plan is None or not plan.largest_multiplier <= _LARGEST_MULTIPLIER
        anywhere = swaps.block.grid.everyone.max(np.concatenate([[refused], chosen, ~chosen]).astype(np.int8))
        if plan is not None and not anywhere[0] and anywhere.sum() == len(chosen):
            return plan
        most = max(1, min(most, int(anywhere[1 : 1 + len(chosen)].sum())) // 3)


def _run_round(swaps: Swaps, maxima: Maxima, threshold: float, pivoting: str, number: int) -> Maxima:
    count = min(max(2 * swaps.block.block_size, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    count, most = (1, 1) if pivoting == "partial" else (count, 2 * count)
    graph = TaskGraph("swaps")
    candidates = graph.add_transfer(("candidates", number), partial(swaps.gather, maxima, count))
    plan = graph.add_transfer(("pivots", number), partial(_stable_plan, swaps, threshold, most), candidates)
    updated = graph.add(("update", number), lambda ready: ready.apply(), plan)
    search = partial(find_maxima, swaps.block, swaps.lower)
    return graph.run(graph.add_transfer(("search", number), search, after=[updated]))


def swap_until_bounded(swaps: Swaps, tau: float, pivoting: str, maxima: Maxima | None = None) -> None:
    """Swap until no entry exceeds `tau`; with partial pivoting, one swap in a round.

    `maxima` are those of the block, if the caller has them.
    """
    block, eps = swaps.block, epsilon(swaps.block.dtype)
    maxima = maxima or find_maxima(block, swaps.lower)
    # Swaps that increase the determinant only by a rounding error could cycle.
    bound = max(tau, swaps.limit * (1 + 16 * eps))
    for number in range(64 * (block.shape[1] + 16)):
        if not math.isfinite(maxima.largest):
            raise BreakdownError("the entries of the graph basis overflowed")
        if maxima.largest <= bound:
            if maxima.largest > tau:
                block.local *= tau / maxima.largest * (1 - 2 * eps)
            return
        threshold = max(bound, _SMALLEST_PIVOT_FRACTION * maxima.largest)
        with np.errstate(all="ignore"):
            maxima = _run_round(swaps, maxima, threshold, pivoting, number)
    raise ConvergenceError(f"swaps did not bring the graph basis down to tau = {tau}; choose a larger tau")
