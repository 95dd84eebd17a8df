"""The excitations through one Cholesky factorization, without any iteration.

Real blocks. With A + B = LLᵀ and M = Lᵀ(A − B)L = ZΩ²Zᵀ, the eigenvectors follow from X − Y = LZΩ^(−1/2) and
X + Y = L⁻ᵀZΩ^(1/2). Since the energies are squared, the error in ω is about ε ‖H‖₂² / ω.

Complex blocks. ΣH is unitarily similar to the real matrix LLᵀ of
`hermitian_forms.ComplexBlocks`. The same similarity takes Σ to −iJ, where J turns each pair of coordinates by
a right angle. So the skew-symmetric M = LᵀJL has the eigenvalues ±iω, which are not squared. With
Mq = iωq, the eigenvectors follow from Lq, which is also −iωJL⁻ᵀq. The first rows of Lq and the last rows of
L⁻ᵀq are the cheap ones, so taking half of each halves the flops. That may multiply the errors by
‖H‖₂ / ω, so a wide spectrum takes all rows from Lq.

M. Shao, F. H. da Jornada, C. Yang, J. Deslippe and S. G. Louie, Structure preserving parallel algorithms for
solving the Bethe–Salpeter eigenvalue problem, 2016, doi:10.1016/j.laa.2015.09.036.
"""

import math

import numpy as np

from distpolar.errors import NoResultError, NotDefiniteError
from distpolar.iteration.hermitian_forms import ComplexBlocks
from distpolar.kernels.arrays import Array, padded_zeros
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.axis import Axis
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, copy_lower, keep_lower
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import selected_rows, with_block_size, workspace, workspace_copy

# The real form has twice the block size of A. Above this one, its triangles would be spread less evenly, and
# each panel of a product would wait for a single rank to send it.
_LARGEST_REAL_BLOCK = 128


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
    real_form = with_block_size(real_form, min(real_form.block_size, _LARGEST_REAL_BLOCK))
    factor = keep_lower(cholesky(real_form))

    # JL, where J takes each pair of rows (e, o) to (−o, e). One rank holds both rows of a pair.
    turned = real_form.new(*real_form.shape)
    turned.local[::2] = -factor.local[1::2]
    turned.local[1::2] = factor.local[::2]

    # M = Lᵀ (JL), where JL has one diagonal above the main one.
    m = multiply(factor, turned, adjoint_a=True, lower=True, bandwidths=(0, 1))
    return factor, m


def _side_by_side(q: DistMatrix) -> DistMatrix:
    """Return a real matrix whose local array holds the real parts of q's, and then the imaginary ones."""
    # With twice the block size, each rank has twice its columns.
    columns = Axis(2 * q.shape[1], 2 * q.block_size, q.columns.team)
    local = padded_zeros((q.rows.count, columns.count), q.local.real.dtype)
    np.concatenate([q.local.real, q.local.imag], axis=1, out=local)
    return DistMatrix(q.grid, q.rows, columns, local)


def _transform_by_halves(factor: DistMatrix, q: DistMatrix, split: int) -> None:
    """Overwrite a complex q with the rows of Lq before the `split`, and with those of L⁻ᵀq from there on."""
    parts = _side_by_side(q)
    top = parts[:split, :]
    bottom = parts[split:, :]
    product = multiply(factor[:split, :split], top, a_is_lower=True, beta=1, out=workspace(top))
    top.local[...] = product.local
    solve_right(bottom.T, factor[split:, split:], lower=True)
    real_parts, imaginary_parts = np.hsplit(parts.local, 2)
    q.local.real = real_parts
    q.local.imag = imaginary_parts


def _add_and_subtract(e: DistMatrix, o: DistMatrix, of_sum: Array, of_difference: Array) -> None:
    """e ← (io + e) diag(of_sum), and o ← (io − e) diag(of_difference)."""
    of_sum = of_sum[e.column_indices].astype(e.dtype)
    of_difference = of_difference[e.column_indices].astype(e.dtype)
    for span in e.strip_spans():
        even = e.local[:, span]
        odd = o.local[:, span]
        i_times_odd = 1j * odd
        np.multiply(i_times_odd - even, of_difference[span], out=odd)
        np.multiply(i_times_odd + even, of_sum[span], out=even)


def back_transform_complex(
    energies: Array, q: DistMatrix, factor: DistMatrix, floor: float
) -> tuple[Array, Vectors]:
    """Return the energies and [X; Y], where Mq = iqΩ. Overwrites q.

    Costs 4n² real flops for each column if all energies exceed `floor`, and else twice that.
    """
    n = q.shape[0] // 2
    # The rows of X and Y before this one come from Lq.
    split = n
    if q.grid.everyone.any(energies[0] > floor):
        split = min(n, q.block_size * math.ceil(n / (2 * q.block_size)))
    _transform_by_halves(factor, q, 2 * split)

    # With the even rows e and the odd rows o of Lq, X = (io + e) (2Ω)^(−1/2) and Y = (io − e) (2Ω)^(−1/2).
    # With those of L⁻ᵀq, X = (io + e) (Ω/2)^(1/2) and Y = −(io − e) (Ω/2)^(1/2). At first x holds e, and y o.
    x = selected_rows(q, np.arange(0, 2 * n, 2))
    y = selected_rows(q, np.arange(1, 2 * n, 2))
    roots = np.sqrt(2 * np.maximum(energies, np.finfo(factor.dtype).tiny))
    _add_and_subtract(x[:split, :], y[:split, :], 1 / roots, 1 / roots)
    _add_and_subtract(x[split:, :], y[split:, :], roots / 2, -roots / 2)
    return energies, Vectors(x, y)
