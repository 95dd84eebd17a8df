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
# Rows are transformed in strips of about this many entries, which bounds the temporaries.
_STRIP_ENTRIES = 1 << 15


def _random_rounds(n: int) -> list[tuple[Array, Array]]:
    """The signs and the permutation of each round, the same in every call and on every rank."""
    generator = np.random.default_rng(0)
    rounds = []
    for _ in range(_ROUNDS):
        signs = generator.choice([-1.0, 1.0], n)
        permutation = generator.permutation(n)
        rounds.append((signs, permutation))
    return rounds


def _mixed(rows: Array) -> Array:
    """rows · Ω. Each round takes random signs, a cosine transform, and a random permutation."""
    for signs, permutation in _random_rounds(rows.shape[1]):
        rows = dct(rows * signs, norm="ortho", overwrite_x=True)
        rows = np.take(rows, permutation, axis=1)
    return rows


def _unmixed(rows: Array) -> Array:
    """rows · Ωᵀ, which undoes `_mixed`."""
    for signs, permutation in reversed(_random_rounds(rows.shape[1])):
        rows = np.take(rows, np.argsort(permutation), axis=1)
        rows = idct(rows, norm="ortho", overwrite_x=True) * signs
    return rows


def mix_columns(x: DistMatrix, *, inverse: bool = False) -> DistMatrix:
    """x ← x Ω, or x Ωᵀ. The real orthogonal Ω depends only on the number of columns."""
    grid = x.grid
    # The transform needs whole rows, so it works on a grid with one process column.
    by_rows = x
    if grid.shape[1] > 1:
        block_size = max(1, min(x.block_size, x.shape[0] // grid.size))
        by_rows = DistMatrix.zeros(x.shape, Grid(grid.comm, (grid.size, 1)), x.dtype, block_size)
        copy_across(grid.everyone, by_rows, x)
    transform = _unmixed if inverse else _mixed
    height = max(1, _STRIP_ENTRIES // x.shape[1])
    for start in range(0, by_rows.rows.count, height):
        strip = by_rows.local[start : start + height]
        strip[...] = transform(strip.astype(double_of(x.dtype), order="C"))
    if by_rows is not x:
        copy_across(grid.everyone, x, by_rows)
    return x
