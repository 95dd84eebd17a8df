"""Mixing the columns of a matrix by a random orthogonal transform, in O(mn log n) flops.

QDWH is backward stable only if its QR factorization is stable row by row, which takes column pivoting. After
mixing, any order of the columns is nearly as good as the pivoted one.
"""

import numpy as np
from scipy.fft import dct, idct

from distpolar.kernels.arrays import Array, double_of
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import copy_across
from distpolar.runtime.grid import Grid

# One round leaves a matrix with a few dominant columns badly mixed.
_ROUNDS = 2
_STRIP_ENTRIES = 1 << 15


def _mix_rows(rows: Array, inverse: bool) -> Array:
    """Each round takes random signs, a cosine transform, and a random permutation."""
    n, generator = rows.shape[1], np.random.default_rng(0)
    rounds = [(generator.choice([-1.0, 1.0], n), generator.permutation(n)) for _ in range(_ROUNDS)]
    rows = rows.astype(double_of(rows.dtype), order="C")
    for signs, order in reversed(rounds) if inverse else rounds:
        if inverse:
            rows = idct(np.take(rows, np.argsort(order), axis=1), norm="ortho", overwrite_x=True) * signs
        else:
            rows = np.take(dct(rows * signs, norm="ortho", overwrite_x=True), order, axis=1)
    return rows


def mix_columns(x: DistMatrix, *, inverse: bool = False) -> DistMatrix:
    """x ← x Ω, or x Ωᵀ. The real orthogonal Ω depends only on the number of columns."""
    grid, tall = x.grid, x
    if grid.shape[1] > 1:
        block_size = max(1, min(x.block_size, x.shape[0] // grid.size))
        tall = DistMatrix.zeros(x.shape, Grid(grid.comm, (grid.size, 1)), x.dtype, block_size)
        copy_across(grid.everyone, tall, x)
    height = max(1, _STRIP_ENTRIES // x.shape[1])
    for start in range(0, tall.rows.count, height):
        strip = tall.local[start : start + height]
        strip[...] = _mix_rows(strip, inverse)
    if tall is not x:
        copy_across(grid.everyone, x, tall)
    return x
