"""Rounds of blocked swaps: what general and symplectic swaps have in common.

In a round, one reduction selects the rows and columns with the largest entries as candidates. Complete
pivoting on the submatrix where they cross picks the swaps, and one product applies them all. Every swap
increases |det| of the rows that hold the identity, so the rounds terminate.
"""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from distpolar.errors import BreakdownError, ConvergenceError, InputError
from distpolar.kernels.arrays import Array, Order, copy_rows, epsilon
from distpolar.kernels.blas import gemm
from distpolar.kernels.staircase import staircase
from distpolar.linalg.graph_basis.maxima import Maxima, TileMaxima, find_maxima, reduce_maxima, scan_tile
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.regions import Value
from distpolar.runtime.tasks import operation
from distpolar.runtime.team import Team

# A round takes no pivot below this fraction of the largest entry: smaller ones would let the others grow.
_SMALLEST_PIVOT_FRACTION = 0.1
# Pivots are chosen within the candidates' submatrix, and may give large multipliers outside it. A round ends
# before the first pivot with a multiplier above this bound.
LARGEST_SWAP_MULTIPLIER = 32.0
# When candidates are ranked, a swap that leads towards the starting basis is weighted by this factor.
_START_WEIGHT = 2.0
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 8, 256


class Exchange(NamedTuple):
    """Swaps as one update: zero the block's pivot `rows` and `columns`, and then subtract left · rightᵀ.

    `left` is along the block's rows, and `right` along its columns.
    """

    rows: Array
    columns: Array
    left: Array
    right: Array


class Swaps(Protocol):
    """One kind of swap. Such swaps can always reduce the entries to at most `limit`."""

    block: DistMatrix
    limit: float
    lower: bool

    def gather(self, maxima: Maxima, threshold: float, count: int) -> Any:
        """Gather the panels of `count` candidates, chosen so that they include the largest entry."""

    def factor(self, candidates: Any, threshold: float) -> Any:
        """Choose pivots above `threshold`, at least one, and compute their multipliers on this rank."""

    def accept(self, factored: Any) -> Exchange:
        """Agree on the leading pivots that are stable on all ranks, and record them as swapped."""


def checked_tau(tau: object, limit: float, name: str) -> float:
    if not isinstance(tau, Real) or not float(tau) > limit:
        raise InputError(f"tau must be a number above {name}, not {tau!r}")
    return float(tau)


def ranked(sizes: Array, preferred: Array, threshold: float) -> Array:
    """Indices by decreasing size. Among the sizes above `threshold`, the `preferred` are weighted up.

    The largest always comes first.
    """
    weighted = np.where(preferred & (sizes > threshold), _START_WEIGHT * sizes, sizes)
    weighted[sizes.argmax()] = np.inf
    return np.argsort(-weighted, kind="stable")


def first_distinct(indices: Array, count: int) -> Array:
    return indices[np.sort(np.unique(indices, return_index=True)[1])[:count]]


def owned(axis: Axis, indices: Array) -> tuple[Array, Array]:
    """Which of `indices` this rank owns, as positions in that list, and their local indices."""
    places = np.flatnonzero(axis.owners(indices) == axis.team.rank)
    return places, axis.positions(indices[places])


def summed_rows(local: Array, axis: Axis, wanted: Array, order: Order) -> Array:
    """The rows `wanted` of an array distributed along `axis`, on every rank of its team.

    Each rank adds its own rows to zeros, so this takes one message however many ranks own some.
    """
    places, stored = owned(axis, wanted)
    rows = (np.zeros if len(places) < len(wanted) else np.empty)(
        (len(wanted), local.shape[1]), local.dtype, order
    )
    copy_rows(rows, places, local, stored)
    return axis.team.sum_in_place(rows)


def agreed_multipliers(team: Team, multipliers: Array, pivots: Array, most: int) -> Array:
    """The largest multiplier of each of at most `most` pivots, over all ranks, in one reduction.

    Every rank has chosen the pivots for itself, and their rounding may differ. A pivot on whose row of
    `pivots` they disagree gets infinity.
    """
    mine = np.full((most, 1 + pivots.shape[1]), -1.0)
    mine[: len(pivots)] = np.column_stack([multipliers, pivots])
    highest, lowest = team.max([mine, -mine])[:, : len(pivots)]
    return np.where((highest == -lowest)[:, 1:].all(axis=1), highest[:, 0], np.inf)


def _exchange_tile(
    swaps: Swaps, exchange: Value[Exchange], i: slice, j: slice, found: Value[TileMaxima]
) -> None:
    """Apply the swaps to one tile, and scan it for the next round while it is in cache."""
    block, (rows, columns, left, right) = swaps.block, exchange.value
    tile, row_indices, column_indices = block.local[i, j], block.row_indices[i], block.column_indices[j]
    tile[np.isin(row_indices, rows)] = 0
    tile[:, np.isin(column_indices, columns)] = 0
    for down, across in staircase(row_indices, column_indices) if swaps.lower else [(slice(None),) * 2]:
        gemm(-1, left[i][down], right[j][across].T, 1, tile[down, across])
    found.value = scan_tile(tile, row_indices, column_indices, swaps.lower)


def _run_round(swaps: Swaps, maxima: Maxima, threshold: float, pivoting: str, number: int) -> Maxima:
    block, team = swaps.block, swaps.block.grid.everyone
    count = (
        1 if pivoting == "partial" else min(max(2 * block.block_size, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    )
    state, exchange, result = Value[Any](), Value[Exchange](), Value[Maxima]()
    scans: list[Value[TileMaxima]] = []

    def gather() -> None:
        state.value = swaps.gather(maxima, threshold, count)

    def factor() -> None:
        state.value = swaps.factor(state.value, threshold)

    def accept() -> None:
        exchange.value = swaps.accept(state.value)

    def reduce() -> None:
        result.value = reduce_maxima(block, [scan.value for scan in scans])

    with operation("swaps") as graph:
        graph.panel = number
        graph.transfer(team, "candidates", gather, [block.region], [state])
        graph.task("factor", factor, writes=[state], flops=count**2 * sum(block.local.shape))
        graph.transfer(team, "pivot test", accept, [state], [exchange])
        for j in block.region.tile_spans(1):
            for i in block.region.tile_spans(0):
                if not swaps.lower or block.row_indices[i][-1] >= block.column_indices[j][0]:
                    scans.append(Value())
                    tile, work = block.region[i, j], partial(_exchange_tile, swaps, exchange, i, j, scans[-1])
                    graph.task("update", work, [exchange], [tile, scans[-1]], flops=2 * count * tile.size)
        graph.transfer(team, "search", reduce, scans, [result])
    return result.value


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
