"""A matrix with its two signatures, and the properties that decide how it is solved."""

from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property

from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Matrix, Paired
from distpolar.matrix.signature import is_standard


class Properties(Flag):
    """What a matrix A with its signatures is known, or assumed, to be."""

    ANY = 0
    SQUARE = auto()
    FULL_RANK = auto()
    # Both signatures are the identity, or both are its negative: the standard polar decomposition.
    STANDARD = auto()
    # A = ΣAᴴΣ.
    PSEUDOSYMMETRIC = auto()
    # ΣA is Hermitian and definite.
    DEFINITE = auto()
    # Only the sign function is wanted.
    SIGN_ONLY = auto()
    # The sign function of a matrix that is not pseudosymmetric. Only Newton's steps apply, since they need no
    # adjoint.
    UNSTRUCTURED = auto()


@dataclass(frozen=True)
class Problem:
    """The task of finding W with A = WS, and S too unless only the sign function is wanted.

    The caller's matrix is `scale` · a, but for the relative `deviation` from symmetry that was averaged away.
    No solve changes `a`.
    """

    a: Matrix
    row_signs: Array
    column_signs: Array
    pseudosymmetric: bool
    sign_only: bool
    scale: float
    deviation: float = 0.0

    @property
    def unstructured(self) -> bool:
        """Whether this is the sign function of a matrix without symmetry. X^⋆ then stands for X itself."""
        return self.sign_only and not self.pseudosymmetric

    @property
    def is_sign(self) -> bool:
        """Whether W = sign A."""
        return self.sign_only or self.pseudosymmetric

    @property
    def template(self) -> DistMatrix:
        """A matrix with the grid, dtype and block size of `a`."""
        return self.a.first if isinstance(self.a, Paired) else self.a

    @property
    def eps(self) -> float:
        """The machine epsilon ε of the working precision."""
        return epsilon(self.template.dtype)

    @property
    def rank_threshold(self) -> float:
        """The ratio σ_min / σ_max at or below which a matrix counts as singular: the unit roundoff."""
        return self.eps / 2

    @property
    def square(self) -> bool:
        return len(self.row_signs) == len(self.column_signs)

    @cached_property
    def standard(self) -> bool:
        """Whether this is the ordinary polar decomposition."""
        return not self.unstructured and is_standard(self.row_signs, self.column_signs)

    @property
    def assumed_properties(self) -> Properties:
        """The properties with which a solve starts.

        Full rank and definiteness are assumed until the first factorization shows otherwise.
        """
        properties = Properties.FULL_RANK
        if self.square:
            properties |= Properties.SQUARE
        if self.standard:
            properties |= Properties.STANDARD
        if self.sign_only:
            properties |= Properties.SIGN_ONLY
        if self.unstructured:
            properties |= Properties.UNSTRUCTURED
        if self.pseudosymmetric:
            properties |= Properties.PSEUDOSYMMETRIC | Properties.DEFINITE
        return properties

    def probes(self, seed: int) -> Array:
        """Random vectors of length n. Products with these probes estimate the Frobenius norm of a matrix."""
        return random_vectors(len(self.column_signs), PROBES, self.template.dtype, seed)

    def star(self, x: Matrix, vectors: Array) -> Array:
        """x^⋆ · vectors, with x^⋆ = Σₙ xᴴ Σₘ, for x of the shape of a."""
        if self.unstructured:
            return matvec(x, vectors)
        return self.column_signs[:, None] * matvec(x, self.row_signs[:, None] * vectors, adjoint=True)

    def defect(self, x: Matrix, vectors: Array) -> Array:
        """(x^⋆x − I) · vectors."""
        return self.star(x, matvec(x, vectors)) - vectors
