"""Complex bilinear forms as real ones of twice the order.

Each entry x + iy becomes the block [[x, −y], [y, x]], on the rank that holds it. The form Re(uᵀMv) then has
the real form of M as its matrix, with every second row negated. Its adjoint is the real form of N⁻¹XᵀM, so
the polar factors of a real form are the real forms of the polar factors.
"""

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def real_form(x: DistMatrix, *, of_inner_product: bool = False) -> DistMatrix:
    """The real form of x. For the matrix of an inner product, every second row is negated."""
    shape = (2 * x.shape[0], 2 * x.shape[1])
    result = DistMatrix.zeros(shape, x.grid, x.local.real.dtype, 2 * x.block_size)
    even_rows = result.local[::2]
    odd_rows = result.local[1::2]
    even_rows[:, ::2] = x.local.real
    even_rows[:, 1::2] = -x.local.imag
    odd_rows[:, ::2] = x.local.imag
    odd_rows[:, 1::2] = x.local.real
    if of_inner_product:
        odd_rows *= -1
    return result


def real_form_signs(signs: Array) -> Array:
    """The signature of the real form of the bilinear form with the matrix diag(signs)."""
    return np.kron(signs, [1.0, -1.0])


def from_real_form(x: DistMatrix) -> DistMatrix:
    """The complex matrix whose real form is closest to x."""
    shape = (x.shape[0] // 2, x.shape[1] // 2)
    dtype = np.result_type(x.dtype, np.complex64)
    result = DistMatrix.zeros(shape, x.grid, dtype, x.block_size // 2)
    even_rows = x.local[::2]
    odd_rows = x.local[1::2]
    result.local.real = even_rows[:, ::2] / 2 + odd_rows[:, 1::2] / 2
    result.local.imag = odd_rows[:, ::2] / 2 - even_rows[:, 1::2] / 2
    return result
