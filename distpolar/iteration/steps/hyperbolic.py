"""The Halley term without an inverse, by a hyperbolic QR factorization.

    X (I + c X^⋆X)⁻¹ = H₁ Σ̂ H₂ᴴ Σₙ / √c,  where [√c X; I] = [H₁; H₂] R.

H = [H₁; H₂] satisfies Hᴴ diag(Σₘ, Σₙ) H = Σ̂, which is another signature. The formula is from Section 5.2 of
Benner, Nakatsukasa and Penke (by their Lemmas 5.4 and 5.5), and the factorization is their Theorem 3.1.
"""

import math

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.linalg.qr.hyperbolic import Elimination
from distpolar.linalg.qr.stack import add_block_product, stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import workspace


def hyperbolic_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """X (I + c X^⋆X)⁻¹, in 5mn² flops."""
    m = x.shape[0]
    root_c = math.sqrt(c)
    stack_signs = np.concatenate([row_signs, column_signs])
    elimination = Elimination(stacked_on_identity(x, root_c), stack_signs, m)
    h = elimination.basis()
    # H₂ ← Σₙ H₂ Σ̂, so that the term is H₁ H₂ᴴ / √c.
    scale(h[m:, :], rows=column_signs, columns=elimination.signs)
    return add_block_product(workspace(x), 1 / root_c, h)
