"""Iterations on any square or tall matrix."""

import math
from functools import partial

from distpolar.errors import BreakdownError, NoDecompositionError
from distpolar.iteration import bounds as estimates
from distpolar.iteration.kinds import KINDS, Term
from distpolar.iteration.options import Options
from distpolar.iteration.problem import Problem, Properties
from distpolar.iteration.report import Weights
from distpolar.iteration.state import State
from distpolar.iteration.steps.cholesky import cholesky_term, cholesky_terms
from distpolar.iteration.steps.newton import Inverse, LuInverse, SweptInverse, newton_weights
from distpolar.iteration.steps.zolotarev import standard_terms, sum_over_groups, zolotarev_step
from distpolar.iteration.variants import Variant, choose_step, step_function, variants_of
from distpolar.iteration.verification.existence import ExistenceTest
from distpolar.iteration.verification.residuals import probe_defect
from distpolar.iteration.weights import Rational, halley, newton_bound
from distpolar.kernels.noise import uniform
from distpolar.linalg.product import gram
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, frobenius_norm, set_diagonal
from distpolar.matrix.paired import dense
from distpolar.matrix.redistribute import with_block_size
from distpolar.matrix.symmetry import pseudosymmetrize

# A singular iterate still has a null space if its defect is above this after ℓ has reached 1.
_NULL_SPACE_DEFECT = 0.1
# σ_min of a random matrix with entries of the size δ is about δ/√n, and rarely this many times smaller.
_PERTURBATION_MARGIN = 100


