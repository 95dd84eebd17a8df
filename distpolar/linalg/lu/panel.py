"""Factoring one LU panel within its process column, and applying its row interchanges."""

from typing import Literal, get_args

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, double_of
from distpolar.kernels.blas import gemm, laswp, trsm
from distpolar.linalg.lu.tournament import factored_tournament, local_lu, moved_rows
from distpolar.matrix.axis import Axis
from distpolar.matrix.gather import move_rows

Pivoting = Literal["tournament", "partial"]


def checked_pivoting(pivoting: str) -> Pivoting:
    """Return the name of a kind of pivoting, or raise if it is not one."""
    for known in get_args(Pivoting):
        if isinstance(pivoting, str) and pivoting == known:
            return known
    raise InputError(f"pivoting is 'tournament' or 'partial', not {pivoting!r}")


def interchange(local: Array, rows: Axis, swaps: Array) -> None:
    """Exchange rows i and swaps[i], for i = 0, 1, …, of a column-major array distributed along `rows`."""
    if rows.team.size == 1:
        laswp(local, swaps)
        return
    targets, sources = moved_rows(swaps)
    moves = sources != targets
    move_rows(local, rows, sources[moves], local, rows, targets[moves], "F")


def _swaps_to_front(winners: Array) -> Array:
    """The successive interchanges that bring `winners` to the front, in their order."""
    # Only rows that have moved are recorded. Any other is still at the place of its own index.
    place_of_row: dict[int, int] = {}
    row_at_place: dict[int, int] = {}
    swaps = []
    for front, winner in enumerate(winners.tolist()):
        place = place_of_row.get(winner, winner)
        displaced = row_at_place.get(front, front)
        place_of_row[displaced] = place
        row_at_place[place] = displaced
        swaps.append(place)
    return np.array(swaps, np.intp)


def _factor_by_tournament(panel: Array, rows: Axis) -> Array:
    """Overwrite each row of a panel with its row of L and U, and return the pivot rows. No row moves."""
    factors, winners = factored_tournament(rows.team, panel, rows.indices)
    if not factors.diagonal().all():
        # The winners' U is singular, so the other rows cannot be divided by it.
        return _factor_by_partial_pivoting(panel, rows)
    trsm(panel, factors, lower=False)
    is_local = rows.owners(winners) == rows.team.rank
    panel[rows.positions(winners[is_local])] = factors[is_local]
    return winners


def _largest_among(entries: Array, eligible: Array) -> int:
    """The index of the largest magnitude among the eligible entries."""
    magnitudes = np.where(eligible, np.abs(entries), -1)
    return int(magnitudes.argmax())


def _factor_by_partial_pivoting(panel: Array, rows: Axis) -> Array:
    """Overwrite each row of a panel with its row of L and U, and return the pivot rows. No row moves.

    One reduction for each column both finds the pivot and delivers its row to every rank.
    """
    team = rows.team
    width = panel.shape[1]
    is_free = np.ones(len(panel), bool)
    winners = np.empty(width, np.intp)
    for j in range(width):
        # A rank's candidate is its best row's index plus 1, then that row. A double holds any index exactly.
        candidates = np.zeros((team.size, width + 1), double_of(panel.dtype))
        if is_free.any():
            best = _largest_among(panel[:, j], is_free)
            candidates[team.rank, 0] = rows.indices[best] + 1
            candidates[team.rank, 1:] = panel[best]
        candidates = team.sum(candidates)
        labels = candidates[:, 0].real
        candidate_rows = candidates[:, 1:]

        owner = _largest_among(candidate_rows[:, j], labels != 0)
        winners[j] = int(labels[owner]) - 1
        pivot_row = candidate_rows[owner].astype(panel.dtype)
        if owner == team.rank:
            is_free[best] = False

        # Eliminate column j from the rows that are not pivots yet.
        if pivot_row[j]:
            panel[is_free, j] /= pivot_row[j]
            multipliers = np.where(is_free, panel[:, j], 0)[:, None]
            gemm(-1, multipliers, pivot_row[None, j + 1 :], 1, panel[:, j + 1 :])
    return winners


def factor_panel(panel: Array, rows: Axis, pivoting: Pivoting) -> Array:
    """Overwrite a contiguous, column-major panel, distributed along `rows`, with L and U.

    Returns the row interchanges.
    """
    if rows.team.size == 1:
        _, swaps = local_lu(panel, overwrite=True)
        return swaps
    if pivoting == "tournament":
        winners = _factor_by_tournament(panel, rows)
    else:
        winners = _factor_by_partial_pivoting(panel, rows)
    swaps = _swaps_to_front(winners)
    interchange(panel, rows, swaps)
    return swaps
