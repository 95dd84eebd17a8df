"""An approximation A₀ of block A that is easy to solve with, for Davidson's method.

A₀ equals A on the principal submatrix of the lowest diagonal entries, where the lowest states have most of
their weight, and is diagonal elsewhere.
"""

import numpy as np
from scipy.linalg import eigh

from distpolar.bse.solvers.subspace import RowSlices
from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import product
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal

# The submatrix has this fraction of the order of A, up to this order, but at least one row for each start.
_FRACTION, _LARGEST_ORDER = 1 / 8, 1024


def _principal_submatrix(a: DistMatrix, indices: Array) -> Array:
    i, j = (np.flatnonzero(axis.owners(indices) == axis.team.rank) for axis in (a.rows, a.columns))
    block = np.zeros((len(indices), len(indices)), a.dtype)
    block[np.ix_(i, j)] = a.local[np.ix_(a.rows.positions(indices[i]), a.columns.positions(indices[j]))]
    return a.grid.everyone.sum_in_place(block)


class Preconditioner:
    """`starts` are the lowest `count` eigenvectors of the submatrix. Collective."""

    def __init__(self, rows: RowSlices, a: DistMatrix, count: int) -> None:
        entries = diagonal(a).real.astype(float)
        order = max(count, min(int(_FRACTION * rows.n), _LARGEST_ORDER))
        indices = np.sort(np.argsort(entries, kind="stable")[:order])
        block = _principal_submatrix(a, indices).astype(rows.dtype)
        self._values, vectors = rows.team.on_root(lambda: eigh(block, driver="evd", check_finite=False))
        mine = (rows.mine.start <= indices) & (indices < rows.mine.stop)
        self._rows, self._diagonal = rows, entries[rows.mine]
        self._places, self._vectors = indices[mine] - rows.mine.start, np.asfortranarray(vectors[mine])
        self.starts = rows.zeros(count)
        self.starts[self._places] = self._vectors[:, :count]

    def __call__(self, residuals: Array, shifts: Array, floor: float) -> Array:
        """(A₀ − shift)⁻¹ times each residual, with the eigenvalues of A₀ − shift raised to at least `floor`.

        That keeps it positive definite, so that every correction lowers the Ritz value.
        """
        corrections = residuals / np.maximum(self._diagonal[:, None] - shifts, floor)
        coefficients = self._rows.inner(self._vectors, residuals[self._places])
        coefficients /= np.maximum(self._values[:, None] - shifts, floor)
        corrections[self._places] = product(self._vectors, coefficients)
        return corrections
