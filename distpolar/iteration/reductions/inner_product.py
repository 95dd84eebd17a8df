"""Inner products given by matrices with Mᴴ = αM, reduced to signatures by a congruence."""

import math
from dataclasses import replace

import numpy as np

from distpolar.iteration.reductions.sides import Solver
from distpolar.iteration.solve import Solution
from distpolar.iteration.verification.residuals import (
    Errors,
    product_residual,
    relative_gap,
    require_within_tolerance,
    residual_tolerance,
)
from distpolar.kernels.arrays import double_of, epsilon
from distpolar.linalg.ldl.congruence import (
    Congruence,
    congruences,
    from_signature_bases,
    hermitian_phase,
    to_signature_bases,
)
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import adjoint, converted


def _loss_of_orthogonality(w: DistMatrix, m: DistMatrix, n: DistMatrix) -> float:
    """Estimate √n ‖WᴴMW − N‖_F / ‖N‖_F."""
    vectors = random_vectors(w.shape[1], PROBES, w.dtype, seed=6)
    image = matvec(w, matvec(m, matvec(w, vectors)), adjoint=True)
    return relative_gap(w, image, matvec(n, vectors)) * math.sqrt(w.shape[1])


def _transformed_back(x: DistMatrix, left: Congruence, right: Congruence, dtype: np.dtype) -> DistMatrix:
    """Take a factor from the bases of the signatures back to the caller's bases and `dtype`."""
    x = from_signature_bases(x, left, right)
    if left.dtype == dtype:
        return x
    # The congruences were complex. But the factors are unique, so those of real data are real.
    return DistMatrix(x.grid, x.rows, x.columns, np.asfortranarray(x.local.real))


def _widened(m: DistMatrix, phase: complex) -> DistMatrix:
    """Return (M + conj(α) Mᴴ) / 2 in double precision, for an M with Mᴴ = αM to single. `phase` is √α."""
    alpha = complex(phase) ** 2
    wide = converted(m, double_of(m.dtype))
    weight = alpha.conjugate() if m.dtype.kind == "c" else alpha.real
    return combine(wide, 1 / 2, adjoint(wide), weight / 2)


def solve_in_inner_products(
    a: DistMatrix, m: DistMatrix, n: DistMatrix | None, side: str, solve: Solver
) -> Solution:
    """Decompose C_M A C_N⁻¹ with respect to signatures, transform the factors back, and verify them again.

    C_M and C_N are the congruences that reduce M and N to signatures. N defaults to M.
    """
    if epsilon(a.dtype) < epsilon(m.dtype):
        # The solve is being repeated in double precision.
        phase = hermitian_phase(m)
        m = _widened(m, phase)
        if n is not None:
            n = _widened(n, phase)
    row_congruence, column_congruence = congruences(a, m, n)
    if n is None:
        n = m
    dtype = np.result_type(a.dtype, m.dtype, n.dtype)

    reduced = to_signature_bases(a, row_congruence, column_congruence)
    w, s, report = solve(reduced, row_congruence.signs, column_congruence.signs)
    del reduced
    assert s is not None

    a = converted(a, dtype)
    s_congruence = row_congruence if side == "left" else column_congruence
    w = _transformed_back(dense(w), row_congruence, column_congruence, dtype)
    s = _transformed_back(dense(s), s_congruence, s_congruence, dtype)

    residual = product_residual(a, s, w) if side == "left" else product_residual(a, w, s)
    rows, columns = a.shape
    # For a wide W, WᴴMW is singular, and so not N.
    orthogonality = report.orthogonality if rows < columns else _loss_of_orthogonality(w, m, n)
    magnification = row_congruence.condition * column_congruence.condition * columns**0.5
    norm_w = report.norm_w * math.sqrt(magnification)
    tolerance = residual_tolerance(epsilon(row_congruence.dtype), columns, norm_w)
    if report.verification != "none":
        require_within_tolerance(Errors(residual, orthogonality), tolerance, columns, norm_w)
    report = replace(
        report, residual=residual, orthogonality=orthogonality, tolerance=tolerance, dtype=str(dtype)
    )
    return Solution(w, s, report)
