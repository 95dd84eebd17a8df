"""From W = sign H to a Hermitian matrix M of half the order, and from its eigenvectors to those of H.

P = (I + W)/2 projects on the positive subspace, and P₁₁ = CCᴴ ⪰ I. So V = [C; P₂₁C⁻ᴴ] spans that subspace
with VᴴΣV = I, and HV = VM. All eigenpairs cost about 6n³ flops here, on top of those of W and M.
"""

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
    # A width that is a multiple of the block-cyclic period gives every rank work in every strip.
    n, cycle = a.shape[0], a.block_size * max(a.grid.shape)
    width = cycle * -(-n // (_STRIPS * cycle))
    return [slice(start, start + width) for start in range(0, n, width)]


def _left_blocks(w: Matrix) -> list[DistMatrix]:
    if not isinstance(w, Paired):
        n = w.shape[0] // 2
        return [redistributed(w[:n, :n]), redistributed(w[n:, :n])]
    entries: Array = w.second.local.real
    entries *= -1  # −conj z
    return [w.first, w.second]


def positive_basis(w: Matrix) -> Vectors:
    """The basis V, whose top block C is lower triangular. May overwrite W. Costs 4n³/3 flops."""
    p11, p21 = _left_blocks(w)
    for block in (add_to_diagonal(p11, 1), p21):
        block.local *= 0.5
    try:
        c = keep_lower(cholesky(p11))
    except NotDefiniteError:
        raise VerificationError("the sign function is too inaccurate to give the positive subspace") from None
    return Vectors(c, solve_right(p21, c, lower=True, adjoint=True))


def half_order_matrix(h: Paired, v: Vectors) -> DistMatrix:
    """The lower triangle of M = (CᴴA + V₂ᴴBᴴ) C⁻ᴴ, from the top block row of HV = VM. Costs 5n³/3 flops.

    It depends only on the lower triangle of CᴴA + V₂ᴴBᴴ, and that only on the lower triangle of A.
    """
    c = v.top
    m = multiply(c, h.first, adjoint_a=True, lower=True, bandwidths=(0, 0))
    multiply(v.bottom, h.second.T, adjoint_a=True, adjoint_b=True, beta=1, out=m, lower=True)
    for rows in _strips(m):
        solve_right(m[rows, : rows.stop], c[: rows.stop, : rows.stop], lower=True, adjoint=True)
    return m


def back_transform(
    values: Array, q: DistMatrix, top: DistMatrix, bottom: DistMatrix
) -> tuple[Array, Vectors]:
    """The energies and V q, for V = [top; bottom]. Costs 3n² flops for each column."""
    return values, Vectors(multiply(top, q, a_is_lower=True), multiply(bottom, q))
