"""An approximation of ΣH − ωΣ that is easy to solve with, for LOBPCG and its certificate.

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
    """The inverse of that approximation, which is computed in `dtype`. The methods are collective.

    `starts` are the lowest `count` eigenvectors of the submatrix, as vectors of the pencil.
    """

    def __init__(self, pencil: Pencil, count: int, dtype: np.dtype, eigensolver: Eigensolver) -> None:
        self._pencil = pencil
        order = submatrix_order(count, pencil.n)
        indices = np.sort(np.argsort(pencil.whole_diagonal[: pencil.n], kind="stable")[:order])

        # The submatrix is QΛQᴴ. A rank keeps those rows of Q that lie in its slice of the vectors.
        eigenpairs = eigensolver(converted(pencil.submatrix(indices), dtype), order)
        _, self._rows_in_slice, rows_of_q = np.intersect1d(pencil.rows.indices, indices, return_indices=True)
        self._eigenvalues = eigenpairs.values
        self._q = np.empty((len(rows_of_q), order), dtype, "F")
        for span, panel in column_panels(eigenpairs.vectors):
            self._q[:, span] = panel[rows_of_q]

        self.starts = np.zeros((len(pencil.signs), count), pencil.dtype, "F")
        self.starts[self._rows_in_slice] = self._q[:, :count]

    def __call__(self, residuals: Array, energies: Array, floors: Array) -> Array:
        """Solve for each residual with its energy, and with eigenvalues raised to at least its floor.

        That keeps the matrix positive definite, so that every correction lowers the Ritz value.
        """
        pencil = self._pencil
        q = self._q.astype(residuals.dtype, copy=False)
        corrections = np.empty_like(residuals)
        for span in panel_spans(len(energies)):
            # On all rows, w = r / (diag M − ωΣ).
            corrections[:, span] = pencil.solve_with_diagonal(
                residuals[:, span], energies[span], floors[span]
            )

            # On those of the submatrix instead, w = Q (Λ − ω)⁻¹ Qᴴ r.
            coefficients = inner(pencil.team, q, residuals[self._rows_in_slice, span])
            eigenvalues = np.maximum(self._eigenvalues - energies[span, None], floors[span, None]).T
            coefficients *= (1 / eigenvalues).astype(residuals.real.dtype)
            corrections[self._rows_in_slice, span] = product(q, coefficients)
        return corrections
