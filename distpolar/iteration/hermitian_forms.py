"""Storage of the Hermitian matrix K = ΣX, for a pseudosymmetric X.

A form is a representation of K as a list of Hermitian matrices, its parts. K is unitarily similar to the
block diagonal matrix of its parts, so sums, products and inverses can be computed part by part. For
X = [[A, B], [−conj B, −conj A]], the parts are real or of half the order, which takes a quarter of the flops.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.definite_inverse import DefiniteInverse
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, diagonal, scale
from distpolar.matrix.paired import Matrix, Paired

Parts = list[DistMatrix]


class Form(Protocol):
    block_size: int

    def split(self, x: Matrix) -> Parts:
        """The parts of Σx, as new matrices. If x is S in `Paired` storage, the parts of S itself."""

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        """The matrix ΣK from the parts of K, or K itself if not `signed`. May overwrite the parts."""

    def sigma_similarity(self, parts: Parts) -> Parts:
        """K ← ΣKΣ, in place."""

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        """Multiply by Σ, or by iΣ in a form where only that is real."""


class FullMatrix:
    """The form whose only part is K itself."""

    def __init__(self, signs: Array, block_size: int, orientation: float) -> None:
        # A negative definite K is a positive definite one for −Σ.
        self.signs, self.block_size = orientation * signs, block_size

    def split(self, x: Matrix) -> Parts:
        assert isinstance(x, DistMatrix)
        return [scale(x.copy(), self.signs)]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        return scale(parts[0], self.signs if signed else None)

    def sigma_similarity(self, parts: Parts) -> Parts:
        return [scale(parts[0], self.signs, self.signs)]

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        return [self.signs[:, None] * vectors[0]]


class RealBlocks:
    """The form for real blocks A and B, whose parts are A + B and A − B."""

    def __init__(self, block_size: int) -> None:
        self.block_size = block_size

    def split(self, x: Matrix) -> Parts:
        assert isinstance(x, Paired)
        return [combine(x.first.copy(), 1, x.second, sign) for sign in (1, -1)]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        total, difference = parts
        for span in total.strip_spans():
            p, q = total.local[:, span] / 2, difference.local[:, span] / 2
            total.local[:, span], difference.local[:, span] = p + q, p - q
        return Paired(total, difference, -1 if signed else 1)

    def sigma_similarity(self, parts: Parts) -> Parts:
        return parts[::-1]

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        return vectors[::-1]


def _complex_columns(m: DistMatrix) -> tuple[Array, Array]:
    """The even and the odd local columns, with each two rows read as one complex row."""
    pairs = m.local.T.view(np.result_type(m.dtype, np.complex64)).T
    return pairs[:, ::2], pairs[:, 1::2]


class ComplexBlocks:
    """The form for complex blocks A and B, whose only part is the real matrix of z ↦ Az + B conj z.

    Real and imaginary components are interleaved, and the block size of the distribution is doubled. Every
    entry therefore stays on the rank that holds it in A and B.
    """

    def __init__(self, block_size: int) -> None:
        self.block_size = 2 * block_size

    def split(self, x: Matrix) -> Parts:
        assert isinstance(x, Paired)
        m = DistMatrix.zeros(x.shape, x.first.grid, x.first.local.real.dtype, self.block_size)
        even, odd = _complex_columns(m)
        np.add(x.first.local, x.second.local, out=even)
        np.subtract(x.first.local, x.second.local, out=odd)
        odd *= 1j
        return [m]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        n, (even, odd) = parts[0].shape[0] // 2, _complex_columns(parts[0])
        first = DistMatrix.zeros((n, n), parts[0].grid, even.dtype, self.block_size // 2)
        second = first.zeros_like()
        for span in first.strip_spans():
            total, difference = even[:, span] / 2, odd[:, span] * -0.5j
            first.local[:, span], second.local[:, span] = total + difference, total - difference
        return Paired(first, second, -1 if signed else 1)

    def sigma_similarity(self, parts: Parts) -> Parts:
        even, odd = _complex_columns(parts[0])
        for span in parts[0].strip_spans():
            even[:, span], odd[:, span] = odd[:, span] * -1j, even[:, span] * 1j
        return parts

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        rotated = np.empty_like(vectors[0])
        rotated[::2], rotated[1::2] = -vectors[0][1::2], vectors[0][::2]
        return [rotated]


def form_of(problem: Problem) -> Form:
    a = problem.a
    if isinstance(a, Paired):
        return (ComplexBlocks if a.first.dtype.kind == "c" else RealBlocks)(a.first.block_size)
    corner = problem.row_signs[0] * diagonal(a[:1, :1])[0].real
    return FullMatrix(problem.row_signs, a.block_size, -1 if corner < 0 else 1)


def invert_iterate(form: Form, parts: Parts, graphs: Sequence[DefiniteInverse] = ()) -> tuple[Parts, float]:
    """The parts of ΣK⁻¹Σ, which overwrite the lower triangles of the parts of K, and log det K.

    `graphs` are those that invert the parts, if they have been built before.
    """
    log_determinant = sum(invert() for invert in graphs or map(DefiniteInverse, parts))
    if isinstance(form, ComplexBlocks):
        # K ↦ ΣKΣ moves entries within 2 × 2 blocks, so the diagonal blocks need their upper entry too.
        m = parts[0]
        firsts = np.intersect1d(m.row_indices[::2], m.column_indices)
        i, j = m.rows.positions(firsts), m.columns.positions(firsts)
        m.local[i, j + 1] = m.local[i + 1, j]
    return form.sigma_similarity(parts), log_determinant
