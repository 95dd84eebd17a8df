"""From W = sign H to a Hermitian matrix M of half the order, and from its eigenvectors to those of H.

P = (I + W)/2 projects on the positive subspace, and P₁₁ = CCᴴ ⪰ I. So V = [C; P₂₁C⁻ᴴ] spans that subspace
with VᴴΣV = I, and HV = VM. All eigenpairs cost about 6n³ flops here, on top of those of W and M.
"""

import math

from distpolar.errors import NotDefiniteError, VerificationError
from distpolar.kernels.arrays import Array
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, keep_lower
from distpolar.matrix.paired import Matrix, Paired, Vectors
from distpolar.matrix.redistribute import redistributed

# A triangular matrix is processed in at most this many strips. More would save few flops and add messages.
_STRIPS = 8


def _strips(a: DistMatrix) -> list[slice]:
    """Divide the rows of a into at most `_STRIPS` ranges."""
    order = a.shape[0]
    # A width that is a multiple of the block-cyclic period gives every rank work in every strip.
    period = a.block_size * max(a.grid.shape)
    width = period * math.ceil(order / (_STRIPS * period))
    return [slice(start, start + width) for start in range(0, order, width)]


def _left_blocks(w: Matrix) -> tuple[DistMatrix, DistMatrix]:
    """The blocks W₁₁ and W₂₁. A `Paired` W is overwritten with them."""
    if not isinstance(w, Paired):
        n = w.shape[0] // 2
        return redistributed(w[:n, :n]), redistributed(w[n:, :n])
    # W₂₁ = −conj W₁₂, which negates the real parts.
    real_parts: Array = w.second.local.real
    real_parts *= -1
    return w.first, w.second


def positive_basis(w: Matrix) -> Vectors:
    """Return the basis V for paired blocks. May overwrite W. Costs 4n³/3 flops."""
    return basis_from_blocks(*_left_blocks(w))


def basis_from_blocks(p11: DistMatrix, p21: DistMatrix) -> Vectors:
    """Overwrite W₁₁ and W₂₁ with the basis V, whose top block C is lower triangular."""
    # P₁₁ = (I + W₁₁) / 2 and P₂₁ = W₂₁ / 2
    add_to_diagonal(p11, 1)
    p11.local *= 0.5
    p21.local *= 0.5

    # P₁₁ = CCᴴ and V = [C; P₂₁C⁻ᴴ]
    try:
        c = keep_lower(cholesky(p11))
    except NotDefiniteError:
        raise VerificationError("the sign function is too inaccurate to give the positive subspace") from None
    return Vectors(c, solve_right(p21, c, lower=True, adjoint=True))


def half_order_matrix(a: DistMatrix, b: DistMatrix, v: Vectors) -> DistMatrix:
    """Return the lower triangle of M = (CᴴA + V₂ᴴBᴴ) C⁻ᴴ, where V = [C; V₂]. Costs 5n³/3 flops.

    The formula is the adjoint of the top block row of HV = VM. The lower triangle of M depends only on that
    of CᴴA + V₂ᴴBᴴ, and that only on the lower triangle of A.
    """
    c = v.top

    # M ← CᴴA + V₂ᴴBᴴ
    m = multiply(c, a, adjoint_a=True, lower=True, bandwidths=(0, 0))
    multiply(v.bottom, b, adjoint_a=True, adjoint_b=True, beta=1, out=m, lower=True)

    # M ← MC⁻ᴴ, for each strip of rows only as far as the diagonal.
    for rows in _strips(m):
        leading = slice(rows.stop)
        solve_right(m[rows, leading], c[leading, leading], lower=True, adjoint=True)
    return m


def back_transform(
    values: Array, q: DistMatrix, top: DistMatrix, bottom: DistMatrix
) -> tuple[Array, Vectors]:
    """Return the energies and [X; Y] = Vq, for V = [top; bottom]. Costs 3n² flops for each column."""
    x = multiply(top, q, a_is_lower=True)
    y = multiply(bottom, q)
    return values, Vectors(x, y)
