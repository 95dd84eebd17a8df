"""Iterations on a positive definite K = ΣX. They need no pivoting, and touch lower triangles only.

The steps are derived here from those for X (`steps.newton`, `steps` and `steps.zolotarev`) by substituting
X = ΣK. With K̃ = ΣK⁻¹Σ, that gives X^(−⋆) = X⁻¹ = ΣK̃ and X (I + cX²)⁻¹ = (X⁻¹ + cX)⁻¹ = (K̃ + cK)⁻¹ Σ, so

    Newton:     K ← (μK + K̃/μ) / 2,
    ΣDWH:       K ← (b/c) K + (a − b/c) Σ (K̃ + cK)⁻¹ Σ,
    Zolotarev:  K ← w₀ K + the sum of wⱼ Σ (K̃ + cⱼK)⁻¹ Σ over j = 1 … r.

Benner, Nakatsukasa and Penke give the steps for X in Section 7 (Newton) and Section 5.2 (ΣDWH), and suggest
Zolotarev's functions in Section 8. All coefficients are positive, so K stays positive definite and every
inverse comes from a Cholesky factorization. K is stored as a list of parts; see `hermitian_forms`.
"""

import math
from functools import partial

import numpy as np

from distpolar.errors import NotDefiniteError
from distpolar.iteration.bounds import upper_bound, with_safety_margins
from distpolar.iteration.hermitian_forms import Parts, form_of, invert_iterate
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
from distpolar.iteration.report import Weights
from distpolar.iteration.state import State
from distpolar.iteration.steps.definite import definite_terms
from distpolar.iteration.steps.newton import newton_weights
from distpolar.iteration.steps.zolotarev import sum_over_groups, zolotarev_step
from distpolar.iteration.variants import Variant
from distpolar.iteration.weights import Rational, halley, newton_bound
from distpolar.kernels.arrays import Array
from distpolar.linalg.definite_inverse import DefiniteInverse
from distpolar.linalg.probes import PROBES, hermitian_operator, norm_estimate, random_vectors
from distpolar.matrix.elementwise import combine, copy_lower, diagonal, set_diagonal, sum_of_squares
from distpolar.matrix.paired import Matrix
from distpolar.matrix.redistribute import with_block_size, workspace
from distpolar.matrix.symmetry import mirror_lower


def _two_norm(parts: Parts) -> float:
    """Estimate ‖K‖₂ from the lower triangles of the parts of K."""
    return max(norm_estimate(k, hermitian_operator(k), None, k.shape[0]) for k in parts)


