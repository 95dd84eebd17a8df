"""An approximation of ΣH − ωΣ that is easy to solve with, for LOBPCG.

It leaves out B, and replaces A by A₀. That equals A on the principal submatrix of the lowest diagonal
entries, where the lowest states have most of their weight, and is diagonal elsewhere.
"""

from collections.abc import Callable

import numpy as np

from distpolar.bse.policy.sizes import submatrix_order
from distpolar.eigen.results import Eigenpairs
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import product
from distpolar.linalg.tall import column_panels, inner, panel_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import converted

# Returns so many of the lowest eigenpairs of the Hermitian matrix in a lower triangle.
Eigensolver = Callable[[DistMatrix, int], Eigenpairs]


class Preconditioner:
    """It computes in `dtype`. `starts` are the lowest `count` eigenvectors of the submatrix. Collective."""

    def __init__(self, pencil: Pencil, count: int, dtype: np.dtype, eigensolver: Eigensolver) -> None:
        order = submatrix_order(count, pencil.n)
        indices = np.sort(np.argsort(pencil.whole_diagonal, kind="stable")[:order])
        submatrix = pencil.submatrix(indices)
        self._values, vectors, _ = eigensolver(converted(submatrix, dtype), order)
        _, self._places, mine = np.intersect1d(pencil.rows.indices, indices, return_indices=True)
        self._pencil, self._vectors = pencil, np.empty((len(mine), order), dtype, "F")
        for span, panel in column_panels(vectors):
            self._vectors[:, span] = panel[mine]
        self.starts = np.zeros((len(pencil.signs), count), pencil.dtype, "F")
        self.starts[self._places] = self._vectors[:, :count]

    def __call__(self, residuals: Array, energies: Array, floors: Array) -> Array:
        """Solve for each residual with its energy, and with eigenvalues raised to at least its floor.

        That keeps the matrix positive definite, so that every correction lowers the Ritz value.
        """
        pencil, real = self._pencil, residuals.real.dtype
        corrections, vectors = np.empty_like(residuals), self._vectors.astype(residuals.dtype, copy=False)
        for j in panel_spans(len(energies)):
            gaps = np.maximum(pencil.diagonal.T - energies[j, None] * pencil.signs.T, floors[j, None]).T
            corrections[:, j] = residuals[:, j] * (1 / gaps).astype(real)
            coefficients = inner(pencil.team, vectors, residuals[self._places, j])
            coefficients /= np.maximum(self._values[:, None] - energies[j], floors[j])
            corrections[self._places, j] = product(vectors, coefficients)
        return corrections
