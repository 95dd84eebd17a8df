"""Rounds of blocked swaps: what general and symplectic swaps have in common.

In a round, one reduction elects the rows and columns with the largest entries. Greedy pivoting on the small
block where they cross picks the swaps, and one product applies them all. Every swap enlarges the volume of
the rows that hold the identity, so the rounds end.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from distpolar.errors import BreakdownError, ConvergenceError, InputError
from distpolar.kernels.arrays import Array, epsilon
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.tasks import TaskGraph

# A round takes no pivot below this share of the largest entry: smaller ones would let the others grow.
_SMALLEST_PIVOT_SHARE = 0.1
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 8, 256


class Peaks(NamedTuple):
    """The largest magnitude in each row and column, and the row in which each column has it."""

    of_rows: Array
    of_columns: Array
    rows: Array

    @property
    def largest(self) -> float:
        return float(self.of_rows.max(initial=0))


class Swaps(Protocol):
    """One kind of swap. `limit` is the bound on the entries that it can always reach."""

    block: DistMatrix
    limit: float
    lower: bool

    def gather(self, peaks: Peaks, count: int) -> Any:
        """The panels of `count` candidates, the largest entry among them."""

    def choose(self, candidates: Any, threshold: float, most: int) -> Array:
        """The net effect of at most `most` greedy swaps on entries above `threshold`, as a mask."""

    def apply(self, candidates: Any, chosen: Array) -> None: ...


def checked_tau(tau: object, limit: float, name: str) -> float:
    if not isinstance(tau, Real) or not float(tau) > limit:
        raise InputError(f"tau must be a number above {name}, not {tau!r}")
    return float(tau)


def find_peaks(a: DistMatrix, lower: bool = False) -> Peaks:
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
    # Magnitudes sort as their bit patterns do, so a column's last bits can carry its row through the maximum.
    keys = np.where(np.isnan(sizes), np.inf, sizes).view(np.int64)
    keys[m:] = keys[m:] >> row_bits << row_bits | rows
    keys = a.grid.everyone.max(keys)
    rows = keys[m:] & ((1 << row_bits) - 1)
    return Peaks(keys[:m].view(np.float64), (keys[m:] - rows).view(np.float64), rows)


def ranked(sizes: Array) -> Array:
    return np.argsort(-sizes, kind="stable")


def first_distinct(indices: Array, count: int) -> Array:
    return indices[np.sort(np.unique(indices, return_index=True)[1])[:count]]


def owned(axis: Axis, indices: Array) -> tuple[Array, Array]:
    """Which of `indices` this rank owns, as places in that list, and where it stores them."""
    places = np.flatnonzero(axis.owners(indices) == axis.team.rank)
    return places, axis.positions(indices[places])


def own_rows(local: Array, axis: Axis, wanted: Array) -> Array:
    """The rows `wanted` of an array along `axis`, zero where another rank owns them.

    Summing these over the team gathers them with one message, however many ranks own some.
    """
    rows = np.zeros((len(wanted), local.shape[1]), local.dtype)
    places, stored = owned(axis, wanted)
    rows[places] = local[stored]
    return rows


def _run_round(swaps: Swaps, peaks: Peaks, threshold: float, pivoting: str, number: int) -> Peaks:
    block, team = swaps.block, swaps.block.grid.everyone
    count = min(max(2 * block.block_size, _FEWEST_CANDIDATES), _MOST_CANDIDATES)

    def choose(candidates: Any) -> Array:
        if pivoting == "partial":
            return swaps.choose(candidates, 0, 1)
        # One rank decides, since rounding may differ between machines.
        return team.broadcast(swaps.choose(candidates, threshold, 0 if team.rank else 4 * count))

    def gather() -> Any:
        return swaps.gather(peaks, 1 if pivoting == "partial" else count)

    graph = TaskGraph("swaps")
    search: Callable[[], Peaks] = lambda: find_peaks(block, swaps.lower)  # noqa: E731
    candidates = graph.add_transfer(("candidates", number), gather)
    chosen = graph.add_transfer(("pivots", number), choose, candidates)
    updated = graph.add(("update", number), swaps.apply, candidates, chosen)
    return graph.run(graph.add_transfer(("search", number), search, after=[updated]))


def swap_until_bounded(swaps: Swaps, tau: float, pivoting: str, peaks: Peaks) -> None:
    """Swap until no entry exceeds `tau`, from a block that has these `peaks`.

    Partial pivoting makes one swap in a round.
    """
    block, eps = swaps.block, epsilon(swaps.block.dtype)
    # Swaps that gain no more than rounding errors could go round in circles.
    bound = max(tau, swaps.limit * (1 + 16 * eps))
    for number in range(64 * (block.shape[1] + 16)):
        if not math.isfinite(peaks.largest):
            raise BreakdownError("the entries of the graph basis overflowed")
        if peaks.largest <= bound:
            if peaks.largest > tau:
                block.local *= tau / peaks.largest * (1 - 2 * eps)
            return
        threshold = max(bound, _SMALLEST_PIVOT_SHARE * peaks.largest)
        with np.errstate(all="ignore"):
            peaks = _run_round(swaps, peaks, threshold, pivoting, number)
    raise ConvergenceError(f"swaps did not bring the graph basis down to tau = {tau}; choose a larger tau")
