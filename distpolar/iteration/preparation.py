"""Checking a caller's matrix and signatures, and building the `Problem` from them."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError, NoDecompositionError
from distpolar.iteration.bounds import require_matching_inertia
from distpolar.iteration.problem import Problem
from distpolar.iteration.verdicts import marked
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

# A matrix counts as self-adjoint if ‖A^⋆ − A‖_F is at most this multiple of √n ε ‖A‖_F.
_ROUNDING_ASYMMETRY = 8


def _scaled_into_range(blocks: list[DistMatrix]) -> tuple[list[DistMatrix], float]:
    """Divide copies of the blocks by a power of two, if their squared entries could overflow or underflow.

    Returns the blocks and that divisor. If none is needed, it is 1 and nothing is copied.
    """
    largest = max(largest_magnitude(block) for block in blocks)
    divisor = binary_scale(largest)
    # The eighth root of the largest floating-point number.
    limit = 2.0 ** (np.finfo(blocks[0].dtype).maxexp // 8)
    if 1 / limit <= divisor <= limit:
        return blocks, 1.0
    return [divide(block.copy(), divisor) for block in blocks], divisor


def require_square(m: int, n: int) -> None:
    """Raise `InputError` unless an m × n matrix has the shape for a sign function."""
    if m != n:
        raise InputError(f"the sign function needs a square matrix, not one of {m} × {n}")


def checked_signs(
    a: DistMatrix, sigma: ArrayLike | None, column_signature: ArrayLike | None
) -> tuple[Array, Array]:
    """The diagonals of Σₘ and Σₙ. Raises `InputError` unless they fit a and are the same on all ranks."""
    m, n = a.shape
    team = a.grid.everyone
    with team.agreement():
        row_signs = as_signs(sigma, m)
        if column_signature is None and m == n:
            column_signs = row_signs
        else:
            column_signs = as_signs(column_signature, n, "the column signature")
    signs = np.concatenate([row_signs, column_signs]).astype(np.int8)
    signs_of_first_rank = team.broadcast(signs.copy())
    if team.any(not np.array_equal(signs_of_first_rank, signs)):
        raise InputError("the ranks disagree on the signature")
    return row_signs, column_signs


def _is_selfadjoint(problem: Problem) -> bool:
    """Whether A = A^⋆ to rounding. Two products with random vectors test this without transposing A."""
    vectors = problem.probes(seed=5)
    image = matvec(problem.a, vectors)
    adjoint_image = problem.star(problem.a, vectors)
    asymmetry, norm = probe_norms(problem.template, adjoint_image - image, image)
    return asymmetry <= _ROUNDING_ASYMMETRY * math.sqrt(len(vectors)) * problem.eps * norm


def prepare_problem(a: DistMatrix, row_signs: Array, column_signs: Array) -> Problem:
    """Set up the polar decomposition of a finite, square or tall matrix that is not empty.

    The signs are those that `checked_signs` returns.
    """
    (a,), divisor = _scaled_into_range([a])
    problem = Problem(a, row_signs, column_signs, pseudosymmetric=False, sign_only=False, scale=divisor)
    if np.array_equal(row_signs, column_signs) and _is_selfadjoint(problem):
        problem = replace(problem, pseudosymmetric=True)
    positive = int((row_signs > 0).sum())
    negative = int((row_signs < 0).sum())
    try:
        require_matching_inertia(problem, positive, negative, "the signature")
    except NoDecompositionError as error:
        raise marked(error, may_be_due_to_rounding=False) from None
    return problem


def exactly_pseudosymmetric(a: DistMatrix, signs: Array, *, any_deviation: bool) -> float:
    """Overwrite a with (a + ΣaᴴΣ) / 2, and return its deviation from that, relative to the largest entry.

    Raises `InputError` if the deviation is more than is allowed.
    """
    # a is pseudosymmetric if K = Σa is Hermitian.
    k = scale(a, signs)
    gap = largest_asymmetry(k, conjugated=True)
    if not gap.size:
        scale(k, signs)
        return 0.0
    allowance = Allowance.of([k], any_deviation)
    fault = f"the matrix is not pseudosymmetric for this signature: {gap} it differs from ΣAᴴΣ"
    empty = allowance.empty_triangle(k)
    advice = f"Its {empty} triangle is all zero" if empty else "Check the signature, or give none"
    allowance.require(k, gap.size, fault, advice, empty=bool(empty))
    symmetrize(k)
    scale(k, signs)
    return gap.size / allowance.largest


def prepare_sign_problem(a: DistMatrix, sigma: ArrayLike | None, any_deviation: bool = False) -> Problem:
    """Set up the sign function of a finite matrix that is not empty.

    If `sigma` is given, a must be nearly pseudosymmetric for it. With `any_deviation`, it is made so.
    """
    require_square(*a.shape)
    signs, _ = checked_signs(a, sigma, None)
    problem = replace(prepare_problem(a, signs, signs), sign_only=True)
    if problem.pseudosymmetric:
        return problem
    symmetry_is_claimed = a.grid.everyone.any(sigma is not None or any_deviation)
    if not symmetry_is_claimed:
        return problem
    a = a.copy()
    deviation = exactly_pseudosymmetric(a, signs, any_deviation=any_deviation)
    return replace(prepare_pseudosymmetric_problem(a, signs), deviation=deviation)


def prepare_block_problem(a: DistMatrix, b: DistMatrix, sign_only: bool) -> Problem:
    """Set up the problem of [[a, b], [−conj b, −conj a]]. Both a = aᴴ and b = bᵀ must hold exactly."""
    (a, b), divisor = _scaled_into_range([a, b])
    signs = signature(a.shape[0], a.shape[0])
    return Problem(Paired(a, b), signs, signs, pseudosymmetric=True, sign_only=sign_only, scale=divisor)


def prepare_pseudosymmetric_problem(a: DistMatrix, signs: Array) -> Problem:
    """Set up the sign function of a matrix for which a = ΣaᴴΣ holds exactly."""
    (a,), divisor = _scaled_into_range([a])
    return Problem(a, signs, signs, pseudosymmetric=True, sign_only=True, scale=divisor)
