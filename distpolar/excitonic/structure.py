"""Making nearly structured blocks exactly so: A Hermitian and B symmetric, or else ΣH Hermitian."""

import numpy as np

from distpolar.choices import TRIANGLES
from distpolar.errors import InputError
from distpolar.excitonic.unpaired import Unpaired, place_block
from distpolar.kernels.arrays import conjugate
from distpolar.matrix.deviation import Allowance, Gap, largest_asymmetry
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, diagonal, largest_entry, require_finite
from distpolar.matrix.redistribute import adjoint, converted, redistributed
from distpolar.matrix.symmetry import mirror_lower, symmetrize
from distpolar.wording import option


def block_a_advice() -> str:
    """What to tell a user whose single matrix is not a whole H."""
    return (
        f"If it is block A alone, name the file of block B after it, or pass {option('tamm_dancoff', True)}"
    )


def antiresonant_advice() -> str:
    """What to tell a user whose H may have an independent antiresonant block."""
    return f"If H is [[A, B], [−Bᴴ, −D]], give its blocks, and D with {option('antiresonant')}"


def _largest_diagonal_asymmetry(a: DistMatrix) -> Gap:
    """The largest entry on the diagonal of a − aᴴ, which is twice the imaginary part of that of a."""
    imaginary_parts = np.abs(diagonal(a).imag)
    index = int(imaginary_parts.argmax())
    return Gap(2 * float(imaginary_parts[index]), index, index)


def _require_nearly_structured(name: str, block: DistMatrix, gap: Gap, allowance: Allowance) -> None:
    """Raise `InputError` if the asymmetry `gap` of block "A", "B" or "D" is too large to be averaged away."""
    if gap.size == 0:
        return
    if name == "B":
        fault = f"block B is not symmetric: {gap} it differs from its transpose"
    else:
        fault = f"block {name} is not Hermitian: {gap} it differs from its conjugate transpose"

    empty = allowance.empty_triangle(block)
    if empty is not None:
        filled = "upper" if empty == "lower" else "lower"
        advice = f"Its {empty} triangle is all zero: try {option('triangle', filled)}"
    elif gap.row == gap.column:
        advice = "Its diagonal must be real"
    else:
        advice = f"If only one triangle is valid, name it with {option('triangle')}"
    if name == "B" and empty is None:
        advice += f". {antiresonant_advice()}"
    allowance.require(block, gap.size, fault, advice, empty=empty is not None)


def _checked_deviation(a: DistMatrix, b: DistMatrix, gap_a: Gap, gap_b: Gap, any_deviation: bool) -> float:
    """Check the asymmetries of both blocks, and return the larger, relative to the largest entry."""
    worst = max(gap_a.size, gap_b.size)
    if worst == 0:
        return 0.0
    allowance = Allowance.of([a, b], any_deviation)
    # The worse block comes first, so that a refusal names it.
    if gap_a > gap_b:
        _require_nearly_structured("A", a, gap_a, allowance)
        _require_nearly_structured("B", b, gap_b, allowance)
    else:
        _require_nearly_structured("B", b, gap_b, allowance)
        _require_nearly_structured("A", a, gap_a, allowance)
    return worst / (allowance.largest or worst)


def _with_common_layout(a: DistMatrix, b: DistMatrix) -> tuple[DistMatrix, DistMatrix]:
    """The blocks in the layout of a and in their common dtype. A block is copied only if it has to change."""
    if a.shape[0] != a.shape[1] or a.shape != b.shape:
        raise InputError(
            f"blocks A and B must be square and of one order, but A is {a.shape[0]} × {a.shape[1]} "
            f"and B is {b.shape[0]} × {b.shape[1]}. {antiresonant_advice()}"
        )
    if a.grid != b.grid:
        raise InputError("blocks A and B must be on the same grid, or both must be arrays")
    if not b.matches(a) or b.block_size != a.block_size:
        b = redistributed(b, a.block_size)
    dtype = np.result_type(a.dtype, b.dtype)
    return converted(a, dtype), converted(b, dtype)


def _require_triangle(triangle: str | None) -> None:
    if triangle is not None and triangle not in TRIANGLES:
        raise InputError(f"the triangle must be lower or upper, not {triangle!r}")


def complete_triangle(block: DistMatrix, triangle: str, *, conjugated: bool) -> None:
    """Overwrite the other triangle with the image of the one that is named."""
    mirror_lower(block if triangle == "lower" else block.T, conjugated=conjugated)


