"""Reducing a Hermitian matrix to tridiagonal form on the grid, by Householder reflectors in panels.

A panel's reflectors V and their updates W are vectors that every rank holds, so a column takes one sum.
The trailing matrix becomes M − VWᴴ − WVᴴ once for each panel, as in LAPACK's `hetrd`.
"""

import zlib
from functools import partial

import numpy as np

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import call, gemm
from distpolar.kernels.flops import InBlas, count_flops
from distpolar.kernels.staircase import staircase
from distpolar.linalg.tall import store
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, diagonal, keep_lower
from distpolar.matrix.redistribute import copy_into
from distpolar.monitor import Checkpoints, Monitor, Snapshot
from distpolar.runtime.team import Team

# A view of a local array, with its local rows and columns.
Strip = tuple[Array, slice, slice]

STAGE = "tridiagonal form"
# Wider panels speed up the update, but add to the work that every rank repeats.
_PANEL_WIDTH = 32
# Progress is shown, and a checkpoint offered, this many times in a reduction.
_CHECKPOINTS = 16
# A strip of this size stays in the outer cache. Smaller ones cost more calls than they save.
_STRIP_ENTRIES = 1 << 18


def _lower_strips(m: DistMatrix) -> list[Strip]:
    """Cut this rank's part of the lower triangle into strips of columns, each from the diagonal down."""
    strips = []
    for columns in m.strip_spans(_STRIP_ENTRIES):
        first_column = int(m.column_indices[columns.start])
        rows = slice(m.rows.count_before(first_column), None)
        strips.append((m.local[rows, columns], rows, columns))
    return strips


def _add_product(m: DistMatrix, strips: list[Strip], v: Array, w: Array) -> None:
    """Add this rank's part of (L + Lᴴ) v to w. A strip of L is read from memory, and then from cache."""
    right = v[m.column_indices]
    left = conjugate(v[m.row_indices])
    # These become the local parts of L v and of vᴴ L.
    column_product = np.zeros_like(left)
    row_product = np.zeros_like(right)
    with InBlas():
        for strip, i, j in strips:
            column_product[i] += strip @ right[j]
            row_product[j] = left[i] @ strip
    w[m.row_indices] += column_product
    w[m.column_indices] += conjugate(row_product)


def _subtract_update(sums: Array, left: Array, right: Array, v: Array, next_column: int) -> None:
    """sums ← sums − left · rightᴴ · [v, e], where the unit vector e picks the next column."""
    coefficients = conjugate(np.array([conjugate(v) @ right, right[next_column]]).T)
    sums -= left @ coefficients


def _panel_of_reflectors(
    m: DistMatrix, strips: list[Strip], panel: Array, tau: Array, *, from_first_rank: bool
) -> tuple[Array, Array]:
    """Compute V and W. Overwrites the replicated `panel` with its reduced columns, and fills `tau`.

    With `from_first_rank`, all ranks take the reflectors of rank 0.
    """
    team = m.grid.everyone
    n, width = panel.shape
    vs = np.zeros((n, width), m.dtype, order="F")
    ws = np.zeros((n, width), m.dtype, order="F")
    for j in range(width):
        # The reflector I − τ v vᴴ clears this column below the subdiagonal.
        column = panel[j:, j]
        column[0] = column[0].real
        call("larfg", m.dtype, len(column) - 1, column[1:], column[2:], 1, tau[j:])
        if from_first_rank:
            team.broadcast(column)
            team.broadcast(tau[j : j + 1])
        v = vs[:, j]
        v[j + 1] = 1
        v[j + 2 :] = column[2:]

        # One sum gives M v, and the change in the next column, for the M that the earlier reflectors have
        # left. The ranks share those reflectors.
        sums = np.zeros((n, 2), m.dtype, order="F")
        w, change = sums.T
        _add_product(m, strips, v, w)
        if team.rank < j:
            share = slice(team.rank, j, team.size)
            _subtract_update(sums, vs[:, share], ws[:, share], v, j + 1)
            _subtract_update(sums, ws[:, share], vs[:, share], v, j + 1)
        team.sum_in_place(sums)

        # w = τ M v − ½ |τ|² (vᴴMv) v
        w[: j + 1] = 0
        w *= tau[j]
        w -= tau[j] * np.vdot(w, v) / 2 * v
        ws[:, j] = w

        if j + 1 < width:
            # The next column also takes its part of this reflector's −vwᴴ − wvᴴ, where v[j + 1] = 1.
            update = change - w - np.conj(w[j + 1]) * v
            panel[j + 1 :, j + 1] += update[j + 1 :]
    return vs, ws


