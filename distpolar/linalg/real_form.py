"""Complex bilinear forms as real ones of twice the order.

Each entry x + iy becomes the block [[x, −y], [y, x]], on the rank that holds it. The form Re(uᵀMv) then has
the real form of M as its matrix, with every second row negated. Its adjoint is the real form of N⁻¹XᵀM, so
the polar factors of a real form are the real forms of the polar factors.
"""

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix


def real_form(x: DistMatrix, *, of_inner_product: bool = False) -> DistMatrix:
    result = DistMatrix.zeros((2 * x.shape[0], 2 * x.shape[1]), x.grid, x.local.real.dtype, 2 * x.block_size)
    even, odd = result.local[::2], result.local[1::2]
    even[:, ::2] = x.local.real
    even[:, 1::2] = -x.local.imag
    odd[:, ::2] = x.local.imag
    odd[:, 1::2] = x.local.real
    odd *= -1 if of_inner_product else 1
    return result


def real_form_signs(signs: Array) -> Array:
    return np.kron(signs, [1.0, -1.0])


def from_real_form(x: DistMatrix) -> DistMatrix:
    """The complex matrix whose real form is closest to x."""
    shape, dtype = (x.shape[0] // 2, x.shape[1] // 2), np.result_type(x.dtype, np.complex64)
    result, even, odd = DistMatrix.zeros(shape, x.grid, dtype, x.block_size // 2), x.local[::2], x.local[1::2]
    result.local.real = even[:, ::2] / 2 + odd[:, 1::2] / 2
    result.local.imag = odd[:, ::2] / 2 - even[:, 1::2] / 2
    return result