def structured_blocks(
    a: DistMatrix,
    b: DistMatrix,
    triangle: str | None = None,
    overwrite: bool = False,
    *,
    any_deviation: bool = False,
) -> tuple[DistMatrix, DistMatrix, float]:
    """Return an exactly Hermitian a and an exactly symmetric b, with one dtype and block size. Collective.

    The third value is the largest entry of a − aᴴ and b − bᵀ, relative to the largest of a and b. With
    `triangle`, the other triangle is ignored, so only the diagonal of a can deviate. A block that needs no
    change is returned without a copy; with `overwrite`, one that does is changed in place.
    """
    _require_triangle(triangle)
    callers_a = a
    callers_b = b
    a, b = _with_common_layout(a, b)

    def writable(block: DistMatrix) -> DistMatrix:
        belongs_to_caller = block is callers_a or block is callers_b
        return block.copy() if belongs_to_caller and not overwrite else block

    if triangle is not None:
        gap_a = _largest_diagonal_asymmetry(a)
        a = writable(a)
        b = writable(b)
        complete_triangle(a, triangle, conjugated=True)
        complete_triangle(b, triangle, conjugated=False)
        return a, b, _checked_deviation(a, b, gap_a, Gap(0.0, 0, 0), any_deviation)

    gap_a = largest_asymmetry(a, conjugated=True)
    gap_b = largest_asymmetry(b, conjugated=False)
    deviation = _checked_deviation(a, b, gap_a, gap_b, any_deviation)
    if gap_a.size:
        a = writable(a)
        symmetrize(a, conjugated=True)
    if gap_b.size:
        b = writable(b)
        symmetrize(b, conjugated=False)
    return a, b, deviation


def _averaged_block(
    h: DistMatrix, columns: slice, partner_columns: slice, allowance: Allowance
) -> tuple[DistMatrix, float]:
    """Average a block in the top half of h with −conj of its partner in the bottom half.

    It also returns their largest difference, relative to the largest entry of h.
    """
    n = h.shape[0] // 2
    block = redistributed(h[:n, columns])

    # mismatch = block + conj(partner)
    mismatch = redistributed(h[n:, partner_columns])
    np.add(block.local, conjugate(mismatch.local), out=mismatch.local)

    size, row, column = largest_entry(mismatch)
    gap = Gap(size, n + row, partner_columns.start + column)
    fault = f"the matrix is not [[A, B], [−conj B, −conj A]]: {gap} it is off"
    allowance.require(block, size, fault, f"{block_a_advice()}. {antiresonant_advice()}")

    # block ← block − mismatch / 2
    combine(block, 1, mismatch, -0.5)
    return block, size / (allowance.largest or 1)


def blocks_of(h: DistMatrix, any_deviation: bool = False) -> tuple[DistMatrix, DistMatrix, float]:
    """Return the exactly structured blocks of a whole H and their deviation, as `structured_blocks` does.

    H must have an even order, and be close to [[A, B], [−conj B, −conj A]]. Collective.
    """
    require_finite(h)
    allowance = Allowance.of([h], any_deviation)
    n = h.shape[0] // 2
    left = slice(0, n)
    right = slice(n, None)
    a, mismatch_of_a = _averaged_block(h, left, right, allowance)
    b, mismatch_of_b = _averaged_block(h, right, left, allowance)
    a, b, asymmetry = structured_blocks(a, b, overwrite=True, any_deviation=any_deviation)
    return a, b, max(mismatch_of_a, mismatch_of_b, asymmetry)


def _make_hermitian(name: str, block: DistMatrix, triangle: str | None, allowance: Allowance) -> float:
    """Make a view of block "A" or "D" Hermitian in place, and return its largest asymmetry."""
    if triangle is None:
        gap = largest_asymmetry(block, conjugated=True)
    else:
        gap = _largest_diagonal_asymmetry(block)
        complete_triangle(block, triangle, conjugated=True)
    _require_nearly_structured(name, block, gap, allowance)
    if gap.size:
        symmetrize(block, conjugated=True)
    return gap.size


def structure_unpaired(h: Unpaired, triangle: str | None, *, any_deviation: bool) -> float:
    """Make ΣH exactly Hermitian in place, and return its deviation as `structured_blocks` does. Collective.

    A `triangle` is that of A and of D, since all of B counts.
    """
    _require_triangle(triangle)
    n = h.n
    whole = h.whole
    allowance = Allowance.of([whole], any_deviation)
    gap_a = _make_hermitian("A", whole[:n, :n], triangle, allowance)
    gap_d = _make_hermitian("D", whole[n:, n:], triangle, allowance)

    # An H that was stored whole has B twice. mismatch = B + H₂₁ᴴ
    b = redistributed(whole[:n, n:])
    mismatch = combine(adjoint(whole[n:, :n]), 1, b, 1)
    size, row, column = largest_entry(mismatch)
    fault = f"the matrix is not [[A, B], [−Bᴴ, −D]]: {Gap(size, row, n + column)} it is off"
    allowance.require(b, size, fault, "Check its signature")
    if size:
        place_block(h, "B", combine(b, 1, mismatch, -0.5))
    return max(gap_a, gap_d, size) / (allowance.largest or 1)
