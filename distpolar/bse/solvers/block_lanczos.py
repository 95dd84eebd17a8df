"""The largest eigenpairs of T, by the block Lanczos method in the inner product of M.

The basis Q is orthogonalized in full, and keeps the relation TQ = QP + NC with the next block N. So a Ritz
pair (θ, Qs) of the projection P has the residual NCs. When the basis is full, it starts again from its best
Ritz vectors, and the converged ones are locked: later vectors are only made orthogonal to them.

K. Wu and H. Simon, Thick-restart Lanczos method for large symmetric eigenvalue problems, 2000,
doi:10.1137/S0895479898334605.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from distpolar.errors import BreakdownError
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate, epsilon
from distpolar.kernels.blas import gemm, product
from distpolar.linalg.probes import Operator, random_vectors
from distpolar.linalg.tall import dots, inner

_EPS = epsilon(float)
# A narrower block takes fewer solves, and a wider one fewer passes over the factor.
_FIRST_WIDTH = 12
_WIDEST = 64
# Every rank holds the projection, whose order is at most this.
MOST_VECTORS = 640
_FIRST_SEED = 1000
# A block is orthogonal to the basis once a projection changes its unit vectors by less than this squared
# length, and the eigenvalues of its Gram matrix were within this ratio. That takes at most so many passes.
_SMALL_CHANGE = 1e-6
_GOOD_CONDITION = 1e6
_MOST_PASSES = 6


class Orthonormal(NamedTuple):
    """Vectors that are orthonormal in the inner product of M, and their `images` under M."""

    vectors: Array
    images: Array

    @property
    def width(self) -> int:
        return self.vectors.shape[1]

    def times(self, coefficients: Array) -> "Orthonormal":
        return Orthonormal(product(self.vectors, coefficients), product(self.images, coefficients))

    def joined(self, other: "Orthonormal") -> "Orthonormal":
        vectors = np.hstack([self.vectors, other.vectors])
        images = np.hstack([self.images, other.images])
        return Orthonormal(np.asfortranarray(vectors), np.asfortranarray(images))

    def project_out(self, pencil: Pencil, z: Array) -> Array:
        """Remove the parts along these vectors from z in place, and return their coefficients. Collective."""
        coefficients = inner(pencil.team, self.images, z)
        gemm(-1, self.vectors, coefficients, 1, z)
        return coefficients


class RitzPairs(NamedTuple):
    """The Ritz values θ by descending modulus, and the `coefficients` of their vectors in the basis.

    The norms of their `residuals` are in the inner product of M, and also `euclidean`.
    """

    values: Array
    coefficients: Array
    residuals: Array
    euclidean: Array


def _normalizer(gram: Array, width: int) -> tuple[Array, float]:
    """Return what makes the `width` longest directions of a block orthonormal, and their condition number.

    A direction that is lost in the rounding of the Gram matrix stays short, and the next pass finds it.
    """
    scales = 1 / np.sqrt(gram.real.diagonal())
    squares, rotation = np.linalg.eigh(scales[:, None] * gram * scales)
    squares = np.maximum(squares[-width:], _EPS * squares[-1])
    return scales[:, None] * rotation[:, -width:] / np.sqrt(squares), float(squares[-1] / squares[0])


def _ritz_pairs(projection: Array, coupling: Array, gram_of_next: Array) -> RitzPairs:
    values, coefficients = np.linalg.eigh((projection + conjugate(projection).T) / 2)
    order = np.argsort(-np.abs(values))
    coefficients = coefficients[:, order]
    tails = coupling @ coefficients
    euclidean = np.sqrt(np.abs(np.vecdot(tails.T, (gram_of_next @ tails).T)))
    return RitzPairs(values[order], coefficients, np.linalg.norm(tails, axis=0), euclidean)


class BlockLanczos:
    """The method for the operator `inverse` on a pencil. The methods are collective.

    `locked` are the converged vectors that have left the basis.
    """

    def __init__(self, pencil: Pencil, inverse: Operator) -> None:
        self._pencil = pencil
        self._inverse = inverse
        self._seeds = count(_FIRST_SEED)
        self._width = _FIRST_WIDTH
        shape = (len(pencil.signs), min(MOST_VECTORS, pencil.order))
        self._storage = Orthonormal(np.empty(shape, pencil.dtype, "F"), np.empty(shape, pencil.dtype, "F"))
        self._projection = np.zeros((0, 0), pencil.dtype)
        self.locked = self.basis
        self._start_from(self._random(self._width))

    @property
    def size(self) -> int:
        """The number of vectors in the basis."""
        return len(self._projection)

    @property
    def basis(self) -> Orthonormal:
        return Orthonormal(self._storage.vectors[:, : self.size], self._storage.images[:, : self.size])

    @property
    def is_full(self) -> bool:
        return self.size + self._next.width > MOST_VECTORS

    @property
    def is_exhausted(self) -> bool:
        """Whether the basis and the locked vectors span the whole space."""
        return self._next.width == 0

    def _random(self, width: int) -> Array:
        """Return new random vectors whose length is about 1."""
        pencil = self._pencil
        whole = random_vectors(pencil.order, width, pencil.dtype, next(self._seeds))
        return pencil.sliced(whole / pencil.order**0.5)

    def _orthonormalized(self, z: Array) -> Orthonormal:
        """Return a block that extends the basis to span z, which has no columns if the space is used up."""
        pencil = self._pencil
        team = pencil.team
        width = min(z.shape[1], pencil.order - self.locked.width - self.size)
        if not width:
            return Orthonormal(z[:, :0], z[:, :0])

        # The plain inner product removes any near dependence, without a product with M.
        for _ in range(_MOST_PASSES):
            normalizer, condition = team.on_root(partial(_normalizer, inner(team, z, z), width))
            before = product(z, normalizer)
            z = before.copy("F")
            self.locked.project_out(pencil, z)
            self.basis.project_out(pencil, z)
            change = z - before
            if condition < _GOOD_CONDITION and dots(team, change, change).max() < _SMALL_CHANGE:
                break

        block = Orthonormal(z, pencil.times(z))
        for _ in range(2):
            normalizer, _ = team.on_root(partial(_normalizer, inner(team, *block), width))
            block = block.times(normalizer)
        return block

    def _start_from(self, z: Array) -> None:
        """Begin a new basis with these vectors."""
        self._projection = self._projection[:0, :0]
        self.locked.project_out(self._pencil, z)
        self._next = self._orthonormalized(z)
        self._coupling = np.zeros((self._next.width, 0), z.dtype)

    def _store(self, block: Orthonormal, first: int) -> None:
        for target, columns in zip(self._storage, block, strict=True):
            target[:, first : first + block.width] = columns

    def advance(self) -> None:
        """Add the next block to the basis. Raises `BreakdownError` if T is not finite."""
        pencil = self._pencil
        block = self._next
        old_size = self.size
        images = self._inverse(block.vectors)
        with np.errstate(all="ignore"):
            lengths = np.sqrt(dots(pencil.team, images, images))
        if not np.isfinite(lengths).all():
            raise BreakdownError("the centre of the window is an energy")

        self._store(block, old_size)
        self._projection = np.pad(self._projection, (0, block.width))
        self._projection[old_size:, :old_size] = self._coupling
        self.locked.project_out(pencil, images)
        self._projection[:, old_size:] = self.basis.project_out(pencil, images)

        # Where the basis is invariant, nothing is left of an image. Noise then gives a new direction.
        noise = self._random(block.width) * (_EPS * lengths)
        self._next = self._orthonormalized(images + noise)
        self._coupling = np.zeros((self._next.width, self.size), images.dtype)
        self._coupling[:, old_size:] = inner(pencil.team, self._next.images, images)

    def ritz_pairs(self) -> RitzPairs:
        team = self._pencil.team
        gram_of_next = inner(team, self._next.vectors, self._next.vectors)
        return team.on_root(partial(_ritz_pairs, self._projection, self._coupling, gram_of_next))

    def purified(self, ritz: RitzPairs, which: Array) -> Array:
        """Return Ty / θ for some Ritz vectors y. That damps their errors along far states, and is free."""
        scaled = ritz.coefficients[:, which] / ritz.values[which]
        vectors = product(self.basis.vectors, self._projection @ scaled)
        gemm(1, self._next.vectors, self._coupling @ scaled, 1, vectors)
        return vectors

    def _lock(self, ritz: RitzPairs, converged: Array) -> None:
        self.locked = self.locked.joined(self.basis.times(ritz.coefficients[:, converged]))

    def restart(self, ritz: RitzPairs, converged: Array) -> None:
        """Lock the pairs that are marked as `converged`, and go on from the largest of the others."""
        self._lock(ritz, converged)
        kept = ritz.coefficients[:, ~converged][:, : MOST_VECTORS // 2]
        self._store(self.basis.times(kept), 0)
        self._projection = conjugate(kept).T @ self._projection @ kept
        self._coupling = self._coupling @ kept

    def restart_along(self, ritz: RitzPairs, converged: Array, directions: Array) -> None:
        """Lock the `converged` pairs, and start from directions that the basis has missed.

        A block finds no more states of one level than it is wide, so it is doubled.
        """
        self._lock(ritz, converged)
        self._width = min(2 * self._width, _WIDEST)
        self._start_from(
            np.asfortranarray(np.hstack([directions, self._random(self._width - directions.shape[1])]))
        )
