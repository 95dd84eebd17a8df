"""Making matrices Hermitian or pseudosymmetric, a strip at a time."""

from collections.abc import Iterator

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, column_maxima, conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, scale
from distpolar.matrix.redistribute import copy_into

# A strip of columns holds about this many entries per rank.
_STRIP_ENTRIES = 1 << 20


def _column_strips(a: DistMatrix) -> Iterator[tuple[int, int]]:
    n, cycle = a.shape[0], a.block_size * a.columns.team.size
    width = cycle * max(1, _STRIP_ENTRIES * a.grid.size // (max(n, 1) * cycle))
    return ((start, start + width) for start in range(0, n, width))


def mirror_lower(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> DistMatrix:
    """Fill the upper triangle from the lower one, so that a = sign · aᴴ exactly (aᵀ if not `conjugated`)."""
    for start, stop in _column_strips(a):
        above, corner = copy_into(a[:start, start:stop], a.T[:start, start:stop]), a[start:stop, start:stop]
        square, image = corner.local, copy_into(corner.zeros_like(), corner.T).local
        for part in (above.local, image):
            if conjugated and a.dtype.kind == "c":
                np.conjugate(part, out=part)
            if sign != 1:
                np.negative(part, out=part)
        i, j = corner.row_indices[:, None], corner.column_indices
        np.copyto(square, image, where=i < j)
        on_diagonal = np.nonzero(i == j)
        square[on_diagonal] = square[on_diagonal] / 2 + image[on_diagonal] / 2
    return a


def average_into_lower(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> float:
    """Put (a + sign · aᴴ) / 2 into the lower triangle, and return the largest entry of a − sign · aᴴ."""
    worst = 0.0
    for start, stop in _column_strips(a):
        below = a[start:, start:stop]
        image = copy_into(below.zeros_like(), a.T[start:, start:stop])
        for span in below.strip_spans():
            strip, half_gap = below.local[:, span], image.local[:, span]
            half_gap = conjugate(half_gap) if conjugated else half_gap
            half_gap *= sign / 2
            half_gap -= strip / 2
            worst = float(np.maximum(worst, 2 * column_maxima(half_gap).max()))
            strip += half_gap
    return float(a.grid.everyone.max(worst))


def symmetrize(a: DistMatrix, *, conjugated: bool = True, sign: int = 1) -> float:
    """a ← (a + sign · aᴴ) / 2, or with aᵀ if not `conjugated`. Returns the largest entry of a − sign · aᴴ."""
    worst = average_into_lower(a, conjugated=conjugated, sign=sign)
    mirror_lower(a, conjugated=conjugated, sign=sign)
    return worst


def pseudosymmetrize(a: DistMatrix, signs: Array) -> float:
    """a ← (a + Σ aᴴ Σ) / 2. Returns the largest entry of a − Σ aᴴ Σ."""
    worst = symmetrize(scale(a, signs))
    scale(a, signs)
    return worst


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
    eps, team, roots = epsilon(a.dtype), a.grid.everyone, np.sqrt(np.abs(diagonal(a)))
    factor, found = 16 * a.shape[0] ** 0.5 * eps, np.zeros(5)
    with np.errstate(over="ignore"):
        for strip, mirrored, i, j in _strips_with_images(a):
            gaps, off, sizes = np.abs(strip - sign * conjugate(mirrored)), i != j, roots[i] * roots[j]
            excess = gaps - np.where(off, 4 * eps, factor) * sizes
            largest = np.abs(strip).max(where=off, initial=0), gaps.max(where=off, initial=0), excess.max()
            found = np.maximum(found, [*largest, gaps.max(), (strip != sign * mirrored).any(where=off)])
    largest_off, gap_off, excess, gap, asymmetric = team.max(found).tolist()
    return gap if max(excess, 0 if asymmetric else gap_off) > factor * largest_off else 0.0


def hermitian_copy(a: DistMatrix, name: str) -> DistMatrix:
    """A copy whose lower triangle holds a, which must be Hermitian to rounding."""
    if a.shape[0] != a.shape[1]:
        raise InputError(f"{name} must be square, but its shape is {a.shape[0]} × {a.shape[1]}")
    copy = a.copy()
    if average_into_lower(copy) and (deviation := asymmetry_beyond_rounding(a)):
        raise InputError(f"{name} is not Hermitian: it differs from its adjoint by up to {deviation:.2g}")
    return copy
