"""The inverse-free step by a hyperbolic QR factorization."""

import math

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.qr.hyperbolic import Elimination
from distpolar.linalg.qr.stack import add_block_product, stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale


def hyperbolic_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c Σₙ Xᴴ Σₘ X)⁻¹ = H₁ Σ̂ H₂ᴴ Σₙ / √c, where [√c X; I] = [H₁; H₂] R. Costs 5mn² flops."""
    m, root = x.shape[0], math.sqrt(c)
    elimination = Elimination(stacked_on_identity(x, root), np.concatenate([row_signs, column_signs]), m)
    h = elimination.basis()
    scale(h[m:, :], column_signs, elimination.signs)
    return add_block_product(x.zeros_like(), 1 / root, h)
