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
    """Return L and the lower triangle of M for real blocks, after a test that all energies exceed `floor`.

    Costs 5n³/3 flops, including the test.
    """
    # A + B = LLᵀ
    a_plus_b = combine(workspace_copy(h.first), 1, h.second, 1, lower=True)
    factor = keep_lower(cholesky(a_plus_b))

    # M = Lᵀ (A − B) L, in the place of A − B. Its lower triangle depends only on that of (A − B) L.
    a_minus_b = combine(workspace_copy(h.first), 1, h.second, -1)
    right_product = multiply(a_minus_b, factor, lower=True, bandwidths=(None, 0))
    m = multiply(factor, right_product, adjoint_a=True, out=a_minus_b, lower=True, bandwidths=(0, 0))

    # All energies exceed the floor if M − floor² I is definite. That takes the place of (A − B) L.
    shifted = copy_lower(right_product, m)
    add_to_diagonal(shifted, -(floor**2))
    try:
        cholesky(shifted)
    except NotDefiniteError:
        if floor == 0:
            raise
        raise NoResultError("the spectrum is so wide that squaring it would lose digits") from None
    return factor, m


def back_transform_real(squares: Array, z: DistMatrix, factor: DistMatrix) -> tuple[Array, Vectors]:
    """Return the energies and [X; Y], where Mz = zΩ². Overwrites z. Costs 2n² flops for each column."""
    energies = np.sqrt(np.maximum(squares, np.finfo(z.dtype).tiny))

    # At first x holds LZ, and y holds L⁻ᵀZ.
    x = multiply(factor, z, a_is_lower=True)
    y = solve_right(z.T, factor, lower=True).T

    roots = np.sqrt(energies[x.column_indices]).astype(z.dtype)
    for span in x.strip_spans():
        # (X + Y) / 2 = L⁻ᵀZΩ^(1/2) / 2, and (X − Y) / 2 = LZΩ^(−1/2) / 2
        half_sum = y.local[:, span] * (roots[span] / 2)
        half_difference = x.local[:, span] / (2 * roots[span])
        x.local[:, span] = half_sum + half_difference
        y.local[:, span] = half_sum - half_difference
    return energies, Vectors(x, y)


def reduce_complex(h: Paired) -> tuple[DistMatrix, DistMatrix]:
    """Return L and the lower triangle of M for complex blocks. Both are real and of order 2n.

    Costs 16n³/3 real flops.
    """
    (real_form,) = ComplexBlocks(h.first.block_size).split(h)
    factor = keep_lower(cholesky(real_form))

    # JL, where J takes each pair of rows (e, o) to (−o, e). One rank holds both rows of a pair.
    turned = real_form.new(*real_form.shape)
    turned.local[::2] = -factor.local[1::2]
    turned.local[1::2] = factor.local[::2]

    # M = Lᵀ (JL), where JL has one diagonal above the main one.
    m = multiply(factor, turned, adjoint_a=True, lower=True, bandwidths=(0, 1))
    return factor, m


def _multiply_by_real_factor(factor: DistMatrix, q: DistMatrix) -> None:
    """q ← Lq for a complex q, as one real product for its real part and one for its imaginary part."""
    workspace = q.zeros_like(factor.dtype)
    for part in (q.local.real, q.local.imag):
        workspace.local[...] = part
        part[...] = multiply(factor, workspace, a_is_lower=True).local


def back_transform_complex(energies: Array, q: DistMatrix, factor: DistMatrix) -> tuple[Array, Vectors]:
    """Return the energies and [X; Y], where Mq = iqΩ. Overwrites q. Costs 8n² real flops for each column."""
    # q ← Lq (2Ω)^(−1/2)
    _multiply_by_real_factor(factor, q)
    positive_energies = np.maximum(energies, np.finfo(factor.dtype).tiny)
    scale(q, columns=1 / np.sqrt(2 * positive_energies))

    # With the even rows e and the odd rows o of that, X = io + e and Y = io − e. At first x holds e, and y o.
    x = selected_rows(q, np.arange(0, q.shape[0], 2))
    y = selected_rows(q, np.arange(1, q.shape[0], 2))
    for span in x.strip_spans():
        even = x.local[:, span].copy()
        i_times_odd = 1j * y.local[:, span]
        x.local[:, span] = i_times_odd + even
        y.local[:, span] = i_times_odd - even
    return energies, Vectors(x, y)
