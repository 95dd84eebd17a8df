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
from distpolar.monitor import Monitor, Snapshot

Strip = tuple[Array, slice, slice]

STAGE = "tridiagonal form"
# Wider panels speed up the update, but add to the work that every rank repeats.
_PANEL_WIDTH = 32
_CHECKPOINTS = 16
# A strip of this size stays in the outer cache. Smaller ones cost more calls than they save.
_STRIP_ENTRIES = 1 << 18


def _add_product(m: DistMatrix, strips: list[Strip], v: Array, w: Array) -> None:
    """Add this rank's part of (L + Lᴴ) v to w. A strip of L is read from memory, and then from cache."""
    right, left = v[m.column_indices], conjugate(v[m.row_indices])
    down, across = np.zeros_like(left), np.zeros_like(right)
    with InBlas():
        for strip, i, j in strips:
            down[i] += strip @ right[j]
            across[j] = left[i] @ strip
    w[m.row_indices] += down
    w[m.column_indices] += conjugate(across)


def _panel_of_reflectors(
    m: DistMatrix, strips: list[Strip], panel: Array, tau: Array, *, from_first_rank: bool
) -> tuple[Array, Array]:
    """V and W. Overwrites the replicated `panel` with its reduced columns, and fills `tau`."""
    team, (n, width) = m.grid.everyone, panel.shape
    vs, ws = (np.zeros((n, width), m.dtype, "F") for _ in range(2))
    for j in range(width):
        column, v = panel[j:, j], vs[:, j]
        column[0] = column[0].real
        call("larfg", m.dtype, len(column) - 1, column[1:], column[2:], 1, tau[j:])
        if from_first_rank:
            team.broadcast(column)
            team.broadcast(tau[j : j + 1])
        v[j + 1], v[j + 2 :] = 1, column[2:]

        # One sum gives M v, and the change in the next column, for the M that the earlier reflectors have
        # left. The ranks share those reflectors.
        sums = np.zeros((n, 2), m.dtype, "F")
        w, change = sums.T
        _add_product(m, strips, v, w)
        if team.rank < j:
            mine = vs[:, team.rank : j : team.size], ws[:, team.rank : j : team.size]
            for left, right in (mine, mine[::-1]):
                sums -= left @ conjugate(np.array([conjugate(v) @ right, right[j + 1]]).T)
        team.sum_in_place(sums)
        # w = τ M v − ½ |τ|² (vᴴMv) v
        w[: j + 1] = 0
        w *= tau[j]
        w -= tau[j] * np.vdot(w, v) / 2 * v
        ws[:, j] = w
        if j + 1 < width:
            panel[j + 1 :, j + 1] += (change - w - np.conj(w[j + 1]) * v)[j + 1 :]
    return vs, ws


def _reduce_panel(m: DistMatrix, tau: Array) -> None:
    """Reduce the first len(tau) columns of m, and update the lower triangle of the rest."""
    width, team, original = len(tau), m.grid.everyone, m[:, : len(tau)].to_numpy()
    # With half its diagonal, the lower triangle L gives M = L + Lᴴ.
    add_to_diagonal(keep_lower(m), -(half_diagonal := diagonal(m) / 2))
    columns = m.strip_spans(_STRIP_ENTRIES)
    spans = [(slice(m.rows.count_before(int(m.column_indices[j.start])), None), j) for j in columns]
    strips = [(m.local[i, j], i, j) for i, j in spans]
    for from_first_rank in (False, True):
        panel = original.copy("F")
        vs, ws = _panel_of_reflectors(m, strips, panel, tau, from_first_rank=from_first_rank)
        # A reflector magnifies rounding errors, so all ranks need the same. Unlike processors may differ.
        checksum = zlib.crc32(tau.data, zlib.crc32(vs.T.data))
        if team.max([checksum, -checksum]).sum() == 0:
            break
    count_flops(
        4 * width * (sum(strip.size for strip, _, _ in strips) + width * len(panel) / team.size), m.dtype
    )
    store(add_to_diagonal(m, half_diagonal)[:, :width], panel)
    rest = m[width:, width:]
    left = np.hstack([x[width:][rest.row_indices] for x in (vs, ws)])
    right = conjugate(np.hstack([x[width:][rest.column_indices] for x in (ws, vs)]))
    for down, across in staircase(rest.row_indices, rest.column_indices):
        gemm(-1, left[down], right[across].T, 1, rest.local[down, across])


def _snapshot(m: DistMatrix, tau: Array, done: int) -> Snapshot:
    values = {"columns": done, "tau": [tau.real, tau.imag]}
    return Snapshot(STAGE, f"column {done} of the tridiagonal form", {"m": m}, values)


def reduce_to_tridiagonal(m: DistMatrix, monitor: Monitor) -> Array:
    """Overwrite the lower triangle of m with T and the reflectors, and return tau. Collective.

    It costs 4n³/3 flops. Half of them are products with one vector.
    """
    n, tau, done = m.shape[0], np.zeros(m.shape[0], m.dtype), 0
    if stored := monitor.checkpoints.load(STAGE):
        copy_into(m, stored.matrices["m"])
        done, (real, imaginary) = stored.values["columns"], np.array(stored.values["tau"])
        tau[:] = real + 1j * imaginary if m.dtype.kind == "c" else real
        del stored
    while done < n - 1:
        start, done = done, min(done + _PANEL_WIDTH, n - 1)
        _reduce_panel(m[start:, start:], tau[start:done])
        if _CHECKPOINTS * done // (n - 1) > _CHECKPOINTS * start // (n - 1):
            monitor.show(f"tridiagonal form: column {done} of {n}")
            monitor.checkpoints.after_step(partial(_snapshot, m, tau, done), last=done == n - 1)
    return tau
