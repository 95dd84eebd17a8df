"""How far a matrix is from the symmetry that it should have, and whether averaging may repair that."""

import math
from typing import NamedTuple

import numpy as np

from distpolar.errors import InputError, warn
from distpolar.kernels.arrays import conjugate, epsilon
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import diagonal, largest_entry, largest_magnitude
from distpolar.matrix.redistribute import copy_into
from distpolar.wording import option

# A deviation above this fraction of the largest entry of all indicates wrong input, and not rounding by the
# program that wrote it.
_OF_LARGEST = 1e-4
# So does one above this fraction of the block's own largest entry off the diagonal.
_OF_OWN = 1e-2
# Above this fraction of that entry, the warning is serious enough for the command line to print it.
_SERIOUS_OF_OWN = _OF_OWN / 10
# A block that is nearly zero is all noise. It may deviate by this fraction of the smallest diagonal entry,
# or by so many times ε times the largest entry of all.
_OF_DIAGONAL = 1e-5
_NOISE_EPSILONS = 4
# A deviation of up to so many times ε times the largest entry of all is rounding, and gets no warning.
_ROUNDING_EPSILONS = 100
# A matrix is compared with its transpose in at most this many column panels, which bounds the workspace.
_PANELS = 16


def symmetrize_advice() -> str:
    """The end of a refusal, which names the option that overrides it."""
    return f"{option('symmetrize', True)} averages it all the same"


class Gap(NamedTuple):
    """The size and position of the largest difference between a matrix and what it should equal."""

    size: float
    row: int
    column: int

    def __str__(self) -> str:
        return f"at row {self.row}, column {self.column} (counting from 0)"


def largest_asymmetry(x: DistMatrix, conjugated: bool) -> Gap:
    """The largest entry in the lower triangle of x − xᴴ, or of x − xᵀ if not `conjugated`."""
    n = x.shape[0]
    # A panel has a block in every process column, so that all ranks work on it.
    cycle = x.block_size * x.columns.team.size
    width = cycle * math.ceil(n / (_PANELS * cycle))
    worst = Gap(0.0, 0, 0)
    for start in range(0, n, width):
        columns = slice(start, start + width)
        below = x[start:, columns]
        gaps = copy_into(below.zeros_like(), x.T[start:, columns])
        with np.errstate(over="ignore"):
            np.subtract(below.local, conjugate(gaps.local) if conjugated else gaps.local, out=gaps.local)
        if largest_magnitude(gaps) > worst.size:
            size, row, column = largest_entry(gaps)
            worst = Gap(size, start + max(row, column), start + min(row, column))
    return worst


def _largest_in_triangles(x: DistMatrix) -> tuple[float, float]:
    """The largest magnitudes below the diagonal of x and above it. Collective."""
    lower = 0.0
    upper = 0.0
    for strip, i, j in x.strips():
        sizes = np.abs(strip)
        lower = np.maximum(lower, float(sizes.max(where=i > j, initial=0)))
        upper = np.maximum(upper, float(sizes.max(where=i < j, initial=0)))
    lower, upper = x.grid.everyone.max([lower, upper]).tolist()
    return lower, upper


class Allowance(NamedTuple):
    """What the deviations of one input are measured against. With `anything`, none is refused."""

    largest: float
    smallest_diagonal: float
    eps: float
    anything: bool

    @classmethod
    def of(cls, blocks: list[DistMatrix], anything: bool) -> "Allowance":
        """The allowance for an input of these `blocks`. The diagonal that counts is that of the first one."""
        smallest_diagonal = float(np.abs(diagonal(blocks[0])).min())
        largest = max(largest_magnitude(block) for block in blocks)
        return cls(largest, smallest_diagonal, epsilon(blocks[0].dtype), anything)

    def empty_triangle(self, x: DistMatrix) -> str | None:
        """The name of the triangle of x that is zero although the other is not, if any."""
        lower, upper = _largest_in_triangles(x)
        negligible = self.eps * self.smallest_diagonal
        if lower == 0 and upper > negligible:
            return "lower"
        if upper == 0 and lower > negligible:
            return "upper"
        return None

    def require(self, x: DistMatrix, size: float, fault: str, advice: str, *, empty: bool = False) -> None:
        """Raise `InputError` unless x may be off by `size`, and warn if that is beyond rounding. Collective.

        `fault` says where it is off. An `empty` triangle is never rounding.
        """
        if self.anything or not size:
            return
        off_diagonal = max(_largest_in_triangles(x))
        message = f"{fault} by {size:.2g}"
        if off_diagonal:
            message += f", which is {size / off_diagonal:.2g} of its largest entry off the diagonal"

        noise = max(_NOISE_EPSILONS * self.eps * self.largest, _OF_DIAGONAL * self.smallest_diagonal)
        limit_of_input = _OF_LARGEST * self.largest
        limit_of_block = max(_OF_OWN * off_diagonal, noise)
        if empty or size > min(limit_of_input, limit_of_block):
            raise InputError(f"{message}. {advice}; {symmetrize_advice()}")

        rounding = max(_ROUNDING_EPSILONS * self.eps * self.largest, self.eps**0.5 * off_diagonal)
        if size > rounding:
            serious = size > max(_SERIOUS_OF_OWN * off_diagonal, noise)
            x.grid.everyone.on_root(lambda: warn(f"{message}; the two are averaged", logged=serious))
