"""Checking a caller's matrix and signatures, and building the `Problem` from them."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.iteration.bounds import require_matching_inertia
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.probes import matvec, probe_norms
from distpolar.matrix.deviation import Allowance, largest_asymmetry
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import (
    binary_scale,
    divide,
    largest_magnitude,
    scale,
)
from distpolar.matrix.paired import Paired
from distpolar.matrix.signature import as_signs, signature
from distpolar.matrix.symmetry import symmetrize


def _scaled_into_range(parts: list[DistMatrix]) -> tuple[list[DistMatrix], float]:
    """The matrices and 1, or scaled copies and the divisor if squared entries could overflow or underflow."""
    divisor = binary_scale(max(map(largest_magnitude, parts)))
    limit = 2.0 ** (np.finfo(parts[0].dtype).maxexp // 8)
    if 1 / limit <= divisor <= limit:
        return parts, 1.0
    return [divide(part.copy(), divisor) for part in parts], divisor


def checked_signs(
    a: DistMatrix, sigma: ArrayLike | None, column_signature: ArrayLike | None
) -> tuple[Array, Array]:
    (m, n), team = a.shape, a.grid.everyone
    with team.agreement():
        rows = as_signs(sigma, m)
        same = column_signature is None and m == n
        columns = rows if same else as_signs(column_signature, n, "the column signature")
    both = np.concatenate([rows, columns]).astype(np.int8)
    if team.any(not np.array_equal(team.broadcast(both.copy()), both)):
        raise InputError("the ranks disagree on the signature")
    return rows, columns


def _is_selfadjoint(problem: Problem) -> bool:
    """Whether A = A^⋆ to rounding. Two products with random vectors test this without transposing A."""
    vectors = problem.probes(seed=5)
    image = matvec(problem.a, vectors)
    difference, norm = probe_norms(problem.template, problem.star(problem.a, vectors) - image, image)
    return difference <= 8 * math.sqrt(len(vectors)) * problem.eps * norm


def prepare_problem(a: DistMatrix, rows: Array, columns: Array) -> Problem:
    """The polar decomposition of a finite, square or tall matrix that is not empty, for `checked_signs`."""
    (a,), divisor = _scaled_into_range([a])
    problem = Problem(a, rows, columns, False, False, divisor)
    if np.array_equal(rows, columns) and _is_selfadjoint(problem):
        problem = replace(problem, pseudosymmetric=True)
    require_matching_inertia(problem, int((rows > 0).sum()), int((rows < 0).sum()), "the signature")
    return problem


def _averaged(a: DistMatrix, signs: Array, any_deviation: bool) -> tuple[DistMatrix, float]:
    """(a + ΣaᴴΣ) / 2, and how far a is from that."""
    k = scale(a.copy(), signs)
    gap, allowance = largest_asymmetry(k, True), Allowance.of([k], any_deviation)
    fault = f"the matrix is not pseudosymmetric for this signature: {gap} it differs from ΣAᴴΣ"
    empty = allowance.empty_triangle(k)
    advice = f"Its {empty} triangle is all zero" if empty else "Check the signature, or give none"
    allowance.require(k, gap.size, fault, advice, empty=bool(empty))
    symmetrize(k)
    return scale(k, signs), gap.size / allowance.largest


def prepare_sign_problem(a: DistMatrix, sigma: ArrayLike | None, any_deviation: bool = False) -> Problem:
    """The sign function of a finite matrix that is not empty. It must fit `sigma`, if that is given."""
    if a.shape[0] != a.shape[1]:
        raise InputError(f"the sign function needs a square matrix, not one of {a.shape[0]} × {a.shape[1]}")
    signs, _ = checked_signs(a, sigma, None)
    problem = replace(prepare_problem(a, signs, signs), sign_only=True)
    if problem.pseudosymmetric or not a.grid.everyone.any(sigma is not None or any_deviation):
        return problem
    a, deviation = _averaged(a, signs, any_deviation)
    (a,), divisor = _scaled_into_range([a])
    return Problem(a, signs, signs, True, True, divisor, deviation)


def prepare_block_problem(a: DistMatrix, b: DistMatrix, sign_only: bool) -> Problem:
    """The problem for [[a, b], [−conj b, −conj a]], with a exactly Hermitian and b exactly symmetric."""
    (a, b), divisor = _scaled_into_range([a, b])
    signs = signature(a.shape[0], a.shape[0])
    return Problem(Paired(a, b), signs, signs, True, sign_only, divisor)
