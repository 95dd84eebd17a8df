"""The Halley term for the identity signature, by a QR factorization.

    X (I + c XᴴX)⁻¹ = Q₁ Q₂ᴴ / √c,  where [√c X; I] = [Q₁; Q₂] R.

This is the QDWH step of Nakatsukasa, Bai and Gygi, as given in Section 4 of Benner, Nakatsukasa and Penke.
The term of XΩ, for an orthogonal Ω, is that of X times Ω. A random Ω stands in for column pivoting.

Y. Nakatsukasa, Z. Bai and F. Gygi, 2010, doi:10.1137/090774999.
"""

import math

from distpolar.kernels.arrays import Array
from distpolar.linalg.qr.householder import factor, orthonormal_factor
from distpolar.linalg.qr.mixing import mix_columns
from distpolar.linalg.qr.stack import add_block_product, stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.redistribute import workspace


def qr_term(x: DistMatrix, c: float) -> DistMatrix:
    """X (I + c XᴴX)⁻¹, in 5mn² flops."""
    m = x.shape[0]
    root_c = math.sqrt(c)
    stack = stacked_on_identity(x, root_c)
    mix_columns(stack[:m, :])
    q = orthonormal_factor(stack, factor(stack, dense_rows=m))
    term = add_block_product(workspace(x), 1 / root_c, q)
    del stack, q
    return mix_columns(term, inverse=True)


def signed_qr_term(x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
    """`qr_term` with the arguments of the other terms. The signs cancel, since all are equal."""
    return qr_term(x, c)
