"""The pencil M − ωΣ of an excitonic Hamiltonian H = ΣM, as the iterative methods see it.

With coupling, M = [[A, B], [conj B, conj A]] and Σ = diag(I, −I). Without it, M = A and Σ = I. LOBPCG, the
certificate, the test of stability and the Lanczos method know M only through this class: by its diagonal, and
by its products with vectors.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import VerificationError
from distpolar.kernels.arrays import Array, conjugate, double_of
from distpolar.kernels.blas import product
from distpolar.linalg.row_slices import RowSlices
from distpolar.linalg.tall import inner
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Blocks, Matrix, Vectors


class Pencil(ABC):
    """M − ωΣ, for a subclass that multiplies by M. The methods are collective.

    A vector z = [x; y] is divided among the ranks as `rows` says: a rank holds its rows of x above the same
    rows of y. Without coupling there is no y.

    Attributes
    ----------
    n, order
        The orders of A and of M.
    entry_dtype
        The type of the entries of A and B.
    dtype
        The same type in double precision, in which the methods keep their vectors.
    whole_diagonal
        The diagonal of A, on every rank.
    diagonal, signs
        Columns with this rank's entries of the diagonals of M and of Σ.
    """

    def __init__(self, rows: RowSlices, diagonal: Array, entry_dtype: np.dtype, *, coupled: bool) -> None:
        self.grid = rows.grid
        self.team = rows.grid.everyone
        self.rows = rows
        self.coupled = coupled
        self.entry_dtype = entry_dtype
        self.dtype = double_of(entry_dtype)
        self.whole_diagonal = diagonal.astype(float)

        block_signs = np.array([1, -1] if coupled else [1], np.float32)
        self._block_rows = len(block_signs)
        self.n = len(diagonal)
        self.order = self._block_rows * self.n
        self.diagonal = np.tile(self.whole_diagonal[rows.indices], self._block_rows)[:, None]
        self.signs = np.repeat(block_signs, len(rows.indices))[:, None]

    @abstractmethod
    def times(self, z: Array) -> Array:
        """Return M z in the precision of z, which may be single or double."""

    def expect_single_precision(self, expected: bool) -> None:  # noqa: B027
        """Say whether many products in single precision will follow, so that a subclass can prepare."""

    def submatrix(self, indices: Array) -> DistMatrix:
        """Return an approximation to the principal submatrix of A on these indices, for a preconditioner.

        By default it is the submatrix's diagonal, which takes no product.
        """
        order = len(indices)
        zeros = DistMatrix.zeros((order, order), self.grid, self.entry_dtype)
        return add_to_diagonal(zeros, self.whole_diagonal[indices])

    def stored_matrix(self) -> Matrix:
        """Return H, or A without coupling, so that a factorization can decide what products have left open.

        Raises `VerificationError` if only products are known.
        """
        raise VerificationError(
            "conjugate gradients could not decide whether a matrix is definite, and it cannot be factored, "
            "since it is known only by its products"
        )

    def solve_with_diagonal(self, residuals: Array, energies: Array, floors: Array) -> Array:
        """Divide each residual by the diagonal of M − ωΣ for its energy, raised to at least its floor."""
        # The transposes keep the array column-major.
        diagonals = np.maximum(self.diagonal.T - energies[:, None] * self.signs.T, floors[:, None]).T
        return residuals * (1 / diagonals).astype(residuals.real.dtype)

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

    def times_whole(self, whole: Array, dtype: np.dtype) -> Array:
        """Multiply M by a few vectors that every rank holds whole, in the precision of `dtype`."""
        image = self.times(self.sliced(whole).astype(dtype))
        whole_image = np.zeros(whole.shape, dtype)
        for target, part in zip(
            np.split(whole_image, self._block_rows), np.split(image, self._block_rows), strict=True
        ):
            target[self.rows.indices] = part
        return self.team.sum_in_place(whole_image)

    def to_blocks(self, z: Array, dtype: DTypeLike) -> Blocks:
        """Convert vectors of the pencil to the block-cyclic matrices X and Y, or to X without coupling."""
        if not self.coupled:
            return (self.rows.to_matrix(z, dtype),)
        x, y = np.split(z, 2)
        return Vectors(self.rows.to_matrix(x, dtype), self.rows.to_matrix(y, dtype))

    def from_blocks(self, v: Blocks) -> Array:
        """Convert block-cyclic X and Y to vectors of the pencil. Without coupling, only X is read."""
        return np.vstack([self.rows.from_matrix(block, self.dtype) for block in v[: self._block_rows]])
