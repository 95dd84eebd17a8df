"""Scaled Newton steps, X ← (μX + X^(−⋆)/μ) / 2."""

import math

from distpolar.errors import BreakdownError
from distpolar.iteration.problem import Problem
from distpolar.iteration.state import State
from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import adjoint

_SCALED_EXTRA_STEPS = 10


def newton_weights(kind: str, state: State, mean_log_modulus: float) -> tuple[float, float]:
    """The factors of X and of X^(−⋆). `mean_log_modulus` is log |det X| / n."""
    if kind == "newton-suboptimal":
        return 1 / (1 + state.lower_bound), state.lower_bound / (1 + state.lower_bound)
    # A few stragglers would keep disturbing all other eigenvalues through the determinant.
    mu = 1 if state.extra_steps > _SCALED_EXTRA_STEPS else math.exp(-mean_log_modulus)
    return mu / 2, 1 / (2 * mu)


class IterateFactors:
    """A square X, factored: ΣX by LDLᴴ if it is pseudosymmetric, at half the cost of the LU of Xᴴ."""

    def __init__(self, problem: Problem, x: DistMatrix, pivoting: str) -> None:
        self._problem = problem
        if problem.pseudosymmetric:
            self._ldl = factor_ldl(scale(x.copy(), problem.row_signs))
            self.singular = self._ldl.inertia.zero > 0
        else:
            self._lu = factor_lu(adjoint(x), pivoting)
            self.singular = self._lu.singular

    def solve(self, vectors: Array) -> Array:
        """Apply an operator whose singular values are those of X⁻¹."""
        return (self._ldl if self._problem.pseudosymmetric else self._lu).solve_vectors(vectors)

    def solve_adjoint(self, vectors: Array) -> Array:
        if self._problem.pseudosymmetric:
            return self.solve(vectors)
        return self._lu.solve_vectors(vectors, adjoint=True)

    def inverse_star(self) -> tuple[DistMatrix, float]:
        """X^(−⋆) = Σₘ X⁻ᴴ Σₙ and log |det X|. Uses up the factors."""
        if self.singular:
            raise BreakdownError("a Newton iterate is singular")
        problem = self._problem
        if problem.pseudosymmetric:
            return scale(self._ldl.inverse(), columns=problem.column_signs), self._ldl.log_abs_determinant
        log_determinant = self._lu.log_abs_determinant
        return scale(self._lu.inverse(), problem.row_signs, problem.column_signs), log_determinant
