"""The stability of the reference state, that is, the definiteness of K = ΣH."""

import math

import numpy as np

from distpolar.errors import NotDefiniteError
from distpolar.iteration.hermitian_forms import form_of
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION, by_conjugate_gradients
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.pencil import Pencil
from distpolar.linalg.probes import Operator, norm_estimate, solve_triangular
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.redistribute import workspace_copy
from distpolar.wording import option


def is_definite(problem: Problem, margin: float = 0) -> bool:
    """Whether all eigenvalues of K exceed `margin`, by a factorization."""
    parts = form_of(problem).split(problem.a)
    try:
        while parts:
            cholesky(add_to_diagonal(workspace_copy(parts.pop()), -margin))
    except NotDefiniteError:
        return False
    return True


def definite_by_iteration(problem: Problem, margin: float = 0) -> bool | None:
    """`is_definite` in O(n²) flops, by conjugate gradients; or None if they give no verdict."""
    pencil = Pencil(problem.a)
    if not pencil.whole_diagonal.min() > margin:
        return False
    gaps = pencil.diagonal - margin
    verdict = by_conjugate_gradients(
        pencil, lambda z: pencil.times(z) - margin * z, lambda z: z / gaps, seed=99
    )
    return verdict.definite if verdict else None


def proof_of_stability(problem: Problem, margin: float = 0) -> str | None:
    """The test that shows that all eigenvalues of K exceed `margin`, or None if they do not."""
    if (definite := definite_by_iteration(problem, margin)) is not None:
        return CONJUGATE_GRADIENTS if definite else None
    return FACTORIZATION if is_definite(problem, margin) else None


def counts_below(problem: Problem, level: float) -> list[int]:
    """The number of eigenvalues below `level`: of A + B and of A − B for real blocks, and else of K."""
    parts = form_of(problem).split(problem.a)
    return [factor_ldl(add_to_diagonal(part, -level)).inertia.negative for part in parts]


def shifted_inverse(problem: Problem, shift: float) -> Operator:
    """Multiplies replicated vectors by (K + shift)⁻¹. Raises `NotDefiniteError` unless that is definite."""
    factors = [cholesky(add_to_diagonal(part, shift)) for part in form_of(problem).split(problem.a)]

    def solve(factor: DistMatrix, vectors: Array) -> Array:
        return solve_triangular(
            factor, solve_triangular(factor, vectors, lower=True), lower=True, adjoint=True
        )

    def multiply(vectors: Array) -> Array:
        x, y = np.split(vectors, 2)
        if len(factors) == 2:
            total, difference = solve(factors[0], (x + y) / 2), solve(factors[1], (x - y) / 2)
            return np.vstack([total + difference, total - difference])
        # [x; y] = [u; conj u] + i [w; conj w], and the real form acts on the interleaved parts of u and of w.
        halves = np.hstack([(x + y.conj()) / 2, (x - y.conj()) / 2j])
        parts = solve(factors[0], np.stack([halves.real, halves.imag], axis=1).reshape(2 * len(x), -1))
        u, w = np.hsplit(parts[::2] + 1j * parts[1::2], 2)
        return np.vstack([u + 1j * w, u.conj() + 1j * w.conj()])

    return multiply


def _lowest_eigenvalue(problem: Problem, norm: float, tolerance: float) -> float:
    """For a K with an eigenvalue below −tolerance. Bisection finds a shift at which the inverse shows it."""
    low, high = max(tolerance, problem.eps * norm), 4 * norm
    while high > 2 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_definite(problem, -middle) else (middle, high)
    inverse = shifted_inverse(problem, high)
    return 1 / norm_estimate(problem.template, inverse, None, len(problem.row_signs), depth=8) - high


def instability_error(problem: Problem, norm: float, tolerance: float) -> NotDefiniteError:
    """For a K that is not definite even if `tolerance` is added to it. `norm` is about ‖K‖₂."""
    counts = counts_below(problem, -tolerance)
    negative, order = sum(counts), len(problem.row_signs)
    if not negative:
        return NotDefiniteError(
            "the reference state is unstable or on the edge of it: no eigenvalue of ΣH is negative, but "
            f"ΣH is singular to the precision of {problem.template.dtype}, so an excitation energy is zero "
            "or cannot be told from zero"
        )
    where = " ({} of A + B and {} of A − B)".format(*counts) if len(counts) == 2 else ""
    lowest = _lowest_eigenvalue(problem, norm, tolerance)
    advice = "Relax the reference state, and check the signs of A and B"
    if -lowest < 1e-4 * norm:
        suggested = option("zero_tolerance", float(f"{-2 * lowest * problem.scale:.1g}"))
        advice += f". If this is noise on a zero mode, pass {suggested}"
    return NotDefiniteError(
        f"the reference state is unstable: {negative} of the {order} directions of ΣH "
        f"{'is' if negative == 1 else 'are'} negative{where}, and its lowest eigenvalue is "
        f"{lowest * problem.scale:.3g}, so some excitation energies are not real and positive. {advice}"
    )
