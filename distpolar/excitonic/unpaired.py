"""A Hamiltonian whose antiresonant block is independent: H = [[A, B], [−Bᴴ, −D]].

A and D are Hermitian, of any two orders, and B is any matrix. So the negative eigenvalues of H do not mirror
the positive ones, and an eigenvector has no partner. Every pseudosymmetric matrix has this form, once its
rows are sorted by their signs.
"""

from dataclasses import dataclass

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.paired import Matrix, Vectors
from distpolar.matrix.redistribute import adjoint, converted, copy_into, redistributed
from distpolar.matrix.signature import signature


@dataclass(frozen=True)
class Unpaired:
    """H as one `whole` matrix, whose block A has the order `n`."""

    whole: DistMatrix
    n: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def antiresonant_order(self) -> int:
        """The order of D."""
        return self.shape[0] - self.n

    @property
    def signs(self) -> Array:
        """The diagonal of Σ."""
        return signature(self.n, self.antiresonant_order)

    def hermitian(self) -> DistMatrix:
        """Return ΣH = [[A, B], [Bᴴ, D]] as a new matrix."""
        return scale(self.whole.copy(), self.signs)

    def split(self, v: DistMatrix) -> Vectors:
        """Return views of the rows X and Y of some vectors."""
        return Vectors(v[: self.n, :], v[self.n :, :])

    def blocks(self) -> tuple[DistMatrix, DistMatrix, DistMatrix]:
        """Return copies of A, B and D. Collective."""
        n = self.n
        a = redistributed(self.whole[:n, :n])
        b = redistributed(self.whole[:n, n:])
        d = redistributed(self.whole[n:, n:])
        d.local *= -1
        return a, b, d


# A Hamiltonian in any form: paired blocks, block A alone, or unpaired.
StoredH = Matrix | Unpaired


def operand(h: StoredH) -> Matrix:
    """Return H as products take it."""
    return h.whole if isinstance(h, Unpaired) else h


def require_fitting_shapes(a: tuple[int, int], b: tuple[int, int], d: tuple[int, int]) -> None:
    """Raise `InputError` unless blocks A, B and D of these shapes form a square matrix."""
    if a[0] == a[1] and d[0] == d[1] and b == (a[0], d[0]):
        return
    raise InputError(
        "block A and the antiresonant block D must be square, and B must have the rows of A and the columns "
        f"of D, but A is {a[0]} × {a[1]}, B is {b[0]} × {b[1]} and D is {d[0]} × {d[1]}"
    )


def place_block(h: Unpaired, name: str, block: DistMatrix) -> None:
    """Write block "A", "B" or "D" into its places in H. Collective."""
    n = h.n
    whole = h.whole
    block = converted(block, whole.dtype)
    if name == "A":
        copy_into(whole[:n, :n], block)
        return
    if name == "B":
        copy_into(whole[:n, n:], block)
        negated = copy_into(whole[n:, :n], adjoint(block))
    else:
        negated = copy_into(whole[n:, n:], block)
    np.negative(negated.local, out=negated.local)


def joined_blocks(a: DistMatrix, b: DistMatrix, d: DistMatrix) -> Unpaired:
    """Return H as a new matrix, in the common type of the blocks. Collective."""
    require_fitting_shapes(a.shape, b.shape, d.shape)
    if a.grid != b.grid or a.grid != d.grid:
        raise InputError("blocks A, B and D must be on the same grid, or all must be arrays")
    order = a.shape[0] + d.shape[0]
    dtype = np.result_type(a.dtype, b.dtype, d.dtype)
    h = Unpaired(DistMatrix.zeros((order, order), a.grid, dtype, a.block_size), a.shape[0])
    for name, block in zip("ABD", (a, b, d), strict=True):
        place_block(h, name, block)
    return h