def _same_on_all_ranks(team: Team, vs: Array, tau: Array) -> bool:
    """Whether all ranks have the same reflectors, to the bit."""
    checksum = zlib.crc32(vs.T.data)
    checksum = zlib.crc32(tau.data, checksum)
    largest, negated_smallest = team.max([checksum, -checksum])
    return bool(largest == -negated_smallest)


def _update_trailing(rest: DistMatrix, vs: Array, ws: Array) -> None:
    """rest ← rest − VWᴴ − WVᴴ in the lower triangle, as the one product [V, W] [W, V]ᴴ."""
    rows = rest.row_indices
    columns = rest.column_indices
    left = np.hstack([vs[rows], ws[rows]])
    right = conjugate(np.hstack([ws[columns], vs[columns]]))
    for i, j in staircase(rows, columns):
        gemm(-1, left[i], right[j].T, 1, rest.local[i, j])


def _reduce_panel(m: DistMatrix, tau: Array) -> None:
    """Reduce the first len(tau) columns of m, and update the lower triangle of the rest."""
    width = len(tau)
    team = m.grid.everyone
    original = m[:, :width].to_numpy()

    # With half its diagonal, the lower triangle L gives M = L + Lᴴ.
    keep_lower(m)
    half_diagonal = diagonal(m) / 2
    add_to_diagonal(m, -half_diagonal)
    strips = _lower_strips(m)

    # A reflector magnifies rounding errors, so all ranks need the same. Unlike processors may differ, and
    # then the panel is repeated.
    for from_first_rank in (False, True):
        panel = original.copy("F")
        vs, ws = _panel_of_reflectors(m, strips, panel, tau, from_first_rank=from_first_rank)
        if _same_on_all_ranks(team, vs, tau):
            break
    # Each column takes two products with the strips, and with this rank's share of the earlier reflectors.
    strip_entries = sum(strip.size for strip, _, _ in strips)
    reflector_entries = width * len(panel) / team.size
    count_flops(4 * width * (strip_entries + reflector_entries), m.dtype)

    add_to_diagonal(m, half_diagonal)
    store(m[:, :width], panel)
    _update_trailing(m[width:, width:], vs[width:], ws[width:])


def _snapshot(m: DistMatrix, tau: Array, done: int) -> Snapshot:
    values = {"columns": done, "tau": [tau.real, tau.imag]}
    return Snapshot(STAGE, f"column {done} of the tridiagonal form", {"m": m}, values)


def _resume(m: DistMatrix, tau: Array, checkpoints: Checkpoints) -> int:
    """Overwrite m and tau from a checkpoint, if there is one. Returns the number of finished columns."""
    snapshot = checkpoints.load(STAGE)
    if snapshot is None:
        return 0
    copy_into(m, snapshot.matrices["m"])
    real, imaginary = np.array(snapshot.values["tau"])
    tau[:] = real + 1j * imaginary if m.dtype.kind == "c" else real
    return snapshot.values["columns"]


def reduce_to_tridiagonal(m: DistMatrix, monitor: Monitor) -> Array:
    """Overwrite the lower triangle of m with T and the reflectors, and return tau. Collective.

    It costs 4n³/3 flops. Half of them are products with one vector.
    """
    n = m.shape[0]
    reflectors = n - 1
    tau = np.zeros(n, m.dtype)
    done = _resume(m, tau, monitor.checkpoints)
    for start in range(done, reflectors, _PANEL_WIDTH):
        stop = min(start + _PANEL_WIDTH, reflectors)
        _reduce_panel(m[start:, start:], tau[start:stop])
        checkpoints_before = _CHECKPOINTS * start // reflectors
        checkpoints_after = _CHECKPOINTS * stop // reflectors
        if checkpoints_after > checkpoints_before:
            monitor.show(f"tridiagonal form: column {stop} of {n}")
            monitor.checkpoints.after_step(partial(_snapshot, m, tau, stop), last=stop == reflectors)
    return tau
