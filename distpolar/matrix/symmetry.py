"""Making matrices Hermitian or pseudosymmetric, a strip at a time."""

from collections.abc import Iterator

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, column_maxima, conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, diagonal_places, scale
from distpolar.matrix.redistribute import copy_into

# A strip of columns holds about this many entries per rank. Its diagonal block is transposed whole, so narrow
# strips move little more than one triangle. They also stay in cache.
_STRIP_ENTRIES = 1 << 18
# Rounding may leave a relative asymmetry of so many times √n ε in a sum of n terms.
_SUM_EPSILONS = 16
# A large diagonal may add so many times ε √|aᵢᵢ aⱼⱼ| to an entry's asymmetry, as in a product QDQᴴ.
_DIAGONAL_EPSILONS = 4


def _column_strips(a: DistMatrix) -> Iterator[tuple[int, int]]:
    """The start and stop of strips of columns, each of which has blocks in all process columns."""
    n = a.shape[0]
    cycle = a.block_size * a.columns.team.size
    entries_per_cycle = max(n, 1) * cycle
    cycles_per_strip = max(1, _STRIP_ENTRIES * a.grid.size // entries_per_cycle)
    width = cycle * cycles_per_strip
    return ((start, start + width) for start in range(0, n, width))


def mirror_lower(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> DistMatrix:
    """Fill the upper triangle from the lower one, so that a = sign · aᴴ exactly (aᵀ if not `conjugated`)."""
    for start, stop in _column_strips(a):
        # The part above the strip's diagonal block is overwritten at once. That block overlaps its own image.
        above = copy_into(a[:start, start:stop], a.T[:start, start:stop])
        block = a[start:stop, start:stop]
        image = copy_into(block.zeros_like(), block.T).local
        for transposed in (above.local, image):
            if conjugated and a.dtype.kind == "c":
                np.conjugate(transposed, out=transposed)
            if sign != 1:
                np.negative(transposed, out=transposed)

        # NumPy is far slower if the mask has another memory order than the arrays.
        is_above = np.less(block.row_indices[:, None], block.column_indices, order=block.order)
        np.copyto(block.local, image, where=is_above)
        # A diagonal entry is averaged with its image.
        _, on_diagonal = diagonal_places(block)
        block.local[on_diagonal] = block.local[on_diagonal] / 2 + image[on_diagonal] / 2
    return a


def average_into_lower(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> float:
    """Put (a + sign · aᴴ) / 2 into the lower triangle, and return the largest entry of a − sign · aᴴ."""
    largest_gap = 0.0
    for start, stop in _column_strips(a):
        below = a[start:, start:stop]
        image = copy_into(below.zeros_like(), a.T[start:, start:stop])
        for span in below.strip_spans():
            strip = below.local[:, span]
            # half_gap = sign · aᴴ / 2 − a / 2, in which nothing can overflow.
            half_gap = image.local[:, span]
            if conjugated:
                half_gap = conjugate(half_gap)
            half_gap *= sign / 2
            half_gap -= strip / 2
            largest_gap = float(np.maximum(largest_gap, 2 * column_maxima(half_gap).max()))
            strip += half_gap
    return float(a.grid.everyone.max(largest_gap))


def symmetrize(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> float:
    """a ← (a + sign · aᴴ) / 2, or with aᵀ if not `conjugated`. Returns the largest entry of a − sign · aᴴ."""
    largest_gap = average_into_lower(a, conjugated=conjugated, sign=sign)
    mirror_lower(a, conjugated=conjugated, sign=sign)
    return largest_gap


def pseudosymmetrize(a: DistMatrix, signs: Array) -> float:
    """a ← (a + Σ aᴴ Σ) / 2. Returns the largest entry of a − Σ aᴴ Σ."""
    # a is pseudosymmetric if Σa is Hermitian.
    scale(a, rows=signs)
    largest_gap = symmetrize(a)
    scale(a, rows=signs)
    return largest_gap


def _strips_with_images(a: DistMatrix) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Strips that cover the lower triangle, each with the same entries of aᵀ, and its rows and columns."""
    for start, stop in _column_strips(a):
        below = a[start:, start:stop]
        image = copy_into(below.zeros_like(), a.T[start:, start:stop])
        for (strip, i, j), (mirrored, _, _) in zip(below.strips(), image.strips(), strict=True):
            yield strip, mirrored, start + i, start + j


def asymmetry_beyond_rounding(a: DistMatrix, sign: int = 1) -> float:
    """The largest entry of a − sign · aᴴ, or 0 if rounding explains them all.

    Off the diagonal, an entry may differ by 16√n ε times the largest entry off the diagonal. A large diagonal
    adds only 4ε √|aᵢᵢ aⱼⱼ|, the error of a product such as QDQᴴ, and nothing if a is exactly symmetric.
    """
    eps = epsilon(a.dtype)
    tolerance = _SUM_EPSILONS * a.shape[0] ** 0.5 * eps
    diagonal_roots = np.sqrt(np.abs(diagonal(a)))
    # Five maxima over this rank's entries, which are named after the reduction below.
    local_maxima = np.zeros(5)
    with np.errstate(over="ignore"):
        for strip, mirrored, i, j in _strips_with_images(a):
            gaps = np.abs(strip - sign * conjugate(mirrored))
            off_diagonal = i != j
            diagonal_scale = diagonal_roots[i] * diagonal_roots[j]
            # What remains of each gap after the part that the size of the diagonal explains.
            excess = gaps - np.where(off_diagonal, _DIAGONAL_EPSILONS * eps, tolerance) * diagonal_scale
            strip_maxima = [
                np.abs(strip).max(where=off_diagonal, initial=0),
                gaps.max(where=off_diagonal, initial=0),
                excess.max(),
                gaps.max(),
                (strip != sign * mirrored).any(where=off_diagonal),
            ]
            local_maxima = np.maximum(local_maxima, strip_maxima)
    maxima = a.grid.everyone.max(local_maxima).tolist()
    largest_off_diagonal, gap_off_diagonal, largest_excess, largest_gap, differs_from_transpose = maxima

    unexplained = largest_excess
    if not differs_from_transpose:
        # An exactly symmetric matrix did not get its gaps from the rounding of a product.
        unexplained = max(largest_excess, gap_off_diagonal)
    return largest_gap if unexplained > tolerance * largest_off_diagonal else 0.0


def hermitian_copy(a: DistMatrix, name: str) -> DistMatrix:
    """A copy whose lower triangle holds a, which must be Hermitian to rounding."""
    if a.shape[0] != a.shape[1]:
        raise InputError(f"{name} must be square, but its shape is {a.shape[0]} × {a.shape[1]}")
    copy = a.copy()
    largest_gap = average_into_lower(copy)
    if not largest_gap:
        return copy
    deviation = asymmetry_beyond_rounding(a)
    if deviation:
        raise InputError(f"{name} is not Hermitian: it differs from its adjoint by up to {deviation:.2g}")
    return copy
