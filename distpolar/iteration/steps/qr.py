"""The step of classical QDWH, for the identity signature."""

import math

from distpolar.linalg.qr.householder import factor, orthonormal_factor
from distpolar.linalg.qr.stack import add_block_product, stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix


def qr_term(x: DistMatrix, c: float) -> DistMatrix:
    """X (I + c Xᴴ X)⁻¹ = Q₁ Q₂ᴴ / √c, where [√c X; I] = [Q₁; Q₂] R. Costs 5mn² flops."""
    root = math.sqrt(c)
    stack = stacked_on_identity(x, root)
    q = orthonormal_factor(stack, factor(stack, dense_rows=x.shape[0]))
    return add_block_product(x.zeros_like(), 1 / root, q)
