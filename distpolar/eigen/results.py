"""What the eigensolvers return."""

from typing import NamedTuple

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


class SplitCounts(NamedTuple):
    """How often and how deep divide-and-conquer split the matrix, and the largest order that LAPACK took."""

    splits: int = 0
    levels: int = 0
    largest_lapack_block: int = 0


class Eigenpairs(NamedTuple):
    """Ascending values in double precision, and orthonormal vectors, from the `engine` of this name.

    `failures` says what became of each solver that was tried before.
    """

    values: Array
    vectors: DistMatrix
    split_counts: SplitCounts = SplitCounts()
    engine: str = "builtin"
    failures: tuple[str, ...] = ()
