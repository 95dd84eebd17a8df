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
from functools import partial
from typing import Protocol

import numpy as np

from distpolar.iteration.problem import Problem
from distpolar.iteration.state import State
from distpolar.linalg.indefinite_inverse import IndefiniteInverse
from distpolar.linalg.ldl.factorization import Inertia
from distpolar.linalg.lu.factorization import factor_lu
from distpolar.linalg.probes import Operator, hermitian_operator
from distpolar.linalg.qr.mixing import mix_columns
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine, scale
from distpolar.matrix.redistribute import adjoint, workspace
from distpolar.matrix.symmetry import mirror_lower

# Determinantal scaling is switched off after this many extra steps. A few unconverged eigenvalues would keep
# μ away from 1, and so move the converged ones away from 1 again in every step.
_SCALED_EXTRA_STEPS = 10


def newton_weights(kind: str, state: State, mean_log_modulus: float) -> tuple[float, float]:
    """The coefficients of X and of X^(−⋆). `mean_log_modulus` is log |det X| / n."""
    if kind == "newton-suboptimal":
        return 1 / (1 + state.lower_bound), state.lower_bound / (1 + state.lower_bound)
    mu = 1 if state.extra_steps > _SCALED_EXTRA_STEPS else math.exp(-mean_log_modulus)
    return mu / 2, 1 / (2 * mu)


class Inverse(Protocol):
    """A square X, inverted or factored: what the lower bound and a Newton step need of it."""

    singular: bool

    @property
    def log_abs_determinant(self) -> float:
        """log |det X|."""

    def operators(self) -> tuple[Operator, Operator]:
        """An operator whose singular values are those of X⁻¹, and its adjoint."""

    def update(self, x: DistMatrix, coefficient: float, weight: float) -> None:
        """x ← coefficient · x + weight · X^(−⋆). Nothing else may be asked for afterwards."""


class SweptInverse:
    """The inverse of the Hermitian ΣX, for a pseudosymmetric X. One workspace and graph serve all steps."""

    def __init__(self, problem: Problem, x: DistMatrix) -> None:
        self._signs = problem.row_signs
        self._inverse = workspace(x)
        self._sweep = IndefiniteInverse(self._inverse)
        self.invert(x)

    def invert(self, x: DistMatrix) -> None:
        """Invert another X. Only its lower triangle is read."""
        self._pivots = self._sweep(x, self._signs)
        self.inertia = Inertia.of(self._pivots)
        self.singular = self.inertia.zero > 0

    @property
    def log_abs_determinant(self) -> float:
        return float(np.log(np.abs(self._pivots)).sum())

    def operators(self) -> tuple[Operator, Operator]:
        multiply = hermitian_operator(self._inverse)
        return multiply, multiply

    def update(self, x: DistMatrix, coefficient: float, weight: float) -> None:
        # X^(−⋆) = X⁻¹ = (ΣX)⁻¹ Σ
        inverse = mirror_lower(self._inverse)
        column_weights = (weight * self._signs[x.column_indices]).astype(x.dtype)
        for span in x.strip_spans():
            strip = x.local[:, span]
            strip *= coefficient
            strip += inverse.local[:, span] * column_weights[span]


class LuInverse:
    """The LU factors of Xᴴ, for any square X. Their inverse costs twice as much as a sweep."""

    def __init__(self, problem: Problem, x: DistMatrix, pivoting: str, *, mixed: bool = False) -> None:
        """Factor x, which is kept.

        With `mixed`, the LU is of XᴴΩ for a random orthogonal Ω, which stands in for complete pivoting.
        """
        self._problem = problem
        self._mixed = mixed
        x_adjoint = adjoint(x)
        if mixed:
            x_adjoint = mix_columns(x_adjoint)
        self._lu = factor_lu(x_adjoint, pivoting)
        self.singular = self._lu.singular

    @property
    def log_abs_determinant(self) -> float:
        return self._lu.log_abs_determinant

    def operators(self) -> tuple[Operator, Operator]:
        return self._lu.solve_vectors, partial(self._lu.solve_vectors, adjoint=True)

    def update(self, x: DistMatrix, coefficient: float, weight: float) -> None:
        problem = self._problem
        inverse = self._lu.inverse()
        if self._mixed:
            # X⁻ᴴ = Ω (XᴴΩ)⁻¹
            inverse = adjoint(mix_columns(adjoint(inverse), inverse=True))
        if problem.unstructured:
            inverse = adjoint(inverse)
        else:
            scale(inverse, problem.row_signs, problem.column_signs)
        combine(x, coefficient, inverse, weight)
