"""The stability of the reference state, that is, the definiteness of K = ΣH."""

import math
from functools import partial

import numpy as np

from distpolar.bse.definiteness import CONJUGATE_GRADIENTS, FACTORIZATION, by_conjugate_gradients
from distpolar.bse.problems import hamiltonian_of
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.excitonic.unpaired import StoredH, Unpaired
from distpolar.iteration.hermitian_forms import ComplexBlocks, RealBlocks
from distpolar.iteration.problem import Problem
from distpolar.kernels.arrays import Array
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import Operator, norm_estimate, solve_triangular
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import workspace_copy
from distpolar.wording import option

_SEED = 99
# In a system with a gap, the eigenvalues of K usually exceed this fraction of the lowest transition energy.
# With a soft mode, a fraction of that is tried next.
_USUAL_GAP = 0.1
_SOFT_GAP = 1e-3
# An estimate of ‖K‖₂ is surely within this factor of it.
_NORM_MARGIN = 4
# A negative eigenvalue below this fraction of ‖K‖₂ may be noise on a zero mode.
_POSSIBLE_NOISE = 1e-4


def _hermitian_parts(h: StoredH, shift: Array | float) -> list[DistMatrix]:
    """Return new Hermitian matrices that together have the eigenvalues of K + shift.

    They are A + B and A − B for real blocks, the real form of K for complex ones, A without coupling, and K
    itself for an unpaired H. Here and below, a shift is a number, or a vector that is added to the diagonal
    of A, or of an unpaired K.
    """
    if isinstance(h, Unpaired):
        parts = [h.hermitian()]
    elif not isinstance(h, Paired):
        parts = [h.copy()]
    elif h.first.dtype.kind == "c":
        parts = ComplexBlocks(h.first.block_size).split(h)
        # The real form has two adjacent rows for each row of A.
        shift = np.repeat(np.broadcast_to(shift, h.first.shape[0]), 2)
    else:
        parts = RealBlocks(h.first.block_size).split(h)
    return [add_to_diagonal(part, shift) for part in parts]


def _definite_by_factorization(h: StoredH, margin: Array | float) -> bool:
    parts = _hermitian_parts(h, -margin)
    try:
        while parts:
            cholesky(workspace_copy(parts.pop()))
    except NotDefiniteError:
        return False
    return True


def is_definite(problem: Problem, margin: Array | float = 0) -> bool:
    """Tell by a factorization whether K − `margin` is positive definite."""
    return _definite_by_factorization(hamiltonian_of(problem), margin)


def definite_by_iteration(pencil: Pencil, margin: float = 0) -> bool | None:
    """Tell from products whether all eigenvalues of K exceed `margin`. Returns None if they cannot."""
    shifted_diagonal = pencil.diagonal - margin
    if not pencil.is_stored:
        # An approximate diagonal proves nothing, and the preconditioner has to be positive.
        shifted_diagonal = np.maximum(shifted_diagonal, pencil.diagonal / 2)
    elif not pencil.whole_diagonal.min() > margin:
        return False

    def shifted_times(z: Array) -> Array:
        return pencil.times(z) - margin * z

    def precondition(z: Array) -> Array:
        return z / shifted_diagonal

    verdict = by_conjugate_gradients(pencil, shifted_times, precondition, _SEED)
    return None if verdict is None else verdict.definite


def proof_of_stability(pencil: Pencil, margin: float = 0) -> str | None:
    """Return the name of the test that shows all eigenvalues of K to exceed `margin`; None if they do not."""
    test = CONJUGATE_GRADIENTS
    definite = definite_by_iteration(pencil, margin)
    if definite is None:
        test = FACTORIZATION
        definite = _definite_by_factorization(pencil.stored_matrix(), margin)
    return test if definite else None


def usual_gap(pencil: Pencil) -> float:
    """Return what the eigenvalues of K exceed in most systems with a gap."""
    return _USUAL_GAP * float(pencil.whole_diagonal.min())


def proven_gap(pencil: Pencil, least: float) -> float | None:
    """Return a lower bound on the eigenvalues of K, or None unless they all exceed `least`."""
    usual = usual_gap(pencil)
    for gap in (usual, _SOFT_GAP * usual):
        if gap > least and definite_by_iteration(pencil, gap):
            return gap
    return least if proof_of_stability(pencil, least) else None


def require_stability(pencil: Pencil, margin: float = 0) -> None:
    """Raise `NotDefiniteError` unless K − `margin` is positive definite."""
    if not proof_of_stability(pencil, margin):
        raise NotDefiniteError("ΣH is not positive definite")


