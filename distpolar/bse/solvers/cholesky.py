"""The excitations through one Cholesky factorization, without any iteration.

Real blocks. With A + B = LLᵀ and M = Lᵀ(A − B)L = ZΩ²Zᵀ, the eigenvectors follow from X − Y = LZΩ^(−1/2) and
X + Y = L⁻ᵀZΩ^(1/2). Since the energies are squared, the error in ω is about ε ‖H‖₂² / ω.

Complex blocks. ΣH is unitarily similar to the real matrix LLᵀ of
`hermitian_forms.ComplexBlocks`. The same similarity takes Σ to −iJ, where J turns each pair of coordinates by
a right angle. So the skew-symmetric M = LᵀJL has the eigenvalues ±iω, which are not squared.

M. Shao, F. H. da Jornada, C. Yang, J. Deslippe and S. G. Louie, Structure preserving parallel algorithms for
solving the Bethe–Salpeter eigenvalue problem, 2016, doi:10.1016/j.laa.2015.09.036.
"""

import numpy as np

from distpolar.errors import NoResultError, NotDefiniteError
from distpolar.iteration.hermitian_forms import ComplexBlocks
from distpolar.kernels.arrays import Array
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, copy_lower, keep_lower, scale
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import selected_rows, workspace_copy


def reduce_real(h: Paired, floor: float) -> tuple[DistMatrix, DistMatrix]:
    """L and the lower triangle of M. Costs 5n³/3 flops, including a test that all energies exceed `floor`."""
    factor = keep_lower(cholesky(combine(workspace_copy(h.first), 1, h.second, 1, lower=True)))
    difference = combine(workspace_copy(h.first), 1, h.second, -1)
    # The lower triangle of M depends only on that of (A − B)L.
    half = multiply(difference, factor, lower=True, bandwidths=(None, 0))
    m = multiply(factor, half, adjoint_a=True, out=difference, lower=True, bandwidths=(0, 0))
    try:
        cholesky(add_to_diagonal(copy_lower(half, m), -(floor**2)))
    except NotDefiniteError:
        if not floor:
            raise
        raise NoResultError("the spectrum is so wide that squaring it would lose digits") from None
    return factor, m


def back_transform_real(squares: Array, z: DistMatrix, factor: DistMatrix) -> tuple[Array, Vectors]:
    """The energies and [X; Y]. Overwrites z. Costs 2n² flops for each column."""
    energies = np.sqrt(np.maximum(squares, np.finfo(z.dtype).tiny))
    x, y = multiply(factor, z, a_is_lower=True), solve_right(z.T, factor, lower=True).T
    roots = np.sqrt(energies[x.column_indices]).astype(z.dtype)
    for span in x.strip_spans():
        total, difference = y.local[:, span] * (roots[span] / 2), x.local[:, span] / (2 * roots[span])
        x.local[:, span], y.local[:, span] = total + difference, total - difference
    return energies, Vectors(x, y)


def reduce_complex(h: Paired) -> tuple[DistMatrix, DistMatrix]:
    """L and the lower triangle of M, which are real and of order 2n. Costs 16n³/3 real flops."""
    (k,) = ComplexBlocks(h.first.block_size).split(h)
    factor, turned = keep_lower(cholesky(k)), k.new(*k.shape)
    turned.local[::2], turned.local[1::2] = -factor.local[1::2], factor.local[::2]
    return factor, multiply(factor, turned, adjoint_a=True, lower=True, bandwidths=(0, 1))


def back_transform_complex(energies: Array, q: DistMatrix, factor: DistMatrix) -> tuple[Array, Vectors]:
    """The energies and [X; Y], where Mq = iqΩ. Overwrites q. Costs 8n² real flops for each column.

    With the even rows e and the odd rows o of LqΩ^(−1/2), X = (io + e) / √2 and Y = (io − e) / √2.
    """
    real = q.zeros_like(factor.dtype)
    for part in (q.local.real, q.local.imag):
        real.local[...] = part
        part[...] = multiply(factor, real, a_is_lower=True).local
    del real
    scale(q, columns=1 / np.sqrt(2 * np.maximum(energies, np.finfo(factor.dtype).tiny)))
    x, y = (selected_rows(q, np.arange(first, q.shape[0], 2)) for first in (0, 1))
    for span in x.strip_spans():
        even, odd = x.local[:, span].copy(), 1j * y.local[:, span]
        x.local[:, span], y.local[:, span] = odd + even, odd - even
    return energies, Vectors(x, y)
