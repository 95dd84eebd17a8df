"""The scaled Newton step for a square X.

    X ← (μX + X^(−⋆)/μ) / 2,  where X^(−⋆) = Σₘ X⁻ᴴ Σₙ, or X⁻¹ for the sign function of any matrix.

Section 7 of Benner, Nakatsukasa and Penke states it for Σₘ = Σₙ, and compares two choices of μ: the
determinantal scaling μ = |det X|^(−1/n) of Byers, and the suboptimal scaling of Byers and Xu. For the
interval [ℓ, 1] the latter is μ = 1/√ℓ. Here that step is also divided by (1 + ℓ) / (2√ℓ), its largest value
on the interval, so that the upper bound stays 1:

    X ← (X + ℓ X^(−⋆)) / (1 + ℓ).

R. Byers, 1987, doi:10.1016/0024-3795(87)90222-9. R. Byers and H. Xu, SIAM J. Matrix Anal. Appl. 30, 2008.
"""

import math

from distpolar.errors import BreakdownError
from distpolar.iteration.problem import Problem
from distpolar.iteration.state import State
from distpolar.kernels.arrays import Array
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.qr.mixing import mix_columns
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import adjoint, workspace_copy

# Determinantal scaling is switched off after this many extra steps. A few unconverged eigenvalues would keep
# μ away from 1, and so move the converged ones away from 1 again in every step.
_SCALED_EXTRA_STEPS = 10


def newton_weights(kind: str, state: State, mean_log_modulus: float) -> tuple[float, float]:
    """The coefficients of X and of X^(−⋆). `mean_log_modulus` is log |det X| / n."""
    if kind == "newton-suboptimal":
        return 1 / (1 + state.lower_bound), state.lower_bound / (1 + state.lower_bound)
    mu = 1 if state.extra_steps > _SCALED_EXTRA_STEPS else math.exp(-mean_log_modulus)
    return mu / 2, 1 / (2 * mu)


class IterateFactors:
    """A factorization of a square X: LDLᴴ of ΣX if X is pseudosymmetric, else LU of Xᴴ at twice the cost."""

    def __init__(self, problem: Problem, x: DistMatrix, pivoting: str, *, mixed: bool = False) -> None:
        """Factor x, which is kept.

        With `mixed`, the LU is of XᴴΩ for a random orthogonal Ω, which stands in for complete pivoting.
        """
        self._problem = problem
        self._mixed = mixed
        if problem.pseudosymmetric:
            self._ldl = factor_ldl(scale(workspace_copy(x), problem.row_signs))
            self.singular = self._ldl.inertia.zero > 0
        else:
            x_adjoint = adjoint(x)
            if mixed:
                x_adjoint = mix_columns(x_adjoint)
            self._lu = factor_lu(x_adjoint, pivoting)
            self.singular = self._lu.singular

    def solve(self, vectors: Array) -> Array:
        """Apply an operator whose singular values are those of X⁻¹."""
        if self._problem.pseudosymmetric:
            return self._ldl.solve_vectors(vectors)
        return self._lu.solve_vectors(vectors)

    def solve_adjoint(self, vectors: Array) -> Array:
        """Apply the adjoint of the operator of `solve`."""
        if self._problem.pseudosymmetric:
            return self.solve(vectors)
        return self._lu.solve_vectors(vectors, adjoint=True)

    def inverse_adjoint(self) -> tuple[DistMatrix, float]:
        """Return X^(−⋆) = Σₘ X⁻ᴴ Σₙ and log |det X|. Overwrites the factors."""
        if self.singular:
            raise BreakdownError("a Newton iterate is singular")
        problem = self._problem
        if problem.pseudosymmetric:
            # X^(−⋆) = X⁻¹ = (ΣX)⁻¹ Σ
            inverse = scale(self._ldl.inverse(), columns=problem.column_signs)
            return inverse, self._ldl.log_abs_determinant
        log_determinant = self._lu.log_abs_determinant
        inverse = self._lu.inverse()
        if self._mixed:
            # X⁻ᴴ = Ω (XᴴΩ)⁻¹
            inverse = adjoint(mix_columns(adjoint(inverse), inverse=True))
        if problem.unstructured:
            return adjoint(inverse), log_determinant
        return scale(inverse, problem.row_signs, problem.column_signs), log_determinant
