"""Inner products given by Hermitian or skew-Hermitian matrices, reduced to signatures by a congruence."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distpolar.errors import InputError
from distpolar.iteration import verification
from distpolar.iteration.problem import dense
from distpolar.iteration.solve import Solution
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg import thin
from distpolar.linalg.ldlh import factor_ldl
from distpolar.linalg.product import multiply
from distpolar.linalg.triangular import solve_right
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import binary_scale, divide, keep_lower, largest_magnitude
from distpolar.matrix.redistribute import adjoint, converted, permute_rows
from distpolar.matrix.symmetry import average_into_lower, within_rounding


def is_skew(m: DistMatrix, order: int, name: str) -> bool:
    """Whether m is skew-Hermitian rather than Hermitian."""
    if m.shape != (order, order):
        raise InputError(f"{name} must be {order} × {order}, but is {m.shape[0]} × {m.shape[1]}")
    for sign in (1, -1):
        if within_rounding(average_into_lower(m.copy(), sign=sign), largest_magnitude(m), m):
            return sign < 0
    raise InputError(f"{name} is neither Hermitian nor skew-Hermitian")


class Congruence:
    """M = Cᴴ Σ C, with Cᴴ = P L V |Λ|^(1/2) from the LDLᴴ factorization of M, or of iM if M is skew."""

    def __init__(self, m: DistMatrix, skew: bool, dtype: np.dtype, name: str) -> None:
        unit = binary_scale(largest_magnitude(m))
        hermitian = divide(converted(m, dtype).copy(), unit)
        hermitian.local *= 1j if skew else 1
        self._factors = factor_ldl(hermitian)
        keep_lower(self._factors.l)
        values, vectors = self._factors.d.eigh()
        sizes = np.abs(values)
        if sizes.min() <= epsilon(dtype) * sizes.max():
            raise InputError(f"{name} is singular to working precision, so it gives no inner product")
        self.signs, self.condition = np.sign(values), math.sqrt(sizes.max() / sizes.min())
        roots = np.sqrt(sizes) * math.sqrt(unit)
        self._stretch, self._shrink = vectors.scaled(roots), vectors.scaled(1 / roots)

    def times_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x Cᴴ. Uses up x, like the other three."""
        permute_rows(x.T, self._factors.permutation)
        return self._stretch.multiply(multiply(x, self._factors.l))

    def times(self, x: DistMatrix) -> DistMatrix:
        """x C."""
        return self._unpermuted(
            multiply(self._stretch.adjoint().multiply(x), self._factors.l, adjoint_b=True)
        )

    def over(self, x: DistMatrix) -> DistMatrix:
        """x C⁻¹."""
        return self._shrink.multiply(self._factors.half_divide(x))

    def over_adjoint(self, x: DistMatrix) -> DistMatrix:
        """x C⁻ᴴ."""
        return self._unpermuted(
            solve_right(self._shrink.adjoint().multiply(x), self._factors.l, lower=True, unit=True)
        )

    def _unpermuted(self, x: DistMatrix) -> DistMatrix:
        permute_rows(x.T, np.argsort(self._factors.permutation))
        return x


def _errors(a: DistMatrix, w: DistMatrix, s: DistMatrix, m: DistMatrix, n: DistMatrix) -> verification.Errors:
    """Probes of ‖WS − A‖_F / ‖A‖_F and of √n ‖WᴴMW − N‖_F / ‖N‖_F."""
    vectors = thin.random_vectors(a.shape[1], verification.PROBES, a.dtype, seed=6)
    a_image, n_image = thin.apply(a, vectors), thin.apply(n, vectors)
    gaps = (
        thin.apply(w, thin.apply(s, vectors)) - a_image,
        thin.apply(w, thin.apply(m, thin.apply(w, vectors)), adjoint=True) - n_image,
    )

    def relative(gap: Array, image: Array) -> float:
        size = np.abs(image).max() or 1
        error, norm = verification.probe_norms(a, gap / size, image / size)
        return error / (norm or 1)

    return verification.Errors(relative(gaps[0], a_image), relative(gaps[1], n_image) * math.sqrt(a.shape[1]))


def solve_in_inner_products(
    a: DistMatrix, m: DistMatrix, n: DistMatrix | None, solve: Callable[[DistMatrix, Array, Array], Solution]
) -> Solution:
    """Solve for C_M A C_N⁻¹ with signatures, transform back, and verify again. N defaults to M."""
    if n is None and a.shape[0] != a.shape[1]:
        raise InputError("a rectangular matrix needs a column inner product too")
    skew = is_skew(m, a.shape[0], "the inner product's matrix")
    if n is not None and is_skew(n, a.shape[1], "the column inner product's matrix") != skew:
        raise InputError("the two inner products must be both Hermitian or both skew-Hermitian")
    given = np.result_type(a.dtype, m.dtype, (n or m).dtype)
    dtype = np.result_type(given, np.complex64) if skew else given
    rows = Congruence(m, skew, dtype, "the inner product's matrix")
    columns = rows if n is None else Congruence(n, skew, dtype, "the column inner product's matrix")

    def restored(x: DistMatrix, left: Congruence) -> DistMatrix:
        x = columns.times(adjoint(left.over_adjoint(adjoint(x))))
        # The factors are unique, so those of real data are real.
        return x if dtype == given else DistMatrix(x.grid, x.rows, x.columns, np.asfortranarray(x.local.real))

    reduced = columns.over(adjoint(rows.times_adjoint(adjoint(converted(a, dtype)))))
    w, s, report = solve(reduced, rows.signs, columns.signs)
    del reduced
    assert s is not None
    w, s = restored(dense(w), rows), restored(dense(s), columns)
    errors = _errors(converted(a, given), w, s, m, n or m)
    norm_w = report.norm_w * math.sqrt(rows.condition * columns.condition * a.shape[1] ** 0.5)
    tolerance = verification.tolerance(epsilon(dtype), a.shape[1], norm_w)
    if report.verification != "none":
        verification.require_small(errors, tolerance, a.shape[1], norm_w)
    return Solution(w, s, replace(report, **errors._asdict(), tolerance=tolerance, dtype=str(given)))