class General:
    """The scheme whose iterate X is one dense matrix. `variant` says which kinds of step advance it."""

    def __init__(self, problem: Problem, options: Options, variant: Variant, state: State | None) -> None:
        self._problem = problem
        self._options = options
        self._variant = variant
        self._terms: dict[str, Term] = {}
        # Newton's steps on a pseudosymmetric X share this workspace.
        self._swept: SweptInverse | None = None
        # X is inverted or factored for the lower bound, and a first Newton step reuses that.
        self._first_inverse: Inverse | None = None
        # The same for XᴴX and a first Cholesky step.
        self._first_gram: DistMatrix | None = None
        if state is None:
            state = self._start()
        else:
            state.matrices = [with_block_size(state.matrices[0], problem.template.block_size)]
        self.state = state
        self._test_existence = ExistenceTest(problem, norm=state.bounds[1])
        if state.singular:
            properties = problem.assumed_properties & ~Properties.FULL_RANK
            self._variant = variants_of(options.method, properties)[variant.name]

    @property
    def _x(self) -> DistMatrix:
        return self.state.matrices[0]

    def _inverse(self, x: DistMatrix, *, mixed: bool = False) -> Inverse:
        """Invert or factor the iterate x. `mixed` is passed on to an LU factorization."""
        if not self._problem.pseudosymmetric:
            return LuInverse(self._problem, x, self._options.pivoting, mixed=mixed)
        if self._swept is None:
            self._swept = SweptInverse(self._problem, x)
        else:
            self._swept.invert(x)
        return self._swept

    def _release_inverses(self) -> None:
        self._swept = None
        self._first_inverse = None

    def _smallest_modulus(self, x: DistMatrix) -> float:
        """Estimate a lower bound on the moduli of the eigenvalues of S, for the first iterate x."""
        problem = self._problem
        if problem.standard and (self._variant.steps[0] == "qr" or not problem.square):
            self._first_gram = gram(x)
            smallest = estimates.smallest_singular_value_from_gram(self._first_gram)
            if smallest is not None:
                return smallest
            self._first_gram = None
        if not problem.square:
            return estimates.smallest_modulus_of_tall(problem, x)
        self._first_inverse = self._inverse(x)
        return estimates.smallest_singular_value(x, self._first_inverse)

    def _start(self) -> State:
        """The state with X = A, divided by an upper bound of its norm."""
        problem = self._problem
        name = self._variant.name
        x = dense(problem.a)
        if x is problem.a:
            x = x.copy()

        if self._options.bounds is not None:
            lowest, highest = self._options.bounds
            x.local *= 1 / highest
            return State(name, [x], max(lowest / highest, problem.eps**2), self._options.bounds)

        highest = estimates.two_norm(problem, x)
        divisor = estimates.upper_bound(highest) or 1
        x.local *= 1 / divisor
        if highest == 0:
            # Any W with orthonormal columns is a polar factor of the zero matrix.
            self._require_singular_is_allowed(ratio=0.0)
            w = set_diagonal(x, 1)
            return State(name, [w], lower_bound=1.0, bounds=(0.0, 0.0), singular=True, converged=True)

        lowest = divisor * self._smallest_modulus(x)
        bounds = estimates.with_safety_margins(lowest, highest)
        if lowest > problem.rank_threshold * highest:
            state = State(name, [x], lower_bound=bounds[0] / divisor, bounds=bounds)
            if self._swept is not None:
                state.negative_eigenvalues = self._swept.inertia.negative
            return state
        self._require_singular_is_allowed(ratio=lowest / highest)
        # The perturbation before the first step sets ℓ.
        return State(name, [x], lower_bound=1.0, bounds=bounds, singular=True)

    def _require_singular_is_allowed(self, ratio: float) -> None:
        """Raise unless the standard polar decomposition is wanted. `ratio` is σ_min / σ_max."""
        problem = self._problem
        if problem.sign_only or not problem.standard:
            wanted = "sign function" if problem.sign_only else "unique decomposition for this signature"
            raise NoDecompositionError(
                f"the matrix is singular to working precision, so it has no {wanted} "
                f"(σ_min / σ_max is about {ratio:.1g})"
            )

    def _needs_perturbation(self) -> bool:
        """Whether X has to be perturbed, as a singular X is before the first step.

        It is perturbed again if the defect ‖X^⋆X − I‖ is still large after ℓ has reached 1, since only then
        does that indicate a remaining null space.
        """
        state = self.state
        if not state.singular:
            return False
        if not state.steps:
            return True
        defect = state.steps[-1].defect
        return state.extra_steps > 0 and defect is not None and defect > _NULL_SPACE_DEFECT

    def _perturb_to_full_rank(self) -> None:
        """Add a random perturbation of the size of rounding errors to a singular X, and reset ℓ.

        The iteration takes the perturbed zero singular values to 1. That completes W on the null space of A,
        where A does not determine it.
        """
        self._first_inverse = None
        x = self._x
        m, n = x.shape
        size = self._problem.eps * frobenius_norm(x) / math.sqrt(m * n)
        seed = len(self.state.steps)
        for strip, i, j in x.strips():
            strip += size * (2 * uniform(seed, i, j) - 1)
        self.state.lower_bound = size / (_PERTURBATION_MARGIN * math.sqrt(n))
        self.state.extra_steps = 0

    def _newton_step(self, kind: str) -> Weights:
        problem = self._problem
        state = self.state
        # With partial pivoting alone, the inverse of an ill-conditioned X can be too inaccurate for the step.
        mixed = not problem.pseudosymmetric and state.lower_bound < problem.eps**0.25
        inverse = None if mixed else self._first_inverse
        self._first_inverse = None
        if inverse is None:
            inverse = self._inverse(self._x, mixed=mixed)
        if inverse.singular:
            raise BreakdownError("a Newton iterate is singular")
        coefficient, weight = newton_weights(kind, state, inverse.log_abs_determinant / self._x.shape[0])
        inverse.update(self._x, coefficient, weight)
        state.lower_bound = newton_bound(state.lower_bound)
        return {"alpha": float(coefficient), "beta": float(weight)}

    def _update(self, function: Rational, term: DistMatrix, weight: float) -> None:
        """X ← linear · X + weight · term, which applies the `function` to X."""
        combine(self._x, function.linear, term, weight)
        self.state.lower_bound = function.next_bound

    def _cholesky_step(self) -> Rational:
        x = self._x
        gram_matrix = self._first_gram
        self._first_gram = None
        function = step_function(
            self._variant, "cholesky", self.state.lower_bound, self._problem.eps, x.shape[1]
        )
        if len(function.terms) == 1:
            weight, c = function.terms[0]
            self._update(function, cholesky_term(x, c, gram_matrix), weight)
        else:
            self._update(function, cholesky_terms(x, function.terms, gram_matrix), weight=1.0)
        return function

    def _zolotarev_step(self) -> Rational:
        function = zolotarev_step(self.state, self._problem.eps)
        (weighted_sum,) = sum_over_groups([self._x], function.terms, standard_terms)
        self._update(function, weighted_sum, weight=1.0)
        return function

    def _halley_step(self, kind: str) -> Rational:
        """Take a ΣDWH step, with the term that the table has for this kind."""
        if kind not in self._terms:
            make_term = KINDS[kind].make_term
            assert make_term is not None
            self._terms[kind] = make_term(self._options)
        function = halley(self.state.lower_bound)
        weight, c = function.terms[0]
        term = self._terms[kind](self._x, self._problem.row_signs, self._problem.column_signs, c)
        self._update(function, term, weight)
        return function

    def advance(self) -> tuple[str, Weights]:
        problem = self._problem
        state = self.state
        if self._needs_perturbation():
            self._perturb_to_full_rank()
        estimate_norm = partial(estimates.two_norm, problem, self._x, depth=2)
        kind = choose_step(self._variant, state.lower_bound, problem.eps, self._x.shape[1], estimate_norm)
        if KINDS[kind].is_newton:
            return kind, self._newton_step(kind)

        # Release the matrices that were kept from the estimate of ℓ, unless this step uses them.
        self._release_inverses()
        if kind != "cholesky":
            self._first_gram = None
        if kind == "cholesky":
            function = self._cholesky_step()
        elif kind == "zolotarev":
            function = self._zolotarev_step()
        else:
            function = self._halley_step(kind)
        if problem.pseudosymmetric and not state.singular:
            pseudosymmetrize(self._x, problem.row_signs)
        return kind, function.weights

    def estimate_defect(self) -> tuple[float, float]:
        return probe_defect(self._problem, self._x)

    def check_existence(self, *, may_wait: bool) -> bool:
        if self._problem.standard:
            # The standard decomposition always exists, and has no eigenvalue that needs extra steps.
            return False
        return self._test_existence(self._x, may_wait=may_wait)

    def result(self) -> DistMatrix:
        self._release_inverses()
        return self.state.matrices.pop()
