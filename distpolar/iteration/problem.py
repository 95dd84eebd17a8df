"""A matrix with its two signatures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg import thin
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Paired

Matrix = DistMatrix | Paired


def apply(a: Matrix, vectors: Array, *, adjoint: bool = False) -> Array:
    if isinstance(a, Paired):
        return thin.apply_paired(a, vectors, adjoint=adjoint)
    return thin.apply(a, vectors, adjoint=adjoint)


def dense(a: Matrix) -> DistMatrix:
    return a.assembled() if isinstance(a, Paired) else a


@dataclass(frozen=True)
class Problem:
    """Find W with A = WS, and S too unless only the sign function is wanted. `a` is never changed.

    The caller's matrix is `unit` · a.
    """

    a: Matrix
    row_signs: Array
    column_signs: Array
    pseudosymmetric: bool
    sign_only: bool
    unit: float

    @property
    def template(self) -> DistMatrix:
        """A matrix with the grid, dtype and block size of `a`."""
        return self.a.first if isinstance(self.a, Paired) else self.a

    @property
    def eps(self) -> float:
        return epsilon(self.template.dtype)

    @property
    def rank_threshold(self) -> float:
        """σ_min / σ_max at or below which a matrix counts as singular: the unit roundoff."""
        return self.eps / 2

    @property
    def square(self) -> bool:
        return len(self.row_signs) == len(self.column_signs)

    @cached_property
    def standard(self) -> bool:
        """Whether this is the ordinary polar decomposition."""
        return len(np.unique(np.concatenate([self.row_signs, self.column_signs]))) == 1

    def star(self, x: Matrix, vectors: Array) -> Array:
        """x^⋆ · vectors, with x^⋆ = Σₙ xᴴ Σₘ, for x of the shape of a."""
        return self.column_signs[:, None] * apply(x, self.row_signs[:, None] * vectors, adjoint=True)

    def defect(self, x: Matrix, vectors: Array) -> Array:
        """(x^⋆x − I) · vectors."""
        return self.star(x, apply(x, vectors)) - vectors
