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
from distpolar.kernels.arrays import epsilon
from distpolar.linalg.ldl.congruence import Congruence, congruences, from_signature_bases, to_signature_bases
from distpolar.linalg.probes import PROBES, matvec, random_vectors
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import converted


def _loss_of_orthogonality(w: DistMatrix, m: DistMatrix, n: DistMatrix) -> float:
    """An estimate of √n ‖WᴴMW − N‖_F / ‖N‖_F."""
    vectors = random_vectors(w.shape[1], PROBES, w.dtype, seed=6)
    image = matvec(w, matvec(m, matvec(w, vectors)), adjoint=True)
    return relative_gap(w, image, matvec(n, vectors)) * math.sqrt(w.shape[1])


def solve_in_inner_products(
    a: DistMatrix, m: DistMatrix, n: DistMatrix | None, side: str, solve: Solver
) -> Solution:
    """Decompose C_M A C_N⁻¹ with respect to signatures, transform the factors back, and verify them again.

    C_M and C_N are the congruences that reduce M and N to signatures. N defaults to M.
    """
    rows, columns = congruences(a, m, n)
    given, dtype = np.result_type(a.dtype, m.dtype, (n or m).dtype), rows.dtype

    def restored(x: DistMatrix, left: Congruence, right: Congruence) -> DistMatrix:
        x = from_signature_bases(x, left, right)
        # The factors are unique, so those of real data are real.
        return x if dtype == given else DistMatrix(x.grid, x.rows, x.columns, np.asfortranarray(x.local.real))

    reduced = to_signature_bases(a, rows, columns)
    w, s, report = solve(reduced, rows.signs, columns.signs)
    del reduced
    assert s is not None
    space, a = rows if side == "left" else columns, converted(a, given)
    w, s = restored(dense(w), rows, columns), restored(dense(s), space, space)
    # For a wide W, WᴴMW is singular, and so not N.
    wide = a.shape[0] < a.shape[1]
    errors = Errors(
        product_residual(a, s, w) if side == "left" else product_residual(a, w, s),
        report.orthogonality if wide else _loss_of_orthogonality(w, m, n or m),
    )
    norm_w = report.norm_w * math.sqrt(rows.condition * columns.condition * a.shape[1] ** 0.5)
    tolerance = residual_tolerance(epsilon(dtype), a.shape[1], norm_w)
    if report.verification != "none":
        require_within_tolerance(errors, tolerance, a.shape[1], norm_w)
    return Solution(w, s, replace(report, **errors._asdict(), tolerance=tolerance, dtype=str(given)))
