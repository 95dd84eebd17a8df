"""How far a matrix is from the symmetry that it should have, and whether averaging may repair that."""

from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.kernels.arrays import conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, largest_entry, largest_magnitude
from distpolar.matrix.redistribute import copy_into
from distpolar.wording import option

# More than these fractions indicate wrong input, and not rounding by the program that wrote it: the first of
# the largest entry of all, and the second of the block's own largest entry off the diagonal.
_OF_LARGEST, _OF_OWN = 1e-4, 1e-2
# A block that is nearly zero is all noise. It may deviate by this fraction of the smallest diagonal entry.
_OF_DIAGONAL = 1e-5
# A matrix is compared with its transpose in at most this many column panels, which bounds the workspace.
_PANELS = 16


def symmetrize_advice() -> str:
    return f"{option('symmetrize', True)} averages it all the same"


class Gap(NamedTuple):
    """The size and position of the largest difference between a matrix and what it should equal."""

    size: float
    row: int
    column: int

    def __str__(self) -> str:
        return f"at row {self.row}, column {self.column} (counting from 0)"


def largest_asymmetry(x: DistMatrix, conjugated: bool) -> Gap:
    """The largest entry of x − xᴴ or x − xᵀ."""
    n, worst = x.shape[0], Gap(0.0, 0, 0)
    # A panel has a block in every process column, so that all ranks work on it.
    cycle = x.block_size * x.columns.team.size
    width = cycle * -(-n // (_PANELS * cycle))
    for start in range(0, n, width):
        below = x[start:, start : start + width]
        gaps = copy_into(below.zeros_like(), x.T[start:, start : start + width])
        with np.errstate(over="ignore"):
            np.subtract(below.local, conjugate(gaps.local) if conjugated else gaps.local, out=gaps.local)
        if largest_magnitude(gaps) > worst.size:
            size, row, column = largest_entry(gaps)
            worst = Gap(size, start + max(row, column), start + min(row, column))
    return worst


def _largest_in_triangles(x: DistMatrix) -> dict[str, float]:
    found = np.zeros(2)
    for strip, i, j in x.strips():
        sizes = np.abs(strip)
        found = np.maximum(found, [sizes.max(where=part, initial=0) for part in (i > j, i < j)])
    return dict(zip(("lower", "upper"), x.grid.everyone.max(found).tolist(), strict=True))


class Allowance(NamedTuple):
    """What the deviations of one input are measured against. With `anything`, none is refused."""

    largest: float
    smallest_diagonal: float
    eps: float
    anything: bool

    @classmethod
    def of(cls, blocks: list[DistMatrix], anything: bool) -> "Allowance":
        """The diagonal that counts is that of the first block."""
        smallest = float(np.abs(diagonal(blocks[0])).min())
        return cls(max(map(largest_magnitude, blocks)), smallest, epsilon(blocks[0].dtype), anything)

    def empty_triangle(self, x: DistMatrix) -> str | None:
        """The triangle of x that is zero although the other is not, if any."""
        (least, empty), (most, _) = sorted((size, name) for name, size in _largest_in_triangles(x).items())
        return empty if not least and most > self.eps * self.smallest_diagonal else None

    def require(self, x: DistMatrix, size: float, fault: str, advice: str, *, empty: bool = False) -> None:
        """Raise `InputError` unless x may be off by `size`, and warn if that is beyond rounding. Collective.

        `fault` says where it is off. An `empty` triangle is never rounding.
        """
        if self.anything or not size:
            return
        own, rounding = max(_largest_in_triangles(x).values()), 100 * self.eps * self.largest
        noise = max(4 * self.eps * self.largest, _OF_DIAGONAL * self.smallest_diagonal)
        fraction = f", which is {size / own:.2g} of its largest entry off the diagonal" if own else ""
        message = f"{fault} by {size:.2g}{fraction}"
        if empty or size > min(_OF_LARGEST * self.largest, max(_OF_OWN * own, noise)):
            raise InputError(f"{message}. {advice}; {symmetrize_advice()}")
        if size > max(rounding, self.eps**0.5 * own):
            serious = size > max(_OF_OWN / 10 * own, noise)
            x.grid.everyone.on_root(lambda: warn(f"{message}; the two are averaged", logged=serious))