def counts_below(problem: Problem, level: Array | float) -> list[int]:
    """Count the eigenvalues below `level`: of A + B and of A − B for real blocks, and else of K."""
    return [factor_ldl(part).inertia.negative for part in _hermitian_parts(hamiltonian_of(problem), -level)]


def _cholesky_solve(factor: DistMatrix, vectors: Array) -> Array:
    """Return (LLᴴ)⁻¹ · vectors, for the factor L."""
    half_solved = solve_triangular(factor, vectors, lower=True)
    return solve_triangular(factor, half_solved, lower=True, adjoint=True)


def _solve_with_real_blocks(sum_factor: DistMatrix, difference_factor: DistMatrix, vectors: Array) -> Array:
    """Return K⁻¹ · vectors, from the Cholesky factors of A + B and A − B."""
    # K⁻¹ [x; y] = [u + v; u − v], where (A + B) u = (x + y) / 2 and (A − B) v = (x − y) / 2.
    x, y = np.split(vectors, 2)
    u = _cholesky_solve(sum_factor, (x + y) / 2)
    v = _cholesky_solve(difference_factor, (x - y) / 2)
    return np.vstack([u + v, u - v])


def _solve_with_complex_blocks(factor: DistMatrix, vectors: Array) -> Array:
    """Return K⁻¹ · vectors, from the Cholesky factor of the real form of K."""
    # [x; y] = [u; conj u] + i [w; conj w], and K keeps the form of each term.
    x, y = np.split(vectors, 2)
    halves = np.hstack([(x + y.conj()) / 2, (x - y.conj()) / 2j])
    # The real form acts on the interleaved real and imaginary parts of u and of w.
    interleaved = np.stack([halves.real, halves.imag], axis=1).reshape(2 * len(x), -1)
    solution = _cholesky_solve(factor, interleaved)
    u, w = np.hsplit(solution[::2] + 1j * solution[1::2], 2)
    return np.vstack([u + 1j * w, u.conj() + 1j * w.conj()])


def shifted_inverse(problem: Problem, shift: Array | float) -> Operator:
    """Return the map that multiplies replicated vectors by (K + shift)⁻¹.

    Raises `NotDefiniteError` unless K + shift is definite.
    """
    factors = [cholesky(part) for part in _hermitian_parts(hamiltonian_of(problem), shift)]
    if not isinstance(problem.a, Paired):
        return partial(_cholesky_solve, factors[0])
    if problem.template.dtype.kind == "c":
        return partial(_solve_with_complex_blocks, factors[0])
    return partial(_solve_with_real_blocks, factors[0], factors[1])


def _lowest_eigenvalue(problem: Problem, norm: float, tolerance: float) -> float:
    """Estimate the lowest eigenvalue λ of K, which must lie below −tolerance."""
    # Bisection finds a shift between −λ and −2λ.
    too_small = max(tolerance, problem.eps * norm)
    shift = _NORM_MARGIN * norm
    while shift > 2 * too_small:
        middle = math.sqrt(too_small * shift)
        if is_definite(problem, -middle):
            shift = middle
        else:
            too_small = middle

    # ‖(K + shift)⁻¹‖₂ = 1 / (λ + shift)
    inverse = shifted_inverse(problem, shift)
    inverse_norm = norm_estimate(problem.template, inverse, None, len(problem.row_signs), depth=8)
    return 1 / inverse_norm - shift


def instability_error(problem: Problem, norm: float, tolerances: Array) -> NotDefiniteError:
    """Describe the instability of a K that is not definite even with the `tolerances` added to it.

    `norm` is about ‖K‖₂.
    """
    counts = counts_below(problem, -tolerances)
    negative = sum(counts)
    if not negative:
        return NotDefiniteError(
            "the reference state is unstable or on the edge of it: no eigenvalue of ΣH is negative, but "
            f"ΣH is singular to the precision of {problem.template.dtype}, so an excitation energy is zero "
            "or cannot be told from zero"
        )

    lowest = _lowest_eigenvalue(problem, norm, float(tolerances.min()))
    advice = "Relax the reference state, and check the signs of A and B"
    if -lowest < _POSSIBLE_NOISE * norm:
        wide_enough = float(f"{-2 * lowest * problem.scale:.1g}")
        advice += f". If this is noise on a zero mode, pass {option('zero_tolerance', wide_enough)}"

    verb = "is" if negative == 1 else "are"
    directions = f"{negative} of the {len(problem.row_signs)} directions of ΣH {verb} negative"
    if len(counts) == 2:
        directions += f" ({counts[0]} of A + B and {counts[1]} of A − B)"
    return NotDefiniteError(
        f"the reference state is unstable: {directions}, and its lowest eigenvalue is "
        f"{lowest * problem.scale:.3g}, so some excitation energies are not real and positive. {advice}"
    )
