"""The Halley term for the identity signature, by a QR factorization.

    X (I + c XᴴX)⁻¹ = Q₁ Q₂ᴴ / √c,  where [√c X; I] = [Q₁; Q₂] R.

This is the QDWH step of Nakatsukasa, Bai and Gygi, as given in Section 4 of Benner, Nakatsukasa and Penke.
"""

import math

from distpolar.linalg.qr.householder import factor, orthonormal_factor
from distpolar.linalg.qr.stack import add_block_product, stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import workspace


def qr_term(x: DistMatrix, c: float) -> DistMatrix:
    """X (I + c XᴴX)⁻¹, in 5mn² flops."""
    root = math.sqrt(c)
    stack = stacked_on_identity(x, root)
    q = orthonormal_factor(stack, factor(stack, dense_rows=x.shape[0]))
    return add_block_product(workspace(x), 1 / root, q)
