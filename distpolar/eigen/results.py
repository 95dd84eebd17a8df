"""What the eigensolvers can do, and what they return."""

from typing import NamedTuple

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


class Abilities(NamedTuple):
    """Whether an engine has solvers in single precision, and for real skew-symmetric matrices."""

    single_precision: bool = True
    skew_symmetric: bool = False


class SplitCounts(NamedTuple):
    """How often and how deep divide-and-conquer split the matrix, and the largest order that LAPACK took."""

    splits: int = 0
    levels: int = 0
    largest_lapack_block: int = 0


class Eigenpairs(NamedTuple):
    """Ascending values in double precision, and orthonormal vectors, from the `engine` of this name.

    `failures` says what became of each solver that was tried before. `elpa_stages` are those of ELPA's
    reduction, if it did the work.
    """

    values: Array
    vectors: DistMatrix
    split_counts: SplitCounts = SplitCounts()
    engine: str = "builtin"
    failures: tuple[str, ...] = ()
    elpa_stages: int | None = None
