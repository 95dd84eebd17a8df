"""Making nearly structured blocks exactly so: A Hermitian and B symmetric."""

import numpy as np

from distpolar.choices import TRIANGLES
from distpolar.errors import InputError
from distpolar.kernels.arrays import conjugate
from distpolar.matrix.deviation import Allowance, Gap, largest_asymmetry
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, diagonal, largest_entry, require_finite
from distpolar.matrix.redistribute import converted, redistributed
from distpolar.matrix.symmetry import mirror_lower, symmetrize
from distpolar.wording import option


def block_a_advice() -> str:
    return (
        f"If it is block A alone, name the file of block B after it, or pass {option('tamm_dancoff', True)}"
    )


def _largest_diagonal_asymmetry(x: DistMatrix) -> Gap:
    parts = np.abs(diagonal(x).imag)
    return Gap(2 * float(parts.max()), int(parts.argmax()), int(parts.argmax()))


def _require_nearly_structured(name: str, x: DistMatrix, gap: Gap, allowance: Allowance) -> None:
    kind, image = ("Hermitian", "conjugate transpose") if name == "A" else ("symmetric", "transpose")
    advice = f"If only one triangle is valid, name it with {option('triangle')}"
    if empty := allowance.empty_triangle(x):
        filled = "upper" if empty == "lower" else "lower"
        advice = f"Its {empty} triangle is all zero: try {option('triangle', filled)}"
    elif gap.row == gap.column:
        advice = "Its diagonal must be real"
    fault = f"block {name} is not {kind}: {gap} it differs from its {image}"
    allowance.require(x, gap.size, fault, advice, empty=bool(empty))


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
    a: DistMatrix,
    b: DistMatrix,
    triangle: str | None = None,
    overwrite: bool = False,
    *,
    any_deviation: bool = False,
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
        gaps = [largest_asymmetry(blocks[0], True), largest_asymmetry(blocks[1], False)]
    else:
        gaps = [_largest_diagonal_asymmetry(blocks[0]), Gap(0.0, 0, 0)]
        blocks = [writable(x) for x in blocks]
        for x, conjugated in zip(blocks, (True, False), strict=True):
            mirror_lower(x if triangle == "lower" else x.T, conjugated=conjugated)
    if not (worst := max(gaps).size):
        return blocks[0], blocks[1], 0.0
    allowance = Allowance.of(blocks, any_deviation)
    for gap, name, x in sorted(zip(gaps, "AB", blocks, strict=True), reverse=True):
        if gap.size:
            _require_nearly_structured(name, x, gap, allowance)
    for k, gap in enumerate(gaps):
        if gap.size and triangle is None:
            blocks[k] = writable(blocks[k])
            symmetrize(blocks[k], conjugated=k == 0)
    return blocks[0], blocks[1], worst / (allowance.largest or worst)


def blocks_of(h: DistMatrix, any_deviation: bool = False) -> tuple[DistMatrix, DistMatrix, float]:
    """`structured_blocks` for a full H of even order, which must be close to [[A, B], [−conj B, −conj A]]."""
    require_finite(h)
    n, allowance = h.shape[0] // 2, Allowance.of([h], any_deviation)
    top, bottom, blocks, worst = slice(n), slice(n, None), [], 0.0
    for upper, lower in ((top, bottom), (bottom, top)):
        block, gaps = redistributed(h[top, upper]), redistributed(h[bottom, lower])
        np.add(block.local, conjugate(gaps.local), out=gaps.local)
        size, row, column = largest_entry(gaps)
        gap = Gap(size, n + row, column + (lower.start or 0))
        fault = f"the matrix is not [[A, B], [−conj B, −conj A]]: {gap} it is off"
        allowance.require(block, size, fault, block_a_advice())
        blocks.append(combine(block, 1, gaps, -0.5))
        worst = max(worst, size / (allowance.largest or 1))
    a, b, deviation = structured_blocks(blocks[0], blocks[1], overwrite=True, any_deviation=any_deviation)
    return a, b, max(worst, deviation)
