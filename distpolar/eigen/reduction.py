"""Reducing a Hermitian matrix to tridiagonal form on the grid, by Householder reflectors in panels.

A panel's reflectors V and their updates W are vectors that every rank holds, so a column takes one broadcast
and one sum. The trailing matrix becomes M − VWᴴ − WVᴴ once for each panel, as in LAPACK's `hetrd`.
"""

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

STAGE = "tridiagonal form"
# Wider panels speed up the update, but add to the work that every rank repeats.
_PANEL_WIDTH = 32
_CHECKPOINTS = 16
# A strip of this size stays in the outer cache. Smaller ones cost more calls than they save.
_STRIP_ENTRIES = 1 << 18


def _add_product(m: DistMatrix, strips: list[tuple[Array, slice, slice]], v: Array, w: Array) -> None:
    """Add this rank's part of (L + Lᴴ) v to w. A strip of L is read from memory, and then from cache."""
    right, left = v[m.column_indices], conjugate(v[m.row_indices])
    down, across = np.zeros_like(left), np.zeros_like(right)
    with InBlas():
        for strip, i, j in strips:
            down[i] += strip @ right[j]
            across[j] = left[i] @ strip
    w[m.row_indices] += down
    w[m.column_indices] += conjugate(across)


def _reduce_panel(m: DistMatrix, tau: Array) -> None:
    """Reduce the first len(tau) columns of m, and update the lower triangle of the rest."""
    width, team, panel = len(tau), m.grid.everyone, m[:, : len(tau)].to_numpy()
    # With half its diagonal, the lower triangle L gives M = L + Lᴴ.
    add_to_diagonal(keep_lower(m), -(half_diagonal := diagonal(m) / 2))
    columns = m.strip_spans(_STRIP_ENTRIES)
    spans = [(slice(m.rows.count_before(int(m.column_indices[j.start])), None), j) for j in columns]
    strips = [(m.local[i, j], i, j) for i, j in spans]
    vs, ws = (np.zeros((len(panel), width), m.dtype, "F") for _ in range(2))
    for j in range(width):
        column, v, w = panel[j:, j], vs[:, j], ws[:, j]
        # The column as it is stored, and then tau.
        message = np.empty(len(column) + 1, m.dtype)
        # A reflector magnifies rounding errors, so all ranks take that of the first.
        if team.rank == 0:
            column -= vs[j:, :j] @ conjugate(ws[j, :j]) + ws[j:, :j] @ conjugate(vs[j, :j])
            message[0], message[1:-1] = column[0].real, column[1:]
            call("larfg", m.dtype, len(column) - 1, message[1:], message[2:], 1, message[-1:])
        team.broadcast(message)
        column[:], tau[j] = message[:-1], message[-1]
        v[j + 1], v[j + 2 :] = 1, column[2:]

        # w = τ M v − ½ |τ|² (vᴴMv) v, for the M that the earlier reflectors have left. The ranks share those.
        _add_product(m, strips, v, w)
        if team.rank < j:
            my_vs, my_ws = vs[:, team.rank : j : team.size], ws[:, team.rank : j : team.size]
            w -= my_vs @ conjugate(conjugate(v) @ my_ws) + my_ws @ conjugate(conjugate(v) @ my_vs)
        w[: j + 1] = 0
        team.sum_in_place(w)
        w *= tau[j]
        w -= tau[j] * np.vdot(w, v) / 2 * v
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
