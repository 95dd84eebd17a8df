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
from distpolar.runtime.tasks import TaskGraph, operation
from distpolar.runtime.team import Team

# A round takes no pivot below this fraction of the largest entry: smaller ones would let the others grow.
_SMALLEST_PIVOT_FRACTION = 0.1
# Pivots are chosen within the candidates' submatrix, and may give large multipliers outside it. A round ends
# before the first pivot with a multiplier above this bound.
LARGEST_SWAP_MULTIPLIER = 32.0
# When candidates are ranked, a swap that leads towards the starting basis is weighted by this factor.
_START_WEIGHT = 2.0
# A round has two blocks of candidates, or as many as it takes to swap all columns in this many rounds.
_ROUNDS_FOR_ALL_COLUMNS = 4
# The number of candidates stays within these limits, since every rank factors their submatrix.
_FEWEST_CANDIDATES = 8
_MOST_CANDIDATES = 256
# Swaps that increase the determinant only by a rounding error could cycle. So an entry is left alone unless
# it exceeds the limit of the swaps by this many ε.
_CYCLE_MARGIN = 16


class Exchange(NamedTuple):
    """Swaps as one update: zero the block's pivot `rows` and `columns`, and then subtract left · rightᵀ.

    `left` is along the block's rows, and `right` along its columns.
    """

    rows: Array
    columns: Array
    left: Array
    right: Array


class Swaps(Protocol):
    """One kind of swap. Such swaps can always reduce the entries to at most `limit`.

    `lower` says that only the lower triangle of `block` is stored.
    """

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
    """Return tau as a float, or raise unless it is a number above `limit`, which messages call `name`."""
    if not isinstance(tau, Real) or not float(tau) > limit:
        raise InputError(f"tau must be a number above {name}, not {tau!r}")
    return float(tau)


def ranked(magnitudes: Array, preferred: Array, threshold: float) -> Array:
    """Indices by decreasing magnitude. Among those above `threshold`, the `preferred` are weighted up.

    The largest always comes first.
    """
    is_weighted = preferred & (magnitudes > threshold)
    scores = np.where(is_weighted, _START_WEIGHT * magnitudes, magnitudes)
    scores[magnitudes.argmax()] = np.inf
    return np.argsort(-scores, kind="stable")


def first_distinct(indices: Array, count: int) -> Array:
    """The first `count` distinct values of `indices`, in their order."""
    _, first_places = np.unique(indices, return_index=True)
    return indices[np.sort(first_places)[:count]]


def owned(axis: Axis, indices: Array) -> tuple[Array, Array]:
    """Which of `indices` this rank owns, as positions in that list, and their local indices."""
    places = np.flatnonzero(axis.owners(indices) == axis.team.rank)
    return places, axis.positions(indices[places])


def summed_rows(local: Array, axis: Axis, wanted: Array, order: Order) -> Array:
    """The rows `wanted` of an array distributed along `axis`, on every rank of its team.

    Each rank adds its own rows to zeros, so this takes one message however many ranks own some.
    """
    places, local_rows = owned(axis, wanted)
    owns_all = len(places) == len(wanted)
    allocate = np.empty if owns_all else np.zeros
    rows = allocate((len(wanted), local.shape[1]), local.dtype, order)
    copy_rows(rows, places, local, local_rows)
    return axis.team.sum_in_place(rows)


def agreed_multipliers(team: Team, multipliers: Array, pivots: Array, most: int) -> Array:
    """The largest multiplier of each of at most `most` pivots, over all ranks, in one reduction.

    Every rank has chosen the pivots for itself, and their rounding may differ. A pivot on whose row of
    `pivots` they disagree gets infinity.
    """
    count = len(pivots)
    # Each pivot has a row with its multiplier and its row of `pivots`. Unused rows hold −1.
    table = np.full((most, 1 + pivots.shape[1]), -1.0)
    table[:count, 0] = multipliers
    table[:count, 1:] = pivots
    # The maximum of the negated table gives the minimum in the same message.
    maximum, negated_minimum = team.max([table, -table])
    ranks_agree = (maximum[:count, 1:] == -negated_minimum[:count, 1:]).all(axis=1)
    return np.where(ranks_agree, maximum[:count, 0], np.inf)


