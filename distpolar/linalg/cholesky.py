"""The Cholesky factorization and the inverse of a positive definite matrix, in its lower triangle."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.errors import NotDefiniteError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import trsm
from distpolar.kernels.flops import count_flops
from distpolar.kernels.updates import Update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import column_panel, panel_updates, realign
from distpolar.runtime.tasks import Staged, run_pipeline, together


def _factor_diagonal(a: DistMatrix, k: slice) -> Staged[Array]:
    """The Cholesky factor of a[k, k] on every rank. A failure is broadcast as NaN, so all ranks raise."""
    block, team, owner = a[k, k].local, a.grid.everyone, a.owner(k.start, k.start)
    factor = np.empty((k.stop - k.start,) * 2, a.dtype, order="F")
    if team.rank == owner:
        factor[...], info = get_lapack_funcs("potrf", dtype=a.dtype)(block, lower=True)
        count_flops(len(factor) ** 3 / 3, a.dtype)
        if info:
            factor[...] = np.nan
    transfer = team.post_broadcast(factor, owner)
    yield
    if team.rank != owner:
        transfer.wait()
    if not np.isfinite(factor.diagonal()).all():
        raise NotDefiniteError(f"the matrix is not positive definite within its first {k.stop} rows")
    return factor


def _along_both_axes(narrow: DistMatrix, across: DistMatrix) -> Staged[tuple[Array, Array]]:
    """The panel `narrow`, distributed like its own rows and like the columns of `across`."""
    own = yield from column_panel(narrow, np.arange(narrow.shape[1]))
    return own, (yield from realign(own, narrow.rows, across.columns, narrow.order))


def cholesky(a: DistMatrix) -> DistMatrix:
    """Overwrite the lower triangle of a with L, where a = L Lᴴ. Costs n³/3 flops."""

    def panel(k: slice) -> Staged[tuple[Array, Array]]:
        factor = yield from _factor_diagonal(a, k)
        diagonal, below = a[k, k].local, a[k.stop :, k]
        if diagonal.size:
            diagonal[...] = factor
        if below.local.size:
            trsm(below.local, conjugate(factor).T, lower=False)
        return (yield from _along_both_axes(below, a[:, k.stop :]))

    def update(k: slice, panels: tuple[Array, Array]) -> tuple[Iterable[Update], Iterable[Update]]:
        trailing, left, right = a[k.stop :, k.stop :], panels[0], conjugate(panels[1])
        return (
            panel_updates(trailing, -1, left, right, columns=slice(a.block_size), lower=True),
            panel_updates(trailing, -1, left, right, columns=slice(a.block_size, None), lower=True),
        )

    run_pipeline("cholesky", a.columns.blocks(), panel, update, stages=3)
    return a


def invert_definite(a: DistMatrix) -> float:
    """Overwrite the lower triangle of a with that of a⁻¹, and return log det a. Costs n³ flops.

    The work of LAPACK's potrf, trtri and lauum is fused into one Gauss–Jordan sweep. Every step then
    updates the whole triangle with one panel, so the load stays balanced from the first step to the last.
    """
    log_pivots = []

    def finish_panel(k: slice, factor: Array) -> Staged[None]:
        """a[:, k] ← ±a[:, k] a[k, k]⁻¹ and a[k, k] ← a[k, k]⁻¹, overlapped with the panel's broadcast."""
        for part, triangle in ((a[k.stop :, k], factor), (a.T[: k.start, k], -conjugate(factor))):
            if part.local.size:
                trsm(part.local, triangle, lower=True)
        if a[k, k].local.size:
            a[k, k].local[...] = get_lapack_funcs("potri", dtype=a.dtype)(factor, lower=True)[0]
            count_flops(2 * len(factor) ** 3 / 3, a.dtype)
        yield from ()

    def panel(k: slice) -> Staged[list[tuple[Array, Array]]]:
        factor = yield from _factor_diagonal(a, k)
        log_pivots.append(np.log(factor.diagonal().real.astype(float)).sum())
        below, beside = a[k.stop :, k], a.T[: k.start, k]
        for part, triangle in ((below, conjugate(factor).T), (beside, factor.T)):
            if part.local.size:
                trsm(part.local, triangle, lower=False)
        moves = _along_both_axes(below, a[:, k.stop :]), _along_both_axes(beside, a.T[:, : k.start])
        return (yield from together(*moves, finish_panel(k, factor)))

    def update(k: slice, panels: list[tuple[Array, Array]]) -> tuple[Iterable[Update], Iterable[Update]]:
        (below, below_flipped), (beside, beside_flipped) = panels[:2]
        swept, coupling, trailing = a[: k.start, : k.start], a[k.stop :, : k.start], a[k.stop :, k.stop :]
        ahead, later, mirrored = slice(a.block_size), slice(a.block_size, None), conjugate(below_flipped)
        return (
            panel_updates(coupling, -1, below, beside, rows=ahead)
            + panel_updates(trailing, -1, below, mirrored, columns=ahead, lower=True),
            panel_updates(swept, 1, conjugate(beside_flipped), beside, lower=True)
            + panel_updates(coupling, -1, below, beside, rows=later)
            + panel_updates(trailing, -1, below, mirrored, columns=later, lower=True),
        )

    run_pipeline("definite inverse", a.columns.blocks(), panel, update, stages=3)
    return 2 * float(sum(log_pivots))
