"""The Halley term of a pseudosymmetric X from a Lagrangian graph basis: the paper's Algorithm 3."""

import math

import numpy as np

from distpolar.iteration.steps.graph import term_from_basis
from distpolar.kernels.arrays import Array
from distpolar.linalg.graph_basis.general import DEFAULT_TAU, GraphBasis
from distpolar.linalg.graph_basis.lagrangian import (
    LagrangianGraphBasis,
    basis_of_hermitian,
    swap_permutation,
    swap_signs,
)
from distpolar.linalg.graph_basis.swap_rounds import checked_tau
from distpolar.linalg.graph_basis.symplectic_swaps import SymplecticSwaps
from distpolar.linalg.lu.panel import checked_pivoting
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.symmetry import average_into_lower


class LagrangianTerm:
    """X (I + c Σ Xᴴ Σ X)⁻¹ = V₂ (Σ + B Σ B)⁻¹ V₁ᴴ / √c, for the basis V of [I; √c X Σ] with the block B.

    Each call tries the swaps of the one before first.
    """

    def __init__(self, tau: float | None = None, pivoting: str = "tournament") -> None:
        self._tau = checked_tau(DEFAULT_TAU if tau is None else tau, SymplecticSwaps.limit, "√2")
        self._pivoting = checked_pivoting(pivoting)
        self._start: Array | None = None

    def basis(self, x: DistMatrix, signs: Array, c: float) -> LagrangianGraphBasis:
        """The Lagrangian graph basis of [I; √c X Σ]."""
        k = scale(x.copy(), columns=signs * math.sqrt(c))
        average_into_lower(k)
        fits = self._start is not None and len(self._start) == len(signs)
        return basis_of_hermitian(k, self._tau, self._start if fits else None, self._pivoting)

    def __call__(self, x: DistMatrix, row_signs: Array, column_signs: Array, c: float) -> DistMatrix:
        if not np.array_equal(row_signs, column_signs):
            raise ValueError("the Lagrangian step needs a square matrix with one signature")
        swaps, block = self.basis(x, column_signs, c)
        self._start = swaps
        basis = GraphBasis(swap_permutation(swaps), scale(block, swap_signs(swaps)))
        term = term_from_basis(basis, np.tile(column_signs, 2))
        term.local /= math.sqrt(c)
        return term
