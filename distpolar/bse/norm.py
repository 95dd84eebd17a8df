"""Estimating ‖H‖₂, which is ‖M‖₂ for M = ΣH, from three products with a few vectors."""

import math

import numpy as np

from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product
from distpolar.linalg.probes import random_vectors
from distpolar.linalg.tall import inner

# A pass over the blocks takes about as long for this many vectors as for one.
_VECTORS = 4
_SEED = 1
# A direction is left out of a basis if its squared length is below this fraction of the longest before any
# projection. Rounding errors could make up most of it.
_SHORTEST_SQUARE = 1e-10


def _orthonormal_to(pencil: Pencil, basis: Array, block: Array) -> Array:
    """Return orthonormal columns that extend an orthonormal basis to span the block too. Some may be zero."""
    team = pencil.team
    overlaps, gram = np.split(inner(team, np.hstack([basis, block]), block), [basis.shape[1]])

    # The new part of the block is X − Q (QᴴX), and its Gram matrix is XᴴX − (QᴴX)ᴴ(QᴴX).
    squares, rotation = np.linalg.eigh(gram - conjugate(overlaps).T @ overlaps)
    is_long = squares > _SHORTEST_SQUARE * gram.real.diagonal().max()
    factors = np.zeros_like(squares)
    factors[is_long] = 1 / np.sqrt(squares[is_long])
    # Ranks that round differently could find other eigenvectors.
    coefficients = team.broadcast(np.asfortranarray(rotation * factors))
    return product(block - product(basis, overlaps), coefficients)


def estimated_norm(pencil: Pencil) -> float:
    """Return a lower bound of ‖M‖₂, from the span of random vectors X and of M²X. Collective."""

    def times(z: Array) -> Array:
        return pencil.times(np.asfortranarray(z, pencil.entry_dtype)).astype(pencil.dtype)

    x = pencil.sliced(random_vectors(pencil.order, min(pencil.order, _VECTORS), pencil.dtype, _SEED))
    first = _orthonormal_to(pencil, x[:, :0], x)
    image_of_first = times(first)
    second = _orthonormal_to(pencil, first, times(image_of_first))

    images = np.hstack([image_of_first, times(second)])
    largest_square = np.linalg.eigvalsh(inner(pencil.team, images, images))[-1]
    return math.sqrt(pencil.team.max(largest_square))
