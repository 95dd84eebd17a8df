"""Iterations on any square or tall matrix."""

import math
from functools import partial

from distpolar.errors import NoDecompositionError
from distpolar.iteration import bounds as estimates
from distpolar.iteration.kinds import KINDS, Term
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem, Properties
from distpolar.iteration.state import State
from distpolar.iteration.steps.cholesky import cholesky_term, cholesky_terms
from distpolar.iteration.steps.newton import IterateFactors, newton_weights
from distpolar.iteration.steps.zolotarev import standard_terms, sum_over_groups, zolotarev_step
from distpolar.iteration.variants import Variant, choose_step, step_function, variants_of
from distpolar.iteration.verification.existence import require_existence
from distpolar.iteration.verification.residuals import probe_defect
from distpolar.iteration.weights import halley, newton_bound
from distpolar.kernels.noise import uniform
from distpolar.linalg.product import gram
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, frobenius_norm, set_diagonal
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import pseudosymmetrize


class General:
    """The iterate X is one dense matrix, and `variant` says which kinds of step advance it."""

    def __init__(self, problem: Problem, options: Options, variant: Variant, state: State | None) -> None:
        self._problem, self._options, self._variant = problem, options, variant
        self._terms: dict[str, Term] = {}
        # X is factored for the lower bound, and a first Newton step reuses those factors.
        self._factored: IterateFactors | None = None
        # The same for XᴴX and a first Cholesky step.
        self._square: DistMatrix | None = None
        if state is not None:
            state.matrices = [with_block_size(state.matrices[0], problem.template.block_size)]
        self.state = state or self._start(variant.name)
        if self.state.singular:
            properties = problem.assumed_properties & ~Properties.FULL_RANK
            self._variant = variants_of(options.method, properties)[variant.name]

    @property
    def _x(self) -> DistMatrix:
        return self.state.matrices[0]

    def _smallest_modulus(self, x: DistMatrix) -> float:
        problem = self._problem
        if problem.standard and (self._variant.steps[0] == "qr" or not problem.square):
            self._square = gram(x)
            if smallest := estimates.smallest_singular_value_from_gram(self._square):
                return smallest
            self._square = None
        if not problem.square:
            return estimates.smallest_modulus_of_tall(problem, x)
        self._factored = IterateFactors(problem, x, self._options.pivoting)
        return estimates.smallest_singular_value(x, self._factored)

    def _start(self, variant: str) -> State:
        problem, given = self._problem, self._options.bounds
        x = dense(problem.a)
        x = x.copy() if x is problem.a else x
        highest = given[1] if given else estimates.two_norm(problem, x)
        size = highest if given else estimates.with_safety_margins(highest, highest)[1]
        x.local *= 1 / (size or 1)
        if given:
            return State(variant, [x], max(given[0] / size, problem.eps**2), given)
        lowest = size * self._smallest_modulus(x) if highest else 0.0
        bounds = estimates.with_safety_margins(lowest, highest)
        if lowest > problem.rank_threshold * highest:
            return State(variant, [x], bounds[0] / size, bounds)
        if problem.sign_only or not problem.standard:
            wanted = "sign function" if problem.sign_only else "unique decomposition for this signature"
            raise NoDecompositionError(
                f"the matrix is singular to working precision, so it has no {wanted} "
                f"(σ_min / σ_max is about {lowest / (highest or 1):.1g})"
            )
        if not highest:
            return State(variant, [set_diagonal(x, 1)], 1.0, bounds, singular=True, converged=True)
        return State(variant, [x], 1.0, bounds, singular=True)

    def _perturb_to_full_rank(self) -> None:
        """Add a random perturbation of the size of rounding errors to a singular X, and reset ℓ.

        The iteration takes the perturbed zero singular values to 1. That completes W on the null space of A,
        where A does not determine it.
        """
        x, eps = self._x, self._problem.eps
        size = eps * frobenius_norm(x) / math.sqrt(x.shape[0] * x.shape[1])
        for strip, i, j in x.strips():
            strip += size * (2 * uniform(len(self.state.steps), i, j) - 1)
        self.state.lower_bound, self.state.extra_steps = size / (100 * math.sqrt(x.shape[1])), 0

    def _newton(self, kind: str) -> None:
        problem, state = self._problem, self.state
        # With partial pivoting alone, the inverse of an ill-conditioned X can be too inaccurate for the step.
        mixed = not problem.pseudosymmetric and state.lower_bound < problem.eps**0.25
        factored, self._factored = None if mixed else self._factored, None
        factored = factored or IterateFactors(problem, self._x, self._options.pivoting, mixed)
        inverse, log_determinant = factored.inverse_adjoint()
        coefficient, weight = newton_weights(kind, state, log_determinant / self._x.shape[0])
        combine(self._x, coefficient, inverse, weight)
        state.lower_bound = newton_bound(state.lower_bound)

    def _rational(self, kind: str) -> None:
        self._factored, problem, state = None, self._problem, self.state
        square, self._square = self._square if kind == "cholesky" else None, None
        if kind == "cholesky":
            step = step_function(self._variant, kind, state.lower_bound, problem.eps, self._x.shape[1])
            if len(step.terms) == 1:
                weight, term = step.terms[0][0], cholesky_term(self._x, step.terms[0][1], square)
            else:
                weight, term = 1.0, cholesky_terms(self._x, step.terms, square)
        elif kind == "zolotarev":
            step, weight = zolotarev_step(state, problem.eps), 1.0
            (term,) = sum_over_groups([self._x], step.terms, standard_terms)
        else:
            step = halley(state.lower_bound)
            ((weight, c),) = step.terms
            if kind not in self._terms:
                make_term = KINDS[kind].make_term
                assert make_term is not None
                self._terms[kind] = make_term(self._options)
            term = self._terms[kind](self._x, problem.row_signs, problem.column_signs, c)
        combine(self._x, step.linear, term, weight)
        state.lower_bound = step.next_bound

    def advance(self) -> str:
        problem, state = self._problem, self.state
        # A singular X is perturbed before the first step. It is perturbed again if the defect ‖X^⋆X − I‖ is
        # still large after ℓ has reached 1, since only then does that indicate a remaining null space.
        if state.singular and (
            not state.steps or (state.extra_steps and (state.steps[-1].defect or 0) > 0.1)
        ):
            self._factored = None
            self._perturb_to_full_rank()
        norm = partial(estimates.two_norm, problem, self._x, depth=2)
        kind = choose_step(self._variant, state.lower_bound, problem.eps, self._x.shape[1], norm)
        if KINDS[kind].is_newton:
            self._newton(kind)
        else:
            self._rational(kind)
            if problem.pseudosymmetric and not state.singular:
                pseudosymmetrize(self._x, problem.row_signs)
        return kind

    def estimate_defect(self) -> tuple[float, float]:
        return probe_defect(self._problem, self._x)

    def check_existence(self) -> bool:
        return not self._problem.standard and require_existence(self._problem, self._x, self.state.bounds[1])

    def result(self) -> DistMatrix:
        return self.state.matrices.pop()
