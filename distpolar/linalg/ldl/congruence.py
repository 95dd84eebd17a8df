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

_NAMES = "the inner product's matrix", "the column inner product's matrix"


def require_inner_product_shapes(a: DistMatrix, m: DistMatrix, n: DistMatrix | None) -> None:
    if n is None and a.shape[0] != a.shape[1]:
        raise InputError("a rectangular matrix needs a column inner product too")
    for x, order, name in zip((m, n or m), a.shape, _NAMES, strict=True):
        if x.shape != (order, order):
            raise InputError(f"{name} must be {order} × {order}, but is {x.shape[0]} × {x.shape[1]}")


def _makes_hermitian(phase: complex, m: DistMatrix) -> bool:
    if phase in (1, 1j):
        return not asymmetry_beyond_rounding(m, 1 if phase == 1 else -1)
    turned = converted(m, np.result_type(m.dtype, np.complex64)).copy()
    turned.local *= phase
    return not asymmetry_beyond_rounding(turned)


def _hermitian_phase(m: DistMatrix) -> complex:
    """√α, where Mᴴ = αM. It makes √α M Hermitian."""
    for phase in (1, 1j):
        if _makes_hermitian(phase, m):
            return phase
    if m.dtype.kind == "c":
        vectors = random_vectors(m.shape[0], PROBES, m.dtype, seed=6) / largest_magnitude(m) ** 0.5
        images = (matvec(m, vectors, adjoint=adjoint).astype(complex) for adjoint in (False, True))
        phase = m.grid.everyone.broadcast_object(complex(np.exp(0.5j * np.angle(np.vdot(*images)))))
        if _makes_hermitian(phase, m):
            return phase
    raise InputError(f"{_NAMES[0]} is neither Hermitian nor skew-Hermitian, nor such a matrix times a number")


class Congruence:
    """phase · M = Cᴴ Σ C, with Cᴴ = P L V |Λ|^(1/2) from the LDLᴴ factorization of that Hermitian matrix."""

    def __init__(self, m: DistMatrix, phase: complex, dtype: np.dtype, name: str) -> None:
        self.dtype, unit = dtype, binary_scale(largest_magnitude(m))
        hermitian = divide(converted(m, dtype).copy(), unit)
        hermitian.local *= phase
        self._factors = factor_ldl(hermitian)
        keep_lower(self._factors.l)
        values, vectors = self._factors.d.eigh()
        sizes = np.abs(values)
        if (
            sizes.min() <= epsilon(dtype) * sizes.max()
            or zero_eigenvalues(self._factors.l, self._factors.d).any()
        ):
            raise InputError(f"{name} is singular to working precision, so it gives no inner product")
        self.signs, self.condition = np.sign(values), math.sqrt(sizes.max() / sizes.min())
        roots = np.sqrt(sizes) * math.sqrt(unit)
        self._root, self._inverse_root = vectors.scaled(roots), vectors.scaled(1 / roots)

    def times_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x Cᴴ. Overwrites x, as do `times`, `over` and `times_inverse_adjoint`."""
        permute_rows(x.T, self._factors.permutation)
        return self._root.multiply(multiply(x, self._factors.l))

    def times(self, x: DistMatrix) -> DistMatrix:
        """x C."""
        return self._unpermuted(multiply(self._root.adjoint().multiply(x), self._factors.l, adjoint_b=True))

    def times_inverse(self, x: DistMatrix) -> DistMatrix:
        """x C⁻¹."""
        return self._inverse_root.multiply(self._factors.divide_by_factor(x))

    def times_inverse_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x C⁻ᴴ."""
        return self._unpermuted(
            solve_right(self._inverse_root.adjoint().multiply(x), self._factors.l, lower=True, unit=True)
        )

    def _unpermuted(self, x: DistMatrix) -> DistMatrix:
        permute_rows(x.T, np.argsort(self._factors.permutation))
        return x


def congruences(a: DistMatrix, m: DistMatrix, n: DistMatrix | None) -> tuple[Congruence, Congruence]:
    """The congruences of M and N, the inner products of the rows and columns of a. N defaults to M."""
    require_inner_product_shapes(a, m, n)
    phase = _hermitian_phase(m)
    if n is not None and not _makes_hermitian(phase, n):
        raise InputError(
            "the two inner products must be both Hermitian or both skew-Hermitian, or have Mᴴ = αM and "
            "Nᴴ = αN with one α"
        )
    dtype = np.result_type(a.dtype, m.dtype, (n or m).dtype, np.float32 if phase == 1 else np.complex64)
    rows = Congruence(m, phase, dtype, _NAMES[0])
    return rows, rows if n is None else Congruence(n, phase, dtype, _NAMES[1])


def to_signature_bases(x: DistMatrix, left: Congruence, right: Congruence) -> DistMatrix:
    """C_left x C_right⁻¹, as a new matrix."""
    return right.times_inverse(adjoint(left.times_adjoint(adjoint(converted(x, left.dtype)))))


def from_signature_bases(x: DistMatrix, left: Congruence, right: Congruence) -> DistMatrix:
    """C_left⁻¹ x C_right, as a new matrix."""
    return right.times(adjoint(left.times_inverse_adjoint(adjoint(x))))
