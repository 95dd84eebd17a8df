"""The pencil of an operator, which is tested with random vectors before any method trusts it."""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.excitonic.operator_calls import OperatorCalls
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate, double_of, epsilon, floating_dtype, single_of
from distpolar.linalg.probes import random_vectors
from distpolar.linalg.tall import dots, inner

_SEED = 12
# The test of linearity multiplies a combination with these factors. Real vectors take their real parts.
_FACTORS = (0.6 + 0.5j, -0.8 + 0.3j)
# A product may deviate from linearity by this fraction, which leaves room for long sums in single precision.
_LARGEST_NOISE = 1e-5
# It may deviate from its symmetries by this many times that noise, or by this fraction in any case.
_NOISE_MARGIN = 100
_HARMLESS_ASYMMETRY = 1e-9
# Products with a larger relative error count as being in single precision.
_SINGLE_NOISE = 1e-9
# The preconditioner's diagonal is raised to at least this fraction of its median modulus.
_LEAST_DIAGONAL = 1e-3


def _positive(diagonal: Array) -> Array:
    """Return a diagonal that can precondition. A rough one may lack the positive signs of the true one."""
    typical = float(np.median(np.abs(diagonal))) or 1.0
    if diagonal.min() > 0:
        return diagonal
    return np.maximum(diagonal, _LEAST_DIAGONAL * typical)


def _result_dtype(calls: OperatorCalls, dtype: DTypeLike | None) -> np.dtype:
    """Return the type that the caller has named, or else find it with the product of a real vector."""
    if dtype is not None:
        try:
            return floating_dtype(dtype)
        except TypeError:
            raise InputError(f"the operator's dtype must be a type such as float64, not {dtype!r}") from None
    height = len(calls.rows.indices) * (2 if calls.coupled else 1)
    image = calls(np.ones((height, 1), order="F"))
    return np.result_type(calls.diagonal.dtype, single_of(image.dtype))


class OperatorPencil(Pencil):
    """The pencil of a caller's products. Creating it tests them, and raises `InputError` if they fail.

    `result_dtype` is the type of the results. `show` gets a line for each step of a method.
    """

    is_stored = False

    def __init__(self, calls: OperatorCalls, dtype: DTypeLike | None, show: Callable[[str], object]) -> None:
        self.calls = calls
        self.result_dtype = _result_dtype(calls, dtype)
        self._show = show
        self._shift = 0.0
        self._arrange(double_of(self.result_dtype), coupled=calls.coupled)
        self.eps = self._tested_precision()
        if self.eps > _SINGLE_NOISE:
            self.entry_dtype = single_of(self.dtype)

    def _arrange(self, entry_dtype: np.dtype, *, coupled: bool) -> None:
        diagonal = _positive(self.calls.diagonal + self._shift)
        super().__init__(self.calls.rows, diagonal, entry_dtype, coupled=coupled)

    def changed(
        self, *, shift: float = 0.0, uncoupled: bool = False, is_complex: bool = False
    ) -> "OperatorPencil":
        """Return the pencil with a `shift` added to A, of A alone, or for complex vectors."""
        pencil = copy(self)
        pencil._shift += shift
        dtype = np.result_type(self.entry_dtype, np.complex64) if is_complex else self.entry_dtype
        pencil._arrange(dtype, coupled=self.coupled and not uncoupled)
        return pencil

    def show_step(self, line: str) -> None:
        self._show(line)

    def _of_caller(self, z: Array) -> Array:
        """Return the caller's product with vectors of the caller's kind, real or complex."""
        if self.coupled or not self.calls.coupled:
            image = self.calls(z)
        else:
            # M [x; 0] = [Ax; conj(B) x]
            image = self.calls(np.vstack([z, np.zeros_like(z)]))[: len(z)]
        if image.dtype != z.dtype:
            raise InputError("the operator returned complex vectors for real ones; give it a complex dtype")
        return image

    def times(self, z: Array) -> Array:
        if not z.shape[1]:
            return z.copy("F")
        vectors = z.astype(self.dtype, copy=False)
        if self.dtype.kind == self.result_dtype.kind:
            image = self._of_caller(vectors)
        else:
            of_real, of_imaginary = np.hsplit(self._of_caller(np.hstack([vectors.real, vectors.imag])), 2)
            image = of_real + 1j * of_imaginary
        if self._shift:
            image += self._shift * vectors
        return np.asfortranarray(image, z.dtype)

    def _tested_precision(self) -> float:
        """Test linearity and both symmetries with four products, and return the largest deviation."""
        team = self.team
        pair = self.sliced(random_vectors(self.order, 2, self.dtype, _SEED))
        factors = np.array(_FACTORS)[:, None]
        factors = factors if self.dtype.kind == "c" else factors.real
        images = self.times(np.hstack([pair, pair @ factors, self.partners(pair[:, :1])]))
        of_pair = np.asfortranarray(images[:, :2])

        def norm(z: Array) -> float:
            return float(np.sqrt(dots(team, z, z).sum()))

        # A Gaussian vector has an image of about the length ‖M‖_F.
        size = norm(of_pair) / 2**0.5
        if not size:
            raise InputError("the operator returned only zeros")
        noise = max(norm(images[:, 2:3] - of_pair @ factors) / size, self.calls.eps)
        if noise > _LARGEST_NOISE:
            raise InputError(
                f"the operator is not linear: the product of a combination of vectors is off by {noise:.1e}"
            )

        projected = inner(team, pair, of_pair)
        asymmetry = float(team.max(np.abs(projected - conjugate(projected).T).max())) / size
        mismatch = norm(images[:, 3:] - self.partners(of_pair[:, :1])) / size
        limit = max(_NOISE_MARGIN * noise, _HARMLESS_ASYMMETRY)
        formula = "Ax + By and conj(B) x + conj(A) y, without a minus sign" if self.coupled else "Ax"
        if asymmetry > limit:
            raise InputError(
                f"the operator is not Hermitian: it is off by {asymmetry:.1e} of its norm. It must return "
                f"{formula}, for a Hermitian A and a symmetric B"
            )
        if mismatch > limit:
            raise InputError(
                f"the operator's second block is not conj(B) x + conj(A) y for the A and B of its first: it "
                f"is off by {mismatch:.1e} of its norm"
            )
        return max(noise, asymmetry, mismatch, epsilon(float))