def _exchange_tile(
    swaps: Swaps, exchange: Value[Exchange], i: slice, j: slice, scan: Value[TileMaxima]
) -> None:
    """Apply the swaps to one tile, and scan it for the next round while it is in cache."""
    block = swaps.block
    pivot_rows, pivot_columns, left, right = exchange.value
    tile = block.local[i, j]
    row_indices = block.row_indices[i]
    column_indices = block.column_indices[j]
    tile[np.isin(row_indices, pivot_rows)] = 0
    tile[:, np.isin(column_indices, pivot_columns)] = 0
    if swaps.lower:
        for rows, columns in staircase(row_indices, column_indices):
            gemm(-1, left[i][rows], right[j][columns].T, 1, tile[rows, columns])
    else:
        gemm(-1, left[i], right[j].T, 1, tile)
    scan.value = scan_tile(tile, row_indices, column_indices, lower=swaps.lower)


def _add_tile_updates(
    graph: TaskGraph, swaps: Swaps, exchange: Value[Exchange], count: int
) -> list[Value[TileMaxima]]:
    """Add a task for each tile that applies up to `count` swaps. Returns the maxima that these will find."""
    block = swaps.block
    scans = []
    for j in block.region.tile_spans(1):
        for i in block.region.tile_spans(0):
            if swaps.lower and block.row_indices[i][-1] < block.column_indices[j][0]:
                # This tile lies above the diagonal.
                continue
            scan = Value[TileMaxima]()
            tile = block.region[i, j]
            work = partial(_exchange_tile, swaps, exchange, i, j, scan)
            graph.task("update", work, [exchange], [tile, scan], flops=2 * count * tile.size)
            scans.append(scan)
    return scans


def _candidate_count(block: DistMatrix, pivoting: str) -> int:
    if pivoting == "partial":
        return 1
    count = max(2 * block.block_size, block.shape[1] // _ROUNDS_FOR_ALL_COLUMNS)
    return min(max(count, _FEWEST_CANDIDATES), _MOST_CANDIDATES)


def _run_round(swaps: Swaps, maxima: Maxima, threshold: float, count: int, number: int) -> Maxima:
    """Do one round of swaps among `count` candidates, and return the maxima of the new block."""
    block = swaps.block
    team = block.grid.everyone
    # This holds the gathered candidates, until their factors replace them.
    candidates = Value[Any]()
    exchange = Value[Exchange]()
    new_maxima = Value[Maxima]()

    def gather() -> None:
        candidates.value = swaps.gather(maxima, threshold, count)

    def factor() -> None:
        candidates.value = swaps.factor(candidates.value, threshold)

    def accept() -> None:
        exchange.value = swaps.accept(candidates.value)

    def reduce(scans: list[Value[TileMaxima]]) -> None:
        new_maxima.value = reduce_maxima(block, [scan.value for scan in scans])

    with operation("swaps") as graph:
        graph.panel = number
        graph.transfer(team, "candidates", gather, [block.region], [candidates])
        graph.task("factor", factor, writes=[candidates], flops=count**2 * sum(block.local.shape))
        graph.transfer(team, "pivot test", accept, [candidates], [exchange])
        scans = _add_tile_updates(graph, swaps, exchange, count)
        graph.transfer(team, "search", partial(reduce, scans), scans, [new_maxima])
    return new_maxima.value


def swap_until_bounded(swaps: Swaps, tau: float, pivoting: str, maxima: Maxima | None = None) -> None:
    """Swap until no entry exceeds `tau`; with partial pivoting, one swap in a round.

    `maxima` are those of the block, if the caller has them.
    """
    block = swaps.block
    eps = epsilon(block.dtype)
    if maxima is None:
        maxima = find_maxima(block, lower=swaps.lower)
    bound = max(tau, swaps.limit * (1 + _CYCLE_MARGIN * eps))
    count = _candidate_count(block, pivoting)
    # The rounds end in exact arithmetic, so this generous limit is only a safeguard.
    most_rounds = 64 * (block.shape[1] + 16)
    for number in range(most_rounds):
        largest = maxima.largest
        if not math.isfinite(largest):
            raise BreakdownError("the entries of the graph basis overflowed")
        if largest <= bound:
            if largest > tau:
                # The excess is a rounding error. Scaling removes it, with room for its own rounding.
                block.local *= tau / largest * (1 - 2 * eps)
            return
        threshold = max(bound, _SMALLEST_PIVOT_FRACTION * largest)
        with np.errstate(all="ignore"):
            maxima = _run_round(swaps, maxima, threshold, count, number)
    raise ConvergenceError(f"swaps did not bring the graph basis down to tau = {tau}; choose a larger tau")
