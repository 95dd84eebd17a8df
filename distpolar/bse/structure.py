"""Making nearly structured blocks exactly so: A Hermitian and B symmetric."""

from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import conjugate
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, diagonal, largest_entry, largest_magnitude
from distpolar.matrix.redistribute import converted, copy_into, redistributed
from distpolar.matrix.symmetry import mirror_lower, symmetrize

TRIANGLES = ("lower", "upper")
# The largest asymmetry that is averaged away, relative to the largest entry. More than this indicates wrong
# input, and not rounding by the program that wrote it.
LARGEST_DEVIATION = 1e-4
# A block is compared with its transpose in at most this many column panels, which bounds the workspace.
_PANELS = 16


class _Asymmetry(NamedTuple):
    """The size and position of an entry of x − xᴴ or x − xᵀ."""

    size: float
    row: int
    column: int


def _largest_asymmetry(x: DistMatrix, conjugated: bool) -> _Asymmetry:
    n, worst = x.shape[0], _Asymmetry(0.0, 0, 0)
    width = x.block_size * -(-n // (_PANELS * x.block_size))
    for start in range(0, n, width):
        below = x[start:, start : start + width]
        gaps = copy_into(below.zeros_like(), x.T[start:, start : start + width])
        with np.errstate(over="ignore"):
            np.subtract(below.local, conjugate(gaps.local) if conjugated else gaps.local, out=gaps.local)
        if largest_magnitude(gaps) > worst.size:
            size, row, column = largest_entry(gaps)
            worst = _Asymmetry(size, start + max(row, column), start + min(row, column))
    return worst


def _largest_diagonal_asymmetry(x: DistMatrix) -> _Asymmetry:
    parts = np.abs(diagonal(x).imag)
    return _Asymmetry(2 * float(parts.max()), int(parts.argmax()), int(parts.argmax()))


def _is_zero_above_diagonal(x: DistMatrix) -> bool:
    return not x.grid.everyone.any(any(strip[i < j].any() for strip, i, j in x.strips()))


def _advice(x: DistMatrix, gap: _Asymmetry) -> str:
    if gap.row == gap.column:
        return "Its diagonal must be real"
    for view, empty, filled in ((x, "upper", "lower"), (x.T, "lower", "upper")):
        if _is_zero_above_diagonal(view):
            return (
                f'Its {empty} triangle is all zero: try --triangle {filled} (triangle="{filled}" in Python)'
            )
    return "If only one triangle is valid, name it with --triangle (triangle= in Python)"


def _asymmetry_error(name: str, x: DistMatrix, gap: _Asymmetry, largest: float) -> InputError:
    kind, image = ("Hermitian", "conjugate transpose") if name == "A" else ("symmetric", "transpose")
    return InputError(
        f"block {name} is not {kind}: at row {gap.row}, column {gap.column} (counting from 0) it differs "
        f"from its {image} by {gap.size:.2g}, which is {gap.size / largest:.2g} of the largest entry; "
        f"at most {LARGEST_DEVIATION:.0e} is symmetrized. {_advice(x, gap)}"
    )


def _with_common_layout(a: DistMatrix, b: DistMatrix) -> list[DistMatrix]:
    if a.shape[0] != a.shape[1] or a.shape != b.shape:
        raise InputError(
            "blocks A and B must be square and of one order, but A is {} × {} and B is {} × {}".format(
                *a.shape, *b.shape
            )
        )
    if a.grid != b.grid:
        raise InputError("blocks A and B must be on the same grid, or both must be arrays")
    b = b if b.matches(a) and b.block_size == a.block_size else redistributed(b, a.block_size)
    return [converted(x, np.result_type(a.dtype, b.dtype)) for x in (a, b)]


def structured_blocks(
    a: DistMatrix, b: DistMatrix, triangle: str | None = None, overwrite: bool = False
) -> tuple[DistMatrix, DistMatrix, float]:
    """An exactly Hermitian a and an exactly symmetric b, with one dtype and block size. Collective.

    The third value is the largest entry of a − aᴴ and b − bᵀ, relative to the largest of a and b. With
    `triangle`, the other triangle is ignored, so only the diagonal of a can deviate. A block that needs no
    change is returned without a copy; with `overwrite`, one that does is changed in place.
    """
    if triangle is not None and triangle not in TRIANGLES:
        raise InputError(f"the triangle must be lower or upper, not {triangle!r}")
    blocks = _with_common_layout(a, b)

    def writable(x: DistMatrix) -> DistMatrix:
        return x.copy() if not overwrite and (x is a or x is b) else x

    if triangle is None:
        gaps = [_largest_asymmetry(blocks[0], True), _largest_asymmetry(blocks[1], False)]
    else:
        gaps = [_largest_diagonal_asymmetry(blocks[0]), _Asymmetry(0.0, 0, 0)]
        blocks = [writable(x) for x in blocks]
        for x, conjugated in zip(blocks, (True, False), strict=True):
            mirror_lower(x if triangle == "lower" else x.T, conjugated=conjugated)
    worst = int(gaps[1].size > gaps[0].size)
    if not gaps[worst].size:
        return blocks[0], blocks[1], 0.0
    largest = max(map(largest_magnitude, blocks)) or gaps[worst].size
    if gaps[worst].size > LARGEST_DEVIATION * largest:
        raise _asymmetry_error("AB"[worst], blocks[worst], gaps[worst], largest)
    for k, gap in enumerate(gaps):
        if gap.size and triangle is None:
            blocks[k] = writable(blocks[k])
            symmetrize(blocks[k], conjugated=k == 0)
    return blocks[0], blocks[1], gaps[worst].size / largest


def blocks_of(h: DistMatrix) -> tuple[DistMatrix, DistMatrix, float]:
    """`structured_blocks` for a full H of even order, which must be close to [[A, B], [−conj B, −conj A]]."""
    n, largest = h.shape[0] // 2, largest_magnitude(h) or 1.0
    top, bottom, blocks, worst = slice(n), slice(n, None), [], 0.0
    for upper, lower in ((top, bottom), (bottom, top)):
        block, gaps = redistributed(h[top, upper]), redistributed(h[bottom, lower])
        np.add(block.local, conjugate(gaps.local), out=gaps.local)
        size, row, column = largest_entry(gaps)
        if size > LARGEST_DEVIATION * largest:
            raise InputError(
                f"the matrix is not [[A, B], [−conj B, −conj A]]: at row {n + row}, column "
                f"{column + (lower.start or 0)} (counting from 0) it is off by {size:.2g}. "
                "If it is block A alone, name the file of block B after it"
            )
        blocks.append(combine(block, 1, gaps, -0.5))
        worst = max(worst, size / largest)
    a, b, deviation = structured_blocks(blocks[0], blocks[1], overwrite=True)
    return a, b, max(worst, deviation)
