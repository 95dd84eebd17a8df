"""Block Householder reflectors I − V T Vᴴ of a distributed panel, found with a few messages per panel.

A reduction tree (TSQR) writes the rows below the panel's top square as Q S, with S no taller than wide.
One rank then triangularizes [top; S] with the vectors [V₁; V₂]. Since Q is an isometry, [V₁; Q V₂] with
the same T triangularizes the panel itself. Nothing is inverted, so the panel may be rank-deficient.

J. Demmel, L. Grigori, M. Hoemmen and J. Langou describe TSQR, 2012, doi:10.1137/080731992.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product
from distpolar.kernels.flops import count_flops
from distpolar.linalg.updates import add_update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.panels import broadcast_panel, transformed
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph

Isometry = Callable[[Array], Array]


class Reflector(NamedTuple):
    """A stored block reflector. `panel` holds V below its top square.

    The rank that owns the panel's first entry keeps T above that square of V, in `t_and_top`.
    """

    panel: DistMatrix
    t_and_top: Value[Array]


class Reflection(NamedTuple):
    """A block reflector ready for use: T, and V and its conjugate along the rows that it acts on."""

    t: Region
    v: Region
    conjugate_v: Region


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
            child = (team.rank + distance) % team.size
            theirs = np.empty((height, width), s.dtype)
            own = len(s)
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


def _triangularize(reflector: Reflector, split: int) -> None:
    panel, count = reflector.panel, min(reflector.panel.shape)
    team, leader = panel.rows.team, panel.rows.owner(0)
    top, split = panel[:count, :], max(split, count)
    parts = [part for part in (panel[count:split, :], panel[split:, :]) if part.shape[0]]
    top_rows = gather_rows(top.local, top.rows, None, "F")
    reductions = [_tsqr(part, leader) for part in parts]
    r, pieces = np.empty(top.shape, panel.dtype), [s for s, _ in reductions]
    if team.rank == leader:
        v, t, r[...] = _householder(top_rows, *pieces)
        v_top, *pieces = np.split(v, np.cumsum([count, *map(len, pieces)])[:-1])
        reflector.t_and_top.value = np.ascontiguousarray(np.vstack([t, v_top]))
    for part, (_, times_q), piece in zip(parts, reductions, pieces, strict=True):
        part.local[...] = times_q(piece)
    top.local[...] = team.broadcast(r, leader)[top.row_indices]


def add_reflector(graph: TaskGraph, panel: DistMatrix, split: int) -> Reflector:
    """Overwrite a panel that lies in one process column with R, and below R's rows with V.

    Rows before and from `split` on are reduced separately, so that rounding errors of large rows do not swamp
    small ones. The panel must have at least one row.
    """
    reflector = Reflector(panel, Value())
    if panel.columns.count:
        work, flops = partial(_triangularize, reflector, split), 3 * panel.region.size * panel.shape[1]
        graph.transfer(
            panel.rows.team, "factor", work, writes=[panel.region, reflector.t_and_top], flops=flops
        )
    return reflector


def broadcast_reflector(graph: TaskGraph, reflector: Reflector, role: str = "reflector") -> Reflection:
    """Send T and V along the process rows, in one message. The result shares no memory with the panel."""
    (panel, kept), count = reflector, min(reflector.panel.shape)
    team, leader = panel.rows.team, panel.rows.owner(0)
    both = graph.buffer(role, (count + panel.rows.count, count), panel.dtype)

    def assemble() -> None:
        small = kept.value if team.rank == leader else np.empty((2 * count, count), panel.dtype)
        t, top = np.split(team.broadcast(small, leader), 2)
        parts = [t, top[panel[:count, :].row_indices], panel[count:, :count].local]
        np.concatenate(parts, out=both.array)

    if panel.columns.count:
        graph.transfer(team, "assemble", assemble, [panel.region, kept], [both])
    broadcast_panel(graph, panel.columns.team, panel.columns.owner(0), both)
    t, v = both[:count], both[count:]
    return Reflection(t, v, transformed(graph, f"{role}, conjugate", v, panel, conjugated=True))


def add_reflection(
    graph: TaskGraph,
    reflection: Reflection,
    target: DistMatrix,
    groups: list[tuple[slice, bool]],
    *,
    adjoint: bool = False,
    urgent_rows: int = 0,
    role: str = "reflector",
) -> None:
    """target ← (I − V T Vᴴ) target, or with Tᴴ if `adjoint`, for the column `groups` with their urgency.

    Each group sums W = Vᴴ target over the process column on its own. All products W come first in the graph,
    so the sums are hidden behind the other groups' products and updates. The first `urgent_rows` are
    updated ahead of the others.
    """
    t, v, conjugate_v = reflection
    team, count = target.rows.team, t.shape[0]
    sums = graph.buffer(f"{role}, sums", (count, target.columns.count), target.dtype)

    def project(part: Region, w: Region) -> None:
        small = conjugate(t.array).T if adjoint else t.array
        gemm(1, small, product(conjugate_v.array.T, part.array), 0, w.array)

    def reduce(w: Region) -> None:
        team.sum_in_place(w.array)

    for j, urgent in groups:
        part, w = target[:, j].region, sums[:, target.columns.local(j)]
        flops = 2 * count * part.size
        graph.task(
            "project", partial(project, part, w), [t, conjugate_v, part], [w], urgent=urgent, flops=flops
        )
        if team.size > 1:
            graph.transfer(team, "sum", partial(reduce, w), writes=[w])
    for j, urgent in groups:
        add_update(graph, target, -1, v, sums.T, slice(urgent_rows), j, urgent=True)
        add_update(graph, target, -1, v, sums.T, slice(urgent_rows, None), j, urgent=urgent)