class Definite:
    """The scheme for a definite ΣA. It raises `NotDefiniteError` when a Cholesky factorization fails.

    The first factorization, which gives the lower bound, also serves as the test of definiteness.
    """

    def __init__(self, problem: Problem, options: Options, variant: Variant, state: State | None) -> None:
        self._problem = problem
        self._variant = variant
        self._form = form_of(problem)
        # Every inverse is computed in the same workspace, so the task graphs are built only once.
        self._workspace: Parts = []
        self._graphs: list[DefiniteInverse] = []
        # K̃ and log det K are computed for the lower bound, and reused in the first step.
        self._first_inverse: tuple[Parts, float] | None = None
        if state is None:
            state = self._start(options)
        else:
            state.matrices = [with_block_size(part, self._form.block_size) for part in state.matrices]
        self.state = state

    def _start(self, options: Options) -> State:
        """The state with K = ΣA, divided by an upper bound of its norm. Tests that K is definite."""
        k = self._form.split(self._problem.a)
        if not all((diagonal(part).real > 0).all() for part in k):
            raise NotDefiniteError("the diagonal of ΣA has entries of both signs, or zeros")

        if options.bounds is not None:
            bounds = options.bounds
            self._scale_and_invert(k, bounds[1])
        else:
            highest = _two_norm(k)
            divisor = upper_bound(highest)
            k_tilde = self._scale_and_invert(k, divisor)
            lowest = divisor / _two_norm(k_tilde)
            if lowest <= self._problem.rank_threshold * highest:
                raise NotDefiniteError("ΣA is singular to working precision")
            bounds = with_safety_margins(lowest, highest)

        state = State(self._variant.name, k, lower_bound=bounds[0] / bounds[1], bounds=bounds)
        if not self._variant.steps:
            # The polar factor of a definite Hermitian matrix is ±I.
            state.matrices = [set_diagonal(k[0].zeros_like(), 1)]
            state.converged = True
        return state

    def _scale_and_invert(self, k: Parts, divisor: float) -> Parts:
        """Divide the first K by `divisor` in place, and return its K̃, which is kept for the first step."""
        for part in k:
            part.local *= 1 / divisor
        self._first_inverse = self._inverse(k)
        k_tilde, _ = self._first_inverse
        return k_tilde

    def _inverse(self, k: Parts) -> tuple[Parts, float]:
        """Return K̃, which lies in the workspace, and log det K."""
        if self._first_inverse is not None:
            first_inverse = self._first_inverse
            self._first_inverse = None
            return first_inverse
        if not self._workspace:
            self._workspace = [workspace(part) for part in k]
            self._graphs = [DefiniteInverse(part) for part in self._workspace]
        copies = [copy_lower(spare, part) for spare, part in zip(self._workspace, k, strict=True)]
        return invert_iterate(self._form, copies, self._graphs)

    def _update(self, coefficient: float, addends: Parts, weight: float) -> None:
        """K ← coefficient · K + weight · the matrix whose parts are the `addends`."""
        for part, addend in zip(self.state.matrices, addends, strict=True):
            combine(part, coefficient, addend, weight, lower=True)

    def _rational_step(self, function: Rational, k_tilde: Parts) -> Weights:
        """Take a ΣDWH step, which has one term and overwrites `k_tilde`, or a Zolotarev step."""
        k = self.state.matrices
        if len(function.terms) == 1:
            weight, c = function.terms[0]
            # K̃ ← K̃ + cK, whose inverse gives the term.
            for tilde_part, part in zip(k_tilde, k, strict=True):
                combine(tilde_part, 1, part, c, lower=True)
            term, _ = invert_iterate(self._form, k_tilde, self._graphs)
            self._update(function.linear, term, weight)
        else:
            evaluate = partial(definite_terms, self._form, self.state.lower_bound)
            weighted_sum = sum_over_groups(k + k_tilde, function.terms, evaluate)
            self._update(function.linear, weighted_sum, weight=1)
        self.state.lower_bound = function.next_bound
        return function.weights

    def _newton_step(self, kind: str, k_tilde: Parts, log_determinant: float) -> Weights:
        n = len(self._problem.row_signs)
        coefficient, weight = newton_weights(kind, self.state, log_determinant / n)
        self._update(coefficient, k_tilde, weight)
        self.state.lower_bound = newton_bound(self.state.lower_bound)
        return {"alpha": float(coefficient), "beta": float(weight)}

    def advance(self) -> tuple[str, Weights]:
        state = self.state
        (kind,) = self._variant.steps
        k_tilde, log_determinant = self._inverse(state.matrices)
        if kind == "cholesky":
            weights = self._rational_step(halley(state.lower_bound), k_tilde)
        elif kind == "zolotarev":
            weights = self._rational_step(zolotarev_step(state, self._problem.eps), k_tilde)
        else:
            weights = self._newton_step(kind, k_tilde, log_determinant)
        return kind, weights

    def estimate_defect(self) -> tuple[float, float]:
        parts = self.state.matrices
        operators = [hermitian_operator(part) for part in parts]

        def x_times(vectors: list[Array]) -> list[Array]:
            images = [k_times(vector) for k_times, vector in zip(operators, vectors, strict=True)]
            return self._form.sigma_times(images)

        probes = [random_vectors(k.shape[0], PROBES, k.dtype, seed) for seed, k in enumerate(parts)]
        once = x_times(probes)
        twice = x_times(once)
        # X^⋆X = X² is compared with Σ². Both are negated in a form that multiplies by iΣ.
        expected = self._form.sigma_times(self._form.sigma_times(probes))
        squares = (sum_of_squares(np.vstack(twice) - np.vstack(expected)), sum_of_squares(np.vstack(once)))
        defect_squared, norm_squared = parts[0].grid.everyone.max(squares) / PROBES
        return math.sqrt(defect_squared), math.sqrt(norm_squared)

    def check_existence(self, *, may_wait: bool) -> bool:
        """Test nothing: a definite matrix has a decomposition, and no eigenvalue that needs extra steps."""
        return False

    def result(self) -> Matrix:
        parts = self.state.matrices
        self.state.matrices = []
        self._workspace = []
        self._graphs = []
        self._first_inverse = None
        return self._form.join([mirror_lower(part) for part in parts])
