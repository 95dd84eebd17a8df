"""Block Householder reflectors I − V T Vᴴ of a distributed panel, found with a few messages per panel.

A reduction tree (TSQR) writes the rows below the panel's top square as Q S, with S no taller than wide.
One rank then triangularizes [top; S] with the vectors [V₁; V₂]. Since Q is an isometry, [V₁; Q V₂] with
the same T triangularizes the panel itself. Nothing is inverted, so the panel may be rank-deficient.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product
from distpolar.linalg.qr.tsqr import local_householder, tsqr
from distpolar.linalg.updates import ColumnGroup, add_update
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.panels import broadcast_panel, transformed
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.tasks import TaskGraph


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


def _triangularize(reflector: Reflector, split: int) -> None:
    """Factor the reflector's panel within its process column, as `add_reflector` describes."""
    panel = reflector.panel
    count = min(panel.shape)
    team = panel.rows.team
    leader = panel.rows.owner(0)
    split = max(split, count)
    top = panel[:count, :]
    parts = [part for part in (panel[count:split, :], panel[split:, :]) if part.shape[0]]

    # Each part below the top is Q S.
    top_rows = gather_rows(top.local, top.rows, None, "F")
    reductions = [tsqr(part, leader) for part in parts]

    # The leader factors [top; S] = (I − V T Vᴴ) [R; 0], and cuts V₂ into the rows of each part's S.
    r = np.empty(top.shape, panel.dtype)
    if team.rank == leader:
        s_blocks = [reduction.s for reduction in reductions]
        v, t, r[...] = local_householder(top_rows, *s_blocks)
        reflector.t_and_top.value = np.ascontiguousarray(np.vstack([t, v[:count]]))
        v_blocks = []
        start = count
        for s in s_blocks:
            v_blocks.append(v[start : start + len(s)])
            start += len(s)
    else:
        # Q takes its argument from the leader, so any array will do here.
        v_blocks = [reduction.s for reduction in reductions]

    # The panel becomes [R; Q V₂].
    for part, reduction, v_block in zip(parts, reductions, v_blocks, strict=True):
        part.local[...] = reduction.times_q(v_block)
    team.broadcast(r, leader)
    top.local[...] = r[top.row_indices]


def add_reflector(graph: TaskGraph, panel: DistMatrix, split: int) -> Reflector:
    """Overwrite a panel that lies in one process column with R, and below R's rows with V.

    Rows before and from `split` on are reduced separately, so that rounding errors of large rows do not swamp
    small ones. The panel must have at least one row.
    """
    reflector = Reflector(panel, Value())
    if panel.columns.count:
        work = partial(_triangularize, reflector, split)
        writes = [panel.region, reflector.t_and_top]
        flops = 3 * panel.region.size * panel.shape[1]
        graph.transfer(panel.rows.team, "factor", work, writes=writes, flops=flops)
    return reflector


def broadcast_reflector(graph: TaskGraph, reflector: Reflector, role: str = "reflector") -> Reflection:
    """Send T and V along the process rows, in one message. The result shares no memory with the panel."""
    panel = reflector.panel
    count = min(panel.shape)
    team = panel.rows.team
    leader = panel.rows.owner(0)
    t_and_v = graph.buffer(role, (count + panel.rows.count, count), panel.dtype)

    def assemble() -> None:
        """Stack T on this rank's rows of V. The leader has T and the top square, and the panel the rest."""
        if team.rank == leader:
            t_and_top = reflector.t_and_top.value
        else:
            t_and_top = np.empty((2 * count, count), panel.dtype)
        team.broadcast(t_and_top, leader)
        t, top = np.split(t_and_top, 2)
        top_rows = panel[:count, :].row_indices
        below = panel[count:, :count]
        np.concatenate([t, top[top_rows], below.local], out=t_and_v.array)

    if panel.columns.count:
        graph.transfer(team, "assemble", assemble, [panel.region, reflector.t_and_top], [t_and_v])
    broadcast_panel(graph, panel.columns.team, panel.columns.owner(0), t_and_v)
    v = t_and_v[count:]
    conjugate_v = transformed(graph, f"{role}, conjugate", v, panel, conjugated=True)
    return Reflection(t_and_v[:count], v, conjugate_v)


def add_reflection(
    graph: TaskGraph,
    reflection: Reflection,
    target: DistMatrix,
    groups: list[ColumnGroup],
    *,
    adjoint: bool = False,
    urgent_rows: int = 0,
    role: str = "reflector",
) -> None:
    """target ← (I − V T Vᴴ) target, or with Tᴴ if `adjoint`, in the column `groups`.

    Each group sums W = T Vᴴ target over the process column on its own. All products W come first in the
    graph, so the sums are hidden behind the other groups' products and updates. The first `urgent_rows` are
    updated ahead of the others.
    """
    t, v, conjugate_v = reflection
    team = target.rows.team
    count = t.shape[0]
    sums = graph.buffer(f"{role}, sums", (count, target.columns.count), target.dtype)

    def project(part: Region, w: Region) -> None:
        triangle = conjugate(t.array).T if adjoint else t.array
        gemm(1, triangle, product(conjugate_v.array.T, part.array), 0, w.array)

    def reduce(w: Region) -> None:
        team.sum_in_place(w.array)

    # W = T Vᴴ target
    for j, urgent in groups:
        part = target[:, j].region
        w = sums[:, target.columns.local(j)]
        work = partial(project, part, w)
        graph.task("project", work, [t, conjugate_v, part], [w], urgent=urgent, flops=2 * count * part.size)
        if team.size > 1:
            graph.transfer(team, "sum", partial(reduce, w), writes=[w])

    # target −= V W
    for j, urgent in groups:
        add_update(graph, target, -1, v, sums.T, rows=slice(urgent_rows), columns=j, urgent=True)
        add_update(graph, target, -1, v, sums.T, rows=slice(urgent_rows, None), columns=j, urgent=urgent)
