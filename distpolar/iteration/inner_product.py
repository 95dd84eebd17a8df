"""Inner products given by Hermitian or skew-Hermitian matrices, reduced to signatures by a congruence."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distpolar.iteration.solve import Solution
from distpolar.iteration.verification.residuals import Errors, require_within_tolerance, residual_tolerance
from distpolar.kernels.arrays import Array, epsilon
from distpolar.linalg.ldl.congruence import Congruence, congruences, from_signature_bases, to_signature_bases
from distpolar.linalg.probes import PROBES, matvec, probe_norms, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import converted


def _errors(a: DistMatrix, w: DistMatrix, s: DistMatrix, m: DistMatrix, n: DistMatrix) -> Errors:
    """Estimates of ‖WS − A‖_F / ‖A‖_F and of √n ‖WᴴMW − N‖_F / ‖N‖_F, from products with random vectors."""
    vectors = random_vectors(a.shape[1], PROBES, a.dtype, seed=6)
    a_image, n_image = matvec(a, vectors), matvec(n, vectors)
    gaps = (
        matvec(w, matvec(s, vectors)) - a_image,
        matvec(w, matvec(m, matvec(w, vectors)), adjoint=True) - n_image,
    )

    def relative(gap: Array, image: Array) -> float:
        size = np.abs(image).max() or 1
        error, norm = probe_norms(a, gap / size, image / size)
        return error / (norm or 1)

    return Errors(relative(gaps[0], a_image), relative(gaps[1], n_image) * math.sqrt(a.shape[1]))


def solve_in_inner_products(
    a: DistMatrix, m: DistMatrix, n: DistMatrix | None, solve: Callable[[DistMatrix, Array, Array], Solution]
) -> Solution:
    """Decompose C_M A C_N⁻¹ with respect to signatures, transform the factors back, and verify them again.

    C_M and C_N are the congruences that reduce M and N to signatures. N defaults to M.
    """
    rows, columns = congruences(a, m, n)
    given, dtype = np.result_type(a.dtype, m.dtype, (n or m).dtype), rows.dtype

    def restored(x: DistMatrix, left: Congruence) -> DistMatrix:
        x = from_signature_bases(x, left, columns)
        # The factors are unique, so those of real data are real.
        return x if dtype == given else DistMatrix(x.grid, x.rows, x.columns, np.asfortranarray(x.local.real))

    reduced = to_signature_bases(a, rows, columns)
    w, s, report = solve(reduced, rows.signs, columns.signs)
    del reduced
    assert s is not None
    w, s = restored(dense(w), rows), restored(dense(s), columns)
    errors = _errors(converted(a, given), w, s, m, n or m)
    norm_w = report.norm_w * math.sqrt(rows.condition * columns.condition * a.shape[1] ** 0.5)
    tolerance = residual_tolerance(epsilon(dtype), a.shape[1], norm_w)
    if report.verification != "none":
        require_within_tolerance(errors, tolerance, a.shape[1], norm_w)
    return Solution(w, s, replace(report, **errors._asdict(), tolerance=tolerance, dtype=str(given)))
