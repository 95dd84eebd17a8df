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
from distpolar.runtime.tasks import operation

_REFLECTORS_AT_ONCE = 256


class Tridiagonalized(NamedTuple):
    """M = QTQᴴ, with Q stored in `reflectors` and `tau` as by LAPACK's `hetrd` for a lower triangle.

    `values` and the real `vectors` are eigenpairs of T.
    """

    reflectors: DistMatrix
    tau: Array
    values: Array
    vectors: DistMatrix


def _assemble(panel: DistMatrix, tau: Array, stored: Region, v: Region, t: Region) -> None:
    """V with its unit diagonal, and T = (I + D U)⁻¹ D, with D = diag(tau) and VᴴV = U + diagonal + Uᴴ."""
    rows, columns = panel.row_indices[:, None], np.arange(len(tau))
    v.array[...] = stored.array
    top = slice(panel.rows.count_before(len(tau)))
    v.array[top] = np.where(rows[top] > columns, v.array[top], rows[top] == columns)
    inner = panel.rows.team.sum_in_place(product(conjugate(v.array).T, v.array))
    t.array[...] = np.diag(tau)
    trsm(t.array.T, (tau[:, None] * inner).T, lower=True, unit=True)


def eigenvectors(found: Tridiagonalized) -> DistMatrix:
    """Q times the eigenvectors of T, distributed as the reflectors are. Costs 2n² flops for each column."""
    a, n, z = found.reflectors, found.reflectors.shape[0], found.vectors
    if z.dtype != a.dtype or z.block_size != a.block_size:
        z = copy_into(
            a.new(*z.shape), DistMatrix(z.grid, z.rows, z.columns, z.local.astype(a.dtype, copy=False))
        )
    # Wider blocks would spend too much of a small matrix's flops on T.
    width = min(_REFLECTORS_AT_ONCE, max(32, n // 8))
    with operation("back-transformation") as graph:
        for graph.panel, start in enumerate(range(0, n - 1, width)[::-1]):
            k = slice(start, min(start + width, n - 1))
            panel, target, tau = a[start + 1 :, k], z[start + 1 :, :], found.tau[k]
            stored = column_panel(graph, "stored", panel).region
            v, t = graph.buffer("v", stored.shape, a.dtype), graph.buffer("t", (len(tau), len(tau)), a.dtype)
            work, flops = partial(_assemble, panel, tau, stored, v, t), 2 * v.size * len(tau)
            graph.transfer(a.rows.team, "assemble", work, [stored], [v, t], flops=flops)
            reflection = Reflection(t, v, transformed(graph, "v, conjugate", v, a, conjugated=True))
            add_reflection(graph, reflection, target, column_groups(graph, target, look_ahead=False))
    return z
