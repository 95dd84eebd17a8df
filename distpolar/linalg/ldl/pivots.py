"""Choosing the pivots of one LDLᴴ panel: a posteriori threshold pivoting.

A principal block of candidates is factored on one rank, its panel of L is formed, and the leading pivots
whose columns are bounded are kept. If too few pass, better candidates are tried.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from distpolar.errors import BreakdownError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import trsm
from distpolar.kernels.flops import count_flops
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.lu.tournament import tournament
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import keep_lower, largest_entry
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.panels import hermitian_columns
from distpolar.runtime.tasks import received

# On dense matrices, Bunch–Kaufman multipliers exceed 4 about once in a hundred columns, but hardly ever 8.
LARGEST_MULTIPLIER = 8.0
# Bunch and Parlett's threshold between 1 × 1 and 2 × 2 pivots. It bounds L by 2.79.
_ALPHA = (1 + 17**0.5) / 8

# The order of the pivots, the leading triangle of L, and D.
_BlockFactors = tuple[Array, Array, BlockDiagonal]


class Pivots(NamedTuple):
    """Accepted pivots. The panels are distributed like the rows of the matrix, which is not yet permuted."""

    indices: Array
    d: BlockDiagonal
    l: Array  # noqa: E741
    ld: Array
    leading_columns: Array


def _bunch_kaufman(block: Array, count: int) -> _BlockFactors:
    lower, d, order = scipy.linalg.ldl(block, check_finite=False)
    count_flops(len(block) ** 3 / 3, block.dtype)
    pivots = BlockDiagonal.of_hermitian(d.diagonal(), d.diagonal(-1)).leading(count)
    order = order[: len(pivots.singles)]
    return order, lower[order, : len(order)], pivots


def _bunch_parlett(block: Array, count: int) -> _BlockFactors:
    """Complete pivoting: slow, but its first pivot is stable if the block has the largest entry of all."""
    rest, columns, pivots = block.copy(), [], []
    order: list[int] = []
    free = np.ones(len(block), bool)
    while free.any() and len(order) < count:
        sizes = np.where(np.outer(free, free), np.abs(rest), -1)
        single = int(sizes.diagonal().argmax())
        pair = np.unravel_index(sizes.argmax(), sizes.shape)
        chosen = [single] if sizes[single, single] >= _ALPHA * sizes[pair] else [int(index) for index in pair]
        pivot = rest[np.ix_(chosen, chosen)]
        pivots.append(BlockDiagonal.of_hermitian(pivot.diagonal(), pivot.diagonal(-1)))
        free[chosen] = False
        coupling = rest[:, chosen] * free[:, None]
        columns.append(pivots[-1].divided_panel(coupling))
        rest -= columns[-1] @ conjugate(coupling).T
        rest = rest / 2 + conjugate(rest).T / 2
        order += chosen
    count_flops(2 * len(block) ** 2 * len(order), block.dtype)
    d = BlockDiagonal.joined(pivots).leading(count)
    kept = np.array(order[: len(d.singles)])
    return kept, np.hstack(columns)[kept, : len(kept)] + np.eye(len(kept), dtype=block.dtype), d


def _column_maxima(a: DistMatrix, panel: Array) -> Array:
    return a.grid.everyone.max(np.abs(panel).max(axis=0, initial=0))


def _largest_columns(a: DistMatrix, count: int) -> Array:
    """The columns with the largest entries, including both that hold the largest entry of a."""
    sizes = np.zeros(a.shape[0])
    for strip, i, j in keep_lower(a).strips():
        magnitudes = np.abs(strip)
        sizes[i[:, 0]] = np.maximum(sizes[i[:, 0]], magnitudes.max(axis=1))
        sizes[j[0]] = np.maximum(sizes[j[0]], magnitudes.max(axis=0))
    ranked = np.argsort(-a.grid.everyone.max(sizes), kind="stable")
    return np.union1d(ranked[:count], largest_entry(a)[1:])


def _candidate_sets(
    a: DistMatrix, width: int
) -> Iterator[tuple[Array, Array, Array, Callable[..., _BlockFactors]]]:
    """Three sets of candidates, each safer and more costly than the one before.

    Each gives the candidates' indices and columns, the order to try them in, and the function to factor them.
    """
    window = np.arange(width)
    leading = received(hermitian_columns(a, window))
    yield window, leading, window, _bunch_kaufman

    def widened(more: Array) -> tuple[Array, Array, Array]:
        more = np.setdiff1d(more, window)
        columns = np.empty((len(leading), width + len(more)), a.dtype, order="F")
        columns[:, :width], columns[:, width:] = leading, received(hermitian_columns(a, more))
        return np.concatenate([window, more]), columns, np.argsort(-_column_maxima(a, columns), kind="stable")

    # Only one process column runs the tournament, so that all ranks get the same winners.
    in_first_column = a.columns.team.rank == 0
    winners = tournament(a.rows.team, leading, a.row_indices)[1] if in_first_column else None
    yield *widened(np.asarray(a.columns.team.broadcast_object(winners))), _bunch_kaufman
    yield *widened(_largest_columns(a, width)), _bunch_parlett


def _accepted_pivots(
    a: DistMatrix,
    width: int,
    candidates: Array,
    columns: Array,
    order: Array,
    factor: Callable[..., _BlockFactors],
) -> Pivots:
    team = a.grid.everyone
    factors: Any = None
    if a.columns.team.rank == 0:
        block = received(gather_rows(columns, a.rows, candidates[order], "F"))
        if team.rank == 0:
            with np.errstate(all="ignore"):
                factors = factor(block[:, order], width)
    chosen, triangle, d = team.broadcast_object(factors)
    chosen = order[chosen]
    ld = columns.T[chosen].T
    trsm(ld, conjugate(triangle).T, lower=False, unit=True)
    multipliers = d.divided_panel(ld)
    mine = a.rows.owners(candidates[chosen]) == a.rows.team.rank
    multipliers[a.rows.positions(candidates[chosen][mine])] = triangle[mine]
    unbounded = np.flatnonzero(_column_maxima(a, multipliers) > LARGEST_MULTIPLIER)
    d = d.leading(int(unbounded[0])) if len(unbounded) else d
    kept = slice(len(d.singles))
    return Pivots(candidates[chosen[kept]], d, multipliers[:, kept], ld[:, kept], columns[:, :width])


def choose_pivots(a: DistMatrix, width: int) -> Pivots:
    """Between 1 and `width` stable pivots of the Hermitian matrix whose lower triangle a holds."""
    best = None
    for attempt, candidates in enumerate(_candidate_sets(a, width)):
        pivots = _accepted_pivots(a, width, *candidates)
        if best is None or len(pivots.indices) > len(best.indices):
            best = pivots
        if len(best.indices) >= width / (2, 8, width)[attempt]:
            return best
    raise BreakdownError("the LDLᴴ factorization met entries that are not finite")
