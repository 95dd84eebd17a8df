"""From the eigenvectors of a tridiagonal matrix back to those of the Hermitian matrix that was reduced to it.

LAPACK and ScaLAPACK apply the reflectors in narrow blocks, at under half the rate of a large product.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product, trsm
from distpolar.linalg.qr.reflectors import Reflection, add_reflection
from distpolar.linalg.updates import column_groups
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.panels import column_panel, transformed
from distpolar.matrix.redistribute import copy_into
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph, operation

# A block has between these numbers of reflectors, and otherwise an eighth of all. Wider blocks would spend
# too much of a small matrix's flops on the triangular factor.
_NARROWEST_BLOCK = 32
_WIDEST_BLOCK = 256
_BLOCKS = 8


class Tridiagonalized(NamedTuple):
    """A reduction M = QTQᴴ, with eigenpairs of T, which are the `values` and the real `vectors`.

    Q is stored in `reflectors` and `tau`, as by LAPACK's `hetrd` for a lower triangle.
    """

    reflectors: DistMatrix
    tau: Array
    values: Array
    vectors: DistMatrix


def _assemble(panel: DistMatrix, tau: Array, stored: Region, v: Region, t: Region) -> None:
    """Fill v and t with the factors of the block reflector I − V T Vᴴ, from the `stored` panel.

    T = (I + D U)⁻¹ D, with D = diag(tau) and VᴴV = U + diagonal + Uᴴ.
    """
    # V has a unit diagonal and zeros above it, where the panel stores other entries.
    v.array[...] = stored.array
    top = slice(panel.rows.count_before(len(tau)))
    rows = panel.row_indices[top, None]
    columns = np.arange(len(tau))
    v.array[top] = np.where(rows > columns, v.array[top], rows == columns)

    gram = panel.rows.team.sum_in_place(product(conjugate(v.array).T, v.array))
    t.array[...] = np.diag(tau)
    # Tᵀ = D (I + D U)⁻ᵀ is a solve from the right.
    trsm(t.array.T, (tau[:, None] * gram).T, lower=True, unit=True)


def _add_block_reflection(graph: TaskGraph, panel: DistMatrix, tau: Array, target: DistMatrix) -> None:
    """Add the tasks that multiply `target` by the reflectors in `panel`."""
    width = len(tau)
    stored = column_panel(graph, "stored", panel).region
    v = graph.buffer("v", stored.shape, panel.dtype)
    t = graph.buffer("t", (width, width), panel.dtype)
    assemble = partial(_assemble, panel, tau, stored, v, t)
    graph.transfer(panel.rows.team, "assemble", assemble, [stored], [v, t], flops=2 * v.size * width)
    v_conjugate = transformed(graph, "v, conjugate", v, panel, conjugated=True)
    groups = column_groups(graph, target, look_ahead=False)
    add_reflection(graph, Reflection(t, v, v_conjugate), target, groups)


def _distributed_like(z: DistMatrix, a: DistMatrix) -> DistMatrix:
    """z itself if it has the dtype and block size of a, or else a copy that has."""
    if z.dtype == a.dtype and z.block_size == a.block_size:
        return z
    converted = DistMatrix(z.grid, z.rows, z.columns, z.local.astype(a.dtype, copy=False))
    return copy_into(a.new(*z.shape), converted)


def eigenvectors(reduction: Tridiagonalized) -> DistMatrix:
    """Q times the eigenvectors of T, distributed as the reflectors are. Costs 2n² flops for each column."""
    reflectors = reduction.reflectors
    n = reflectors.shape[0]
    z = _distributed_like(reduction.vectors, reflectors)
    width = min(_WIDEST_BLOCK, max(_NARROWEST_BLOCK, n // _BLOCKS))
    # Q is the product of the blocks from the first to the last, so the last is applied first.
    starts = reversed(range(0, n - 1, width))
    with operation("back-transformation") as graph:
        for number, start in enumerate(starts):
            graph.panel = number
            columns = slice(start, min(start + width, n - 1))
            rows = slice(start + 1, None)
            _add_block_reflection(graph, reflectors[rows, columns], reduction.tau[columns], z[rows, :])
    return z
