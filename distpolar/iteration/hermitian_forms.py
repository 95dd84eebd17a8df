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
    """A way to store K as a list of parts, which are distributed with this `block_size`."""

    block_size: int

    def split(self, x: Matrix) -> Parts:
        """The parts of Σx, as new matrices. If x is S in `Paired` storage, the parts of S itself."""

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        """The matrix ΣK from the parts of K, or K itself if not `signed`. May overwrite the parts."""

    def sigma_similarity(self, parts: Parts) -> Parts:
        """The parts of ΣKΣ, which overwrite those of K."""

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        """Multiply by Σ, or by iΣ in a form where only that is real."""


class FullMatrix:
    """The form whose only part is K itself."""

    def __init__(self, signs: Array, block_size: int, orientation: float) -> None:
        # A negative definite K is a positive definite one for −Σ.
        self.signs = orientation * signs
        self.block_size = block_size

    def split(self, x: Matrix) -> Parts:
        assert isinstance(x, DistMatrix)
        return [scale(x.copy(), self.signs)]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        if signed:
            return scale(parts[0], self.signs)
        return parts[0]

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
        total = combine(x.first.copy(), 1, x.second, 1)
        difference = combine(x.first.copy(), 1, x.second, -1)
        return [total, difference]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        total, difference = parts
        # A overwrites A + B, and B overwrites A − B.
        for span in total.strip_spans():
            half_total = total.local[:, span] / 2
            half_difference = difference.local[:, span] / 2
            total.local[:, span] = half_total + half_difference
            difference.local[:, span] = half_total - half_difference
        return Paired(total, difference, sign=-1 if signed else 1)

    def sigma_similarity(self, parts: Parts) -> Parts:
        return parts[::-1]

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        return vectors[::-1]


def _complex_columns(m: DistMatrix) -> tuple[Array, Array]:
    """The even and the odd local columns, with each two rows read as one complex row."""
    complex_dtype = np.result_type(m.dtype, np.complex64)
    # NumPy joins entries along the last axis, and the local array is stored by columns.
    entries = m.local.T.view(complex_dtype).T
    return entries[:, ::2], entries[:, 1::2]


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
        # The images of the real unit vectors are A + B, and those of the imaginary ones i (A − B).
        even, odd = _complex_columns(m)
        np.add(x.first.local, x.second.local, out=even)
        np.subtract(x.first.local, x.second.local, out=odd)
        odd *= 1j
        return [m]

    def join(self, parts: Parts, *, signed: bool = True) -> Matrix:
        (m,) = parts
        n = m.shape[0] // 2
        even, odd = _complex_columns(m)
        first = DistMatrix.zeros((n, n), m.grid, even.dtype, self.block_size // 2)
        second = first.zeros_like()
        for span in first.strip_spans():
            half_total = even[:, span] / 2
            half_difference = odd[:, span] * -0.5j
            first.local[:, span] = half_total + half_difference
            second.local[:, span] = half_total - half_difference
        return Paired(first, second, sign=-1 if signed else 1)

    def sigma_similarity(self, parts: Parts) -> Parts:
        # ΣKΣ has −B in place of B, so A + B and A − B change places.
        even, odd = _complex_columns(parts[0])
        for span in parts[0].strip_spans():
            difference = odd[:, span] * -1j
            odd[:, span] = even[:, span] * 1j
            even[:, span] = difference
        return parts

    def sigma_times(self, vectors: list[Array]) -> list[Array]:
        # i (x + iy) = −y + ix
        (interleaved,) = vectors
        rotated = np.empty_like(interleaved)
        rotated[::2] = -interleaved[1::2]
        rotated[1::2] = interleaved[::2]
        return [rotated]


def form_of(problem: Problem) -> Form:
    """The cheapest form that the storage of the problem's matrix allows."""
    a = problem.a
    if isinstance(a, Paired):
        if a.first.dtype.kind == "c":
            return ComplexBlocks(a.first.block_size)
        return RealBlocks(a.first.block_size)
    # If ΣA is definite, its first entry tells with which sign.
    first_entry = problem.row_signs[0] * diagonal(a[:1, :1])[0].real
    return FullMatrix(problem.row_signs, a.block_size, orientation=-1 if first_entry < 0 else 1)


def _mirror_within_pairs(m: DistMatrix) -> None:
    """Copy the lower entry of each 2 × 2 block on the diagonal to its upper entry."""
    corners = np.intersect1d(m.row_indices[::2], m.column_indices)
    i = m.rows.positions(corners)
    j = m.columns.positions(corners)
    m.local[i, j + 1] = m.local[i + 1, j]


def invert_iterate(form: Form, parts: Parts, graphs: Sequence[DefiniteInverse] = ()) -> tuple[Parts, float]:
    """Return the parts of ΣK⁻¹Σ and log det K. The lower triangles of the parts of K are overwritten.

    `graphs` are the task graphs that invert the parts, if they have been built before.
    """
    if graphs:
        log_determinant = sum(invert() for invert in graphs)
    else:
        log_determinant = sum(DefiniteInverse(part)() for part in parts)
    if isinstance(form, ComplexBlocks):
        # K ↦ ΣKΣ moves entries within 2 × 2 blocks, so the diagonal blocks need their upper entry too.
        _mirror_within_pairs(parts[0])
    return form.sigma_similarity(parts), log_determinant
