"""Block Householder reflectors I − V T Vᴴ of a distributed panel, found with a few messages per panel.

A reduction tree (TSQR) writes the rows below the panel's top square as Q S, with S no taller than wide.
One rank then triangularizes [top; S] with the vectors [V₁; V₂]. Since Q is an isometry, [V₁; Q V₂] with
the same T triangularizes the panel itself. Nothing is inverted, so the panel may be rank-deficient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product
from distpolar.kernels.flops import count_flops
from distpolar.kernels.updates import Update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.panels import column_panel
from distpolar.runtime.tasks import Staged, received

Isometry = Callable[[Array], Array]


class Reflector(NamedTuple):
    """A stored block reflector: `panel` holds V below its top square, and rank `root` that square and T."""

    panel: DistMatrix
    root: int
    v_top_and_t: Array | None


class Reflection(NamedTuple):
    """A block reflector ready for use: T, and V distributed like the rows that it acts on."""

    v: Array
    t: Array

    def update(self, target: DistMatrix, *, adjoint: bool = False) -> Update:
        """Sum Vᴴ target over the ranks, and return the local update for target ← (I − V T Vᴴ) target.

        With `adjoint`, Tᴴ takes the place of T.
        """
        overlap = target.rows.team.sum(product(conjugate(self.v).T, target.local).T)
        return Update(target.local, -1, self.v, product(overlap, conjugate(self.t) if adjoint else self.t.T))


def _householder(*blocks: Array) -> tuple[Array, Array, Array]:
    """V, T and R of the QR factorization of local blocks of rows."""
    height, width = sum(map(len, blocks)), blocks[0].shape[1]
    rows = np.concatenate(blocks, out=np.empty((height, width), blocks[0].dtype, order="F"))
    count = min(height, width)
    rows, t, _ = get_lapack_funcs("geqrt", dtype=rows.dtype)(count, rows, overwrite_a=True)
    count_flops(3 * max(height, width) * count**2 - count**3, rows.dtype)
    r, v = np.triu(rows[:count]), rows[:, :count]
    v[:count] = np.tril(v[:count], -1) + np.eye(count)
    return v, np.triu(t), r


def _local_qr(*blocks: Array) -> tuple[Array, Isometry]:
    """S and a function that applies Q, where the stacked blocks are Q S and S is no taller than wide."""
    if sum(map(len, blocks)) <= blocks[0].shape[1]:
        return np.concatenate(blocks), lambda c: c
    v, t, r = _householder(*blocks)

    def times_q(c: Array) -> Array:
        result = np.zeros((len(v), c.shape[1]), c.dtype, order="F")
        result[: len(c)] = c
        gemm(-1, v, product(t, product(conjugate(v[: len(c)]).T, c)), 1, result)
        return result

    return r, times_q


def _tsqr(part: DistMatrix, root: int) -> tuple[Array, Isometry]:
    """Factor part = Q S by a binary tree over a process column.

    Returns S, valid on `root`, and a collective function that applies Q. That function takes its argument
    from `root` and returns each rank's rows of the product.
    """
    team, width = part.rows.team, part.shape[1]
    if team.size == 1:
        return part.local, lambda c: c
    heights = np.roll(np.bincount(part.rows.owners(np.arange(part.shape[0])), minlength=team.size), -root)
    place, distance = (team.rank - root) % team.size, 1
    s, leaf = _local_qr(part.local)
    merges = []
    while distance < team.size and place % (2 * distance) == 0:
        if height := min(width, heights[place + distance : place + 2 * distance].sum()):
            child, theirs, own = (
                (team.rank + distance) % team.size,
                np.empty((height, width), s.dtype),
                len(s),
            )
            team.exchange({}, {child: theirs})
            s, merge = _local_qr(s, theirs)
            merges.append((child, own, merge))
        distance *= 2
    parent = (team.rank - distance) % team.size
    if place:
        team.exchange({parent: np.ascontiguousarray(s)}, {})

    def times_q(c: Array) -> Array:
        if place:
            c = np.empty(s.shape, s.dtype)
            team.exchange({}, {parent: c})
        for child, own, merge in reversed(merges):
            c, theirs = np.split(merge(c), [own])
            team.exchange({child: np.ascontiguousarray(theirs)}, {})
        return leaf(c)

    return s, times_q


def triangularize(panel: DistMatrix, split: int) -> Reflector:
    """Overwrite a panel that lies in one process column with R, and below R's rows with V.

    Rows before and from `split` on are reduced separately, so that rounding errors of large rows do not swamp
    small ones. The panel must have at least one row.
    """
    root, count = panel.owner(0, 0), min(panel.shape)
    if not panel.columns.count:
        return Reflector(panel, root, None)
    team, leader = panel.rows.team, int(panel.rows.owners(np.array(0)))
    top, split = panel[:count, :], max(split, count)
    parts = [part for part in (panel[count:split, :], panel[split:, :]) if part.shape[0]]
    top_rows = received(gather_rows(top.local, top.rows, None, "F"))
    reductions = [_tsqr(part, leader) for part in parts]
    r, kept, pieces = np.empty(top.shape, panel.dtype), None, [s for s, _ in reductions]
    if team.rank == leader:
        v, t, r[...] = _householder(top_rows, *pieces)
        v_top, *pieces = np.split(v, np.cumsum([count, *map(len, pieces)])[:-1])
        kept = np.array([v_top, t])
    for part, (_, times_q), piece in zip(parts, reductions, pieces, strict=True):
        part.local[...] = times_q(piece)
    top.local[...] = team.broadcast(r, leader)[top.row_indices]
    return Reflector(panel, root, kept)


def broadcast_reflector(reflector: Reflector) -> Staged[Reflection]:
    """Broadcast the reflector, in one communication stage. The result shares no memory with its panel."""
    panel, root, kept = reflector
    count = min(panel.shape)
    small = np.empty((2, count, count), panel.dtype) if kept is None else kept
    transfer = panel.grid.everyone.post_broadcast(small, root)
    below = yield from column_panel(panel[count:, :])
    if kept is None:
        transfer.wait()
    v = np.empty((panel.rows.count, count), panel.dtype, order="F")
    np.concatenate([small[0][panel[:count, :].row_indices], below[:, :count]], out=v)
    return Reflection(v, small[1])
