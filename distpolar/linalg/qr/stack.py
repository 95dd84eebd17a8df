"""The stacked matrix [η X; I], and the product B₁ B₂ᴴ of the blocks of its QR basis [B₁; B₂]."""

from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import set_diagonal
from distpolar.matrix.redistribute import copy_into


def stacked_on_identity(x: DistMatrix, eta: float = 1) -> DistMatrix:
    """[η x; I] as a new matrix."""
    m, n = x.shape
    stack = x.new(m + n, n)
    top = copy_into(stack[:m, :], x)
    if eta != 1:
        top.local *= eta
    set_diagonal(stack[m:, :], 1)
    return stack


def add_block_product(out: DistMatrix, alpha: float, basis: DistMatrix) -> DistMatrix:
    """out ← out + alpha B₁ B₂ᴴ for the basis [B₁; B₂] with B₂ upper triangular. Costs mn² flops."""
    m = out.shape[0]
    b1 = basis[:m, :]
    b2 = basis[m:, :]
    return multiply(b1, b2, adjoint_b=True, alpha=alpha, beta=1, out=out, bandwidths=(None, 0))
