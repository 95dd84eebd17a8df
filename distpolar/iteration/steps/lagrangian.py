"""The Halley term of a pseudosymmetric X, from a permuted Lagrangian graph basis V = [V₁; V₂].

    X (I + c X^⋆X)⁻¹ = V₂ (Σ + B Σ B)⁻¹ V₁ᴴ / √c,  where V = Πᵀ [I; B] spans the columns of [Σ; √c X].

Π is a symplectic swap matrix, and B is Hermitian with entries at most τ in modulus. The basis is computed
from [I; √c XΣ], which has the same column space and a Hermitian lower block. This is Lemma 6.4 and
Algorithm 3 of Benner, Nakatsukasa and Penke. The update in that algorithm omits the factor 1/√c, which the
lemma requires.
"""

import math

import numpy as np

from distpolar.iteration.steps.graph import term_from_basis
from distpolar.kernels.arrays import Array
from distpolar.linalg.graph_basis.general import DEFAULT_TAU
from distpolar.linalg.graph_basis.lagrangian import (
    LagrangianGraphBasis,
    basis_of_hermitian,
    swap_permutation,
    swap_signs,
)
from distpolar.linalg.graph_basis.swap_rounds import checked_tau
from distpolar.linalg.graph_basis.symplectic_swaps import SymplecticSwaps
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.linalg.qr.stack import stacked_on_identity
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import workspace_copy
from distpolar.matrix.symmetry import average_into_lower


class LagrangianTerm:
    """Evaluates the Halley term. Each call starts its search for a basis from the previous swaps."""

    def __init__(self, tau: float | None = None, pivoting: str = "tournament") -> None:
        self._tau = checked_tau(DEFAULT_TAU if tau is None else tau, SymplecticSwaps.limit, "√2")
        self._pivoting = checked_pivoting(pivoting)
        self._start: Array | None = None

    def basis(self, x: DistMatrix, signs: Array, c: float) -> LagrangianGraphBasis:
        """The Lagrangian graph basis of [I; √c X Σ]."""
        k = scale(workspace_copy(x), columns=signs * math.sqrt(c))
        start = self._start
        if start is None:
            # The input is pseudosymmetric only to rounding. Later iterates have been averaged already.
            average_into_lower(k)
        if start is not None and len(start) != len(signs):
            start = None
        return basis_of_hermitian(k, self._tau, start, self._pivoting)

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        if not np.array_equal(row_signs, column_signs):
            raise ValueError("the Lagrangian step needs a square matrix with one signature")
        swaps, block = self.basis(x, column_signs, c)
        self._start = swaps
        stack = stacked_on_identity(block)
        del block
        # A symplectic swap is a swap of two rows that changes the sign of the one in V₁, and so of a column
        # of the term.
        term = term_from_basis(swap_permutation(swaps), stack, np.tile(column_signs, 2))
        return scale(term, columns=swap_signs(swaps) / math.sqrt(c))
