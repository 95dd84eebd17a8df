"""The pencil M − ωΣ of an excitonic Hamiltonian H = ΣM, as the iterative methods see it.

With coupling, M = [[A, B], [conj B, conj A]] and Σ = diag(I, −I). Without it, M = A and Σ = I. An unpaired
pencil has M = [[A, B], [Bᴴ, D]]. LOBPCG, the certificate, the test of stability and the Lanczos method know M
only through this class: by its diagonal, and by its products with vectors.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import VerificationError
from distpolar.excitonic.unpaired import StoredH
from distpolar.kernels.arrays import Array, conjugate, double_of, epsilon
from distpolar.kernels.blas import product
from distpolar.linalg.row_slices import RowSlices
from distpolar.linalg.tall import inner
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Blocks, Vectors
from distpolar.matrix.redistribute import redistributed


class Pencil(ABC):
    """M − ωΣ, for a subclass that multiplies by M. The methods are collective.

    A vector z = [x; y] is divided among the ranks as `rows` says: a rank holds its rows of x above the same
    rows of y. Without coupling there is no y. An unpaired pencil has one block row, of the order of M.

    Attributes
    ----------
    n, order
        The orders of A and of M. The constructor takes `n` only for an unpaired pencil.
    coupled, is_unpaired
        Whether each vector has a partner, and whether there are negative energies without any.
    entry_dtype
        The type of the entries of A and B.
    dtype
        The same type in double precision, in which the methods keep their vectors.
    whole_diagonal
        The diagonal of A, or of an unpaired M, on every rank.
    diagonal, signs
        Columns with this rank's entries of the diagonals of M and of Σ.
    is_stored
        Whether the entries are known. If not, the diagonal is an approximation, and products are costly.
    eps
        The relative error of a product in double precision.
    """

    is_stored = True
    eps = epsilon(float)

    def __init__(
        self, rows: RowSlices, diagonal: Array, entry_dtype: np.dtype, *, coupled: bool, n: int | None = None
    ) -> None:
        self.grid = rows.grid
        self.team = rows.grid.everyone
        self.rows = rows
        self.coupled = coupled
        self.is_unpaired = n is not None
        self.entry_dtype = entry_dtype
        self.dtype = double_of(entry_dtype)
        self.whole_diagonal = diagonal.astype(float)

        self._block_rows = 2 if coupled else 1
        self.n = len(diagonal) if n is None else n
        self.order = self._block_rows * len(diagonal)
        self.diagonal = np.tile(self.whole_diagonal[rows.indices], self._block_rows)[:, None]
        places = np.concatenate([rows.indices + row * self.n for row in range(self._block_rows)])
        self.signs = np.where(places < self.n, np.float32(1), np.float32(-1))[:, None]

    @abstractmethod
    def times(self, z: Array) -> Array:
        """Return M z in the precision of z, which may be single or double."""

    def expect_single_precision(self, expected: bool) -> None:  # noqa: B027
        """Say whether many products in single precision will follow, so that a subclass can prepare."""

    def show_step(self, line: str) -> None:  # noqa: B027
        """Show that a method has taken a step. That is of interest only where products are costly."""

    def submatrix(self, indices: Array) -> DistMatrix:
        """Return an approximation to the principal submatrix of A on these indices, for a preconditioner.

        By default it is the submatrix's diagonal, which takes no product.
        """
        order = len(indices)
        zeros = DistMatrix.zeros((order, order), self.grid, self.entry_dtype)
        return add_to_diagonal(zeros, self.whole_diagonal[indices])

    def stored_matrix(self) -> StoredH:
        """Return H, or A without coupling, so that a factorization can decide what products have left open.

        Raises `VerificationError` if only products are known.
        """
        raise VerificationError(
            "conjugate gradients could not decide whether a matrix is definite, and it cannot be factored, "
            "since it is known only by its products. So nothing is certified; a better diagonal may help"
        )

    def solve_with_diagonal(self, residuals: Array, energies: Array, floors: Array) -> Array:
        """Divide each residual by the diagonal of M − ωΣ for its energy, raised to at least its floor."""
        # The transpose keeps the array column-major.
        diagonals = (-energies[:, None] * self.signs.T).T
        diagonals += self.diagonal
        np.maximum(diagonals, floors, out=diagonals)
        reciprocals = np.reciprocal(diagonals, out=diagonals)
        return residuals * reciprocals.astype(residuals.real.dtype, copy=False)

    def partners(self, z: Array) -> Array:
        """Return [conj y; conj x], which belongs to −ω if z = [x; y] belongs to ω.

        Without coupling there are no partners, and the result has no columns.
        """
        if not self.coupled:
            return z[:, :0]
        x, y = np.split(z, 2)
        return conjugate(np.vstack([y, x]))

    def low_rank(self, u: Array, weights: Array, partner_weights: Array, z: Array) -> Array:
        """Return (u diag(weights) uᴴ + ū diag(partner_weights) ūᴴ) z, where ū are the partners of u."""
        # The second term is the partner of u diag(partner_weights) uᴴ z̄, so ū is never formed.
        count = z.shape[1]
        coefficients = inner(self.team, u, np.hstack([z, self.partners(z)]))
        coefficients[:, :count] *= weights[:, None]
        coefficients[:, count:] *= partner_weights[:, None]
        first_term, partner_of_second = np.hsplit(product(u, coefficients), [count])
        if not self.coupled:
            return first_term
        return first_term + self.partners(partner_of_second)

    def sliced(self, whole: Array) -> Array:
        """Return this rank's rows, in double precision, of vectors that every rank holds whole."""
        parts = [part[self.rows.indices] for part in np.split(whole, self._block_rows)]
        return np.asfortranarray(np.vstack(parts), self.dtype)

    def gathered(self, z: Array) -> Array:
        """Return the whole of a few vectors, on every rank."""
        whole = np.zeros((self.order, z.shape[1]), z.dtype)
        for target, part in zip(
            np.split(whole, self._block_rows), np.split(z, self._block_rows), strict=True
        ):
            target[self.rows.indices] = part
        return self.team.sum_in_place(whole)

    def times_whole(self, whole: Array, dtype: np.dtype) -> Array:
        """Multiply M by a few vectors that every rank holds whole, in the precision of `dtype`."""
        return self.gathered(self.times(self.sliced(whole).astype(dtype)))

    def to_blocks(self, z: Array, dtype: DTypeLike) -> Blocks:
        """Convert vectors of the pencil to the block-cyclic matrices X and Y, or to X without coupling."""
        if self.coupled:
            x, y = np.split(z, 2)
            return Vectors(self.rows.to_matrix(x, dtype), self.rows.to_matrix(y, dtype))
        matrix = self.rows.to_matrix(z, dtype)
        if self.is_unpaired:
            return Vectors(redistributed(matrix[: self.n, :]), redistributed(matrix[self.n :, :]))
        return (matrix,)

    def from_blocks(self, v: Blocks) -> Array:
        """Convert block-cyclic X and Y to vectors of the pencil. Without coupling, only X is read."""
        if self.is_unpaired:
            assert isinstance(v, Vectors)
            return self.rows.from_matrix(v.assembled(), self.dtype)
        return np.vstack([self.rows.from_matrix(block, self.dtype) for block in v[: self._block_rows]])
