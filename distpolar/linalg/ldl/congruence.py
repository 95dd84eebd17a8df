"""Congruences that turn the matrix of an inner product into a signature."""

import math

import numpy as np

from distpolar.errors import InputError
from distpolar.kernels.arrays import epsilon
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.ldl.zero_pivots import zero_eigenvalues
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, divide, keep_lower, largest_magnitude
from distpolar.matrix.redistribute import adjoint, converted, permute_rows
from distpolar.matrix.symmetry import asymmetry_beyond_rounding

_ROW_FORM_NAME = "the inner product's matrix"
_COLUMN_FORM_NAME = "the column inner product's matrix"


def _require_order(x: DistMatrix, order: int, name: str) -> None:
    if x.shape != (order, order):
        raise InputError(f"{name} must be {order} × {order}, but is {x.shape[0]} × {x.shape[1]}")


def require_inner_product_shapes(a: DistMatrix, m: DistMatrix, n: DistMatrix | None) -> None:
    """Raise unless M fits the rows of a, and N its columns. N defaults to M."""
    if n is None and a.shape[0] != a.shape[1]:
        raise InputError("a rectangular matrix needs a column inner product too")
    _require_order(m, a.shape[0], _ROW_FORM_NAME)
    if n is not None:
        _require_order(n, a.shape[1], _COLUMN_FORM_NAME)


def _makes_hermitian(phase: complex, m: DistMatrix) -> bool:
    """Whether phase · M is Hermitian to rounding."""
    if phase == 1:
        asymmetry = asymmetry_beyond_rounding(m)
    elif phase == 1j:
        asymmetry = asymmetry_beyond_rounding(m, sign=-1)
    else:
        turned = converted(m, np.result_type(m.dtype, np.complex64)).copy()
        turned.local *= phase
        asymmetry = asymmetry_beyond_rounding(turned)
    return asymmetry == 0


def _estimated_phase(m: DistMatrix) -> complex:
    """√α, the same on all ranks, if Mᴴ = αM. Then (Mv)ᴴ (Mᴴv) is a positive multiple of α for any v."""
    vectors = random_vectors(m.shape[0], PROBES, m.dtype, seed=6) / largest_magnitude(m) ** 0.5
    images = matvec(m, vectors).astype(complex)
    adjoint_images = matvec(m, vectors, adjoint=True).astype(complex)
    angle = np.angle(np.vdot(images, adjoint_images))
    return m.grid.everyone.broadcast_object(complex(np.exp(0.5j * angle)))


def hermitian_phase(m: DistMatrix) -> complex:
    """√α, where Mᴴ = αM. It makes √α M Hermitian."""
    for phase in (1, 1j):
        if _makes_hermitian(phase, m):
            return phase
    if m.dtype.kind == "c":
        phase = _estimated_phase(m)
        if _makes_hermitian(phase, m):
            return phase
    raise InputError(
        f"{_ROW_FORM_NAME} is neither Hermitian nor skew-Hermitian, nor such a matrix times a number"
    )


class Congruence:
    """The C and Σ of phase · M = Cᴴ Σ C, where that matrix is Hermitian.

    With its factorization P L D Lᴴ Pᵀ and D = V Λ Vᴴ, they are Cᴴ = P L V |Λ|^(1/2) and Σ = sign Λ. Each
    product with C overwrites its argument x.
    """

    def __init__(self, m: DistMatrix, phase: complex, dtype: np.dtype, name: str) -> None:
        self.dtype = dtype
        unit = binary_scale(largest_magnitude(m))
        hermitian = divide(converted(m, dtype).copy(), unit)
        hermitian.local *= phase
        factors = factor_ldl(hermitian)
        keep_lower(factors.l)
        self._factors = factors

        values, vectors = factors.d.eigh()
        magnitudes = np.abs(values)
        has_tiny_pivot = magnitudes.min() <= epsilon(dtype) * magnitudes.max()
        if has_tiny_pivot or zero_eigenvalues(factors.l, factors.d).any():
            raise InputError(f"{name} is singular to working precision, so it gives no inner product")
        self.signs = np.sign(values)
        self.condition = math.sqrt(magnitudes.max() / magnitudes.min())

        # V |Λ|^(1/2) and V |Λ|^(−1/2), with the scaling of M undone.
        roots = np.sqrt(magnitudes) * math.sqrt(unit)
        self._root = vectors.scaled(roots)
        self._inverse_root = vectors.scaled(1 / roots)

    def times_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x Cᴴ = x P L V |Λ|^(1/2)."""
        permute_rows(x.T, self._factors.permutation)
        result = multiply(x, self._factors.l)
        return self._root.multiply(result)

    def times(self, x: DistMatrix) -> DistMatrix:
        """x C = x |Λ|^(1/2) Vᴴ Lᴴ Pᵀ."""
        self._root.adjoint().multiply(x)
        result = multiply(x, self._factors.l, adjoint_b=True)
        return self._unpermute(result)

    def times_inverse(self, x: DistMatrix) -> DistMatrix:
        """x C⁻¹ = x P L⁻ᴴ V |Λ|^(−1/2)."""
        self._factors.divide_by_factor(x)
        return self._inverse_root.multiply(x)

    def times_inverse_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x C⁻ᴴ = x |Λ|^(−1/2) Vᴴ L⁻¹ Pᵀ."""
        self._inverse_root.adjoint().multiply(x)
        solve_right(x, self._factors.l, lower=True, unit=True)
        return self._unpermute(x)

    def _unpermute(self, x: DistMatrix) -> DistMatrix:
        """x ← x Pᵀ."""
        permute_rows(x.T, np.argsort(self._factors.permutation))
        return x


def congruences(a: DistMatrix, m: DistMatrix, n: DistMatrix | None) -> tuple[Congruence, Congruence]:
    """The congruences of M and N, the inner products of the rows and columns of a. N defaults to M."""
    require_inner_product_shapes(a, m, n)
    phase = hermitian_phase(m)
    if n is not None and not _makes_hermitian(phase, n):
        raise InputError(
            "the two inner products must be both Hermitian or both skew-Hermitian, or have Mᴴ = αM and "
            "Nᴴ = αN with one α"
        )
    phase_dtype = np.float32 if phase == 1 else np.complex64
    dtype = np.result_type(a.dtype, m.dtype, phase_dtype)
    if n is not None:
        dtype = np.result_type(dtype, n.dtype)
    of_rows = Congruence(m, phase, dtype, _ROW_FORM_NAME)
    if n is None:
        return of_rows, of_rows
    return of_rows, Congruence(n, phase, dtype, _COLUMN_FORM_NAME)


def to_signature_bases(x: DistMatrix, left: Congruence, right: Congruence) -> DistMatrix:
    """C_left x C_right⁻¹, as a new matrix."""
    # C_left x = (xᴴ C_leftᴴ)ᴴ
    result = adjoint(converted(x, left.dtype))
    result = left.times_adjoint(result)
    result = adjoint(result)
    return right.times_inverse(result)


def from_signature_bases(x: DistMatrix, left: Congruence, right: Congruence) -> DistMatrix:
    """C_left⁻¹ x C_right, as a new matrix."""
    # C_left⁻¹ x = (xᴴ C_left⁻ᴴ)ᴴ
    result = left.times_inverse_adjoint(adjoint(x))
    result = adjoint(result)
    return right.times(result)
