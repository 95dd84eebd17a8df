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
from distpolar.matrix.arguments import require_tall
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import (
    binary_scale,
    combine,
    divide,
    largest_entry,
    largest_magnitude,
    scale,
)
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import adjoint
from distpolar.matrix.signature import as_signs, signature


def _scaled_into_range(parts: list[DistMatrix]) -> tuple[list[DistMatrix], float]:
    """The matrices and 1, or scaled copies and the divisor if squared entries could overflow or underflow."""
    divisor = binary_scale(max(map(largest_magnitude, parts)))
    limit = 2.0 ** (np.finfo(parts[0].dtype).maxexp // 8)
    if 1 / limit <= divisor <= limit:
        return parts, 1.0
    return [divide(part.copy(), divisor) for part in parts], divisor


def _signs(a: DistMatrix, sigma: ArrayLike | None, column_signature: ArrayLike | None) -> tuple[Array, Array]:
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


def _sign_input_error(a: DistMatrix, signs: Array, divisor: float) -> InputError:
    if a.shape[0] != a.shape[1]:
        return InputError(f"the sign function needs a square matrix, not one of {a.shape[0]} × {a.shape[1]}")
    size, row, column = largest_entry(combine(scale(adjoint(a), signs, signs), 1, a, -1))
    return InputError(
        f"the sign function needs a pseudosymmetric matrix, but A and ΣAᴴΣ differ by {size * divisor:.2g} at "
        f"row {row}, column {column} (counting from 0). Check the signature, or use polar"
    )


def prepare_problem(
    a: DistMatrix, sigma: ArrayLike | None, column_signature: ArrayLike | None, sign_only: bool
) -> Problem:
    """The problem for a finite matrix that is not empty."""
    rows, columns = _signs(require_tall(a), sigma, column_signature)
    (a,), divisor = _scaled_into_range([a])
    problem = Problem(a, rows, columns, False, sign_only, divisor)
    if np.array_equal(rows, columns) and _is_selfadjoint(problem):
        problem = replace(problem, pseudosymmetric=True)
    elif sign_only:
        raise _sign_input_error(a, rows, divisor)
    require_matching_inertia(problem, int((rows > 0).sum()), int((rows < 0).sum()), "the signature")
    return problem


def prepare_block_problem(a: DistMatrix, b: DistMatrix, sign_only: bool) -> Problem:
    """The problem for [[a, b], [−conj b, −conj a]], with a exactly Hermitian and b exactly symmetric."""
    (a, b), divisor = _scaled_into_range([a, b])
    signs = signature(a.shape[0], a.shape[0])
    return Problem(Paired(a, b), signs, signs, True, sign_only, divisor)
