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
from distpolar.iteration.bounds import with_safety_margins
from distpolar.iteration.hermitian_forms import Parts, form_of, invert_iterate
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem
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


def _norm(parts: Parts) -> float:
    return max(norm_estimate(k, hermitian_operator(k), None, k.shape[0]) for k in parts)


class Definite:
    """The scheme for a definite ΣA. It raises `NotDefiniteError` when a Cholesky factorization fails.

    The first factorization, which gives the lower bound, also serves as the test of definiteness.
    """

    def __init__(self, problem: Problem, options: Options, variant: Variant, state: State | None) -> None:
        self._problem, self._variant = problem, variant
        self._form = form_of(problem)
        self._workspace: Parts = []
        self._graphs: list[DefiniteInverse] = []
        # K̃ and log det K are computed for the lower bound, and reused in the first step.
        self._first_inverse: tuple[Parts, float] | None = None
        if state is not None:
            state.matrices = [with_block_size(part, self._form.block_size) for part in state.matrices]
        self.state = state or self._start(options)

    def _start(self, options: Options) -> State:
        k = self._form.split(self._problem.a)
        if not all((diagonal(part).real > 0).all() for part in k):
            raise NotDefiniteError("the diagonal of ΣA has entries of both signs, or zeros")
        highest = options.bounds[1] if options.bounds else _norm(k)
        size = highest if options.bounds else with_safety_margins(highest, highest)[1]
        for part in k:
            part.local *= 1 / size
        self._first_inverse = self._inverse(k)
        lowest = options.bounds[0] if options.bounds else size / _norm(self._first_inverse[0])
        if not options.bounds and lowest <= self._problem.rank_threshold * highest:
            raise NotDefiniteError("ΣA is singular to working precision")
        bounds = options.bounds or with_safety_margins(lowest, highest)
        state = State(self._variant.name, k, bounds[0] / size, bounds)
        if not self._variant.steps:
            state.matrices, state.converged = [set_diagonal(k[0].zeros_like(), 1)], True
        return state

    def _inverse(self, k: Parts) -> tuple[Parts, float]:
        if self._first_inverse is not None:
            known, self._first_inverse = self._first_inverse, None
            return known
        if not self._workspace:
            self._workspace = [workspace(part) for part in k]
            self._graphs = [DefiniteInverse(part) for part in self._workspace]
        copies = [copy_lower(spare, part) for spare, part in zip(self._workspace, k, strict=True)]
        return invert_iterate(self._form, copies, self._graphs)

    def _update(self, coefficient: float, addends: Parts, weight: float) -> None:
        for part, addend in zip(self.state.matrices, addends, strict=True):
            combine(part, coefficient, addend, weight, lower=True)

    def _rational(self, step: Rational, k_tilde: Parts) -> None:
        """A ΣDWH step, which has one term, or a Zolotarev step. Overwrites `k_tilde` if there is one term."""
        k = self.state.matrices
        if len(step.terms) == 1:
            ((weight, c),) = step.terms
            inner = [combine(y, 1, x, c, lower=True) for x, y in zip(k, k_tilde, strict=True)]
            self._update(step.linear, invert_iterate(self._form, inner, self._graphs)[0], weight)
        else:
            evaluate = partial(definite_terms, self._form, self.state.lower_bound)
            self._update(step.linear, sum_over_groups(k + k_tilde, step.terms, evaluate), 1)
        self.state.lower_bound = step.next_bound

    def advance(self) -> str:
        state, (kind,) = self.state, self._variant.steps
        k_tilde, log_determinant = self._inverse(state.matrices)
        if kind == "cholesky":
            self._rational(halley(state.lower_bound), k_tilde)
        elif kind == "zolotarev":
            self._rational(zolotarev_step(state, self._problem.eps), k_tilde)
        else:
            coefficient, weight = newton_weights(kind, state, log_determinant / len(self._problem.row_signs))
            self._update(coefficient, k_tilde, weight)
            state.lower_bound = newton_bound(state.lower_bound)
        return kind

    def estimate_defect(self) -> tuple[float, float]:
        parts = self.state.matrices
        operators = [hermitian_operator(part) for part in parts]

        def x(vectors: list[Array]) -> list[Array]:
            return self._form.sigma_times([k(v) for k, v in zip(operators, vectors, strict=True)])

        probes = [random_vectors(k.shape[0], PROBES, k.dtype, seed) for seed, k in enumerate(parts)]
        once = x(probes)
        identity = self._form.sigma_times(self._form.sigma_times(probes))
        squares = sum_of_squares(np.vstack(x(once)) - np.vstack(identity)), sum_of_squares(np.vstack(once))
        defect, norm = parts[0].grid.everyone.max(squares) / PROBES
        return math.sqrt(defect), math.sqrt(norm)

    def check_existence(self) -> bool:
        """A definite matrix always has a decomposition, and no eigenvalue that would need extra steps."""
        return False

    def result(self) -> Matrix:
        parts, self.state.matrices = self.state.matrices, []
        self._workspace, self._graphs, self._first_inverse = [], [], None
        return self._form.join([mirror_lower(part) for part in parts])
