"""Vectors that LOBPCG keeps together with their images under M, so that it need not multiply them again."""

from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array, epsilon


def unit_factors(squares: Array, dtype: np.dtype) -> Array:
    """Return what scales vectors of these squared lengths to 1. It is 0 for one too short for its `dtype`."""
    is_usable = squares > np.finfo(dtype).tiny / epsilon(dtype)
    factors = np.zeros_like(squares)
    factors[is_usable] = 1 / np.sqrt(squares[is_usable])
    return factors


class Block(NamedTuple):
    """Vectors and their `images` under M. `errors` estimates the error of each image, relative to ‖M‖₂."""

    vectors: Array
    images: Array
    errors: Array

    def columns(self, which: Array | slice) -> "Block":
        return Block(self.vectors[:, which], self.images[:, which], self.errors[which])

    def scale(self, factors: Array) -> None:
        """Multiply each column by its factor, in place."""
        factors = factors.astype(self.vectors.real.dtype)
        for array in self:
            array *= factors

    def plus(self, other: "Block", factors: Array) -> "Block":
        """Add to each column that of the other block, times its factor. The errors are independent."""
        factors = factors.astype(self.vectors.real.dtype)
        return Block(
            self.vectors + other.vectors * factors,
            self.images + other.images * factors,
            np.hypot(self.errors, other.errors * factors),
        )

    def joined(self, other: "Block") -> "Block":
        """Append the columns of another block, in the precision of this one."""
        return Block(
            np.hstack([self.vectors, other.vectors], dtype=self.vectors.dtype),
            np.hstack([self.images, other.images], dtype=self.images.dtype),
            np.hstack([self.errors, other.errors], dtype=self.errors.dtype),
        )

    @classmethod
    def zeros_like(cls, vectors: Array) -> "Block":
        """Return a block of zero vectors, with the shape and type of these."""
        return cls(np.zeros_like(vectors), np.zeros_like(vectors), np.zeros(vectors.shape[1]))

    def empty_like(self, dtype: np.dtype) -> "Block":
        """Return a block of the same shape for vectors of this type, with no values in it yet."""
        return Block(
            np.empty_like(self.vectors, dtype), np.empty_like(self.images, dtype), np.empty_like(self.errors)
        )
