"""The lines of a spectrum as a Gauss quadrature, by the Lanczos method for H.

The maps K₊u = Au + B conj u and K₋u = Au − B conj u are real-linear, symmetric and definite, and the squared
energies are the eigenvalues of K₊K₋. Starting from a dipole, each step multiplies by one of them in turn:

    γⱼ₊₁ vⱼ₊₁ = Kⱼ vⱼ − γⱼ vⱼ₋₁,   with K₀ = K₋, K₁ = K₊, …, and γⱼ such that vⱼᵀ Kⱼ vⱼ = 1.

This is the Golub–Kahan form of the recurrence, so nothing is squared. The singular values of the bidiagonal
matrix of γ₁, γ₂, … are the nodes of the quadrature. The vectors need not stay orthogonal: copies of a node
share its weight.
"""

import numpy as np

from distpolar.iteration.hermitian_forms import ComplexBlocks, RealBlocks
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.tridiagonal import bidiagonal_quadrature
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.probes import symmetric_matvec
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.paired import Paired
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Snapshot


def real_maps(h: Paired) -> list[DistMatrix]:
    """K₋ and K₊ as new real matrices. For complex blocks they act on interleaved real and imaginary parts."""
    if h.first.dtype.kind == "f":
        return RealBlocks(h.first.block_size).split(h)[::-1]
    form = ComplexBlocks(h.first.block_size)
    return [*form.sigma_similarity(form.split(h)), *form.split(h)]


def invert_maps(maps: list[DistMatrix], shift: float) -> None:
    """Overwrite K₋ and K₊ with the maps of a problem whose energies are 1 / √(ω² + shift²).

    They are (K₊ + shift² K₋⁻¹)⁻¹ and K₋⁻¹. High energies, such as those of core levels, then lie near 0.
    """
    minus, plus = maps
    invert_definite(minus)
    invert_definite(combine(plus, 1, minus, shift**2, lower=True))
    maps[:] = mirror_lower(plus), mirror_lower(minus)


class Recurrence:
    """The recurrence for each column of the replicated `starts`, in one pass over a matrix. Collective."""

    def __init__(self, maps: list[DistMatrix], starts: Array) -> None:
        self._maps = maps
        self._previous, self._next = np.zeros_like(starts), starts
        self._norms: list[Array] = []

    @property
    def steps(self) -> int:
        return len(self._norms)

    def advance(self) -> None:
        k, vectors = self._maps[self.steps % 2], self._next
        team = k.grid.everyone
        # The recurrence magnifies any difference between the ranks, so all take the first one's numbers.
        images = team.broadcast(np.ascontiguousarray(symmetric_matvec(k, vectors), float))
        norms = np.sqrt(np.maximum(np.einsum("ij,ij->j", vectors, images), 0))
        # A norm at the level of rounding shows an invariant subspace, on which the quadrature is exact.
        if self.steps > 1:
            norms[norms <= 4 * epsilon(k.dtype) * self._norms[-1]] = 0
        team.broadcast(norms)
        factors = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        self._next = images * factors - norms * self._previous
        self._previous = vectors * factors
        self._norms.append(norms)

    def quadratures(self, steps: int) -> list[tuple[Array, Array]]:
        """The nodes and weights of each column, after an even number of steps."""
        result = []
        for norms in np.transpose(self._norms[:steps]):
            length = int(np.cumprod(norms > 0).sum()) // 2 * 2
            if not length:
                result.append((np.empty(0), np.empty(0)))
                continue
            nodes, firsts = bidiagonal_quadrature(norms[1:length:2], norms[2:length:2])
            result.append((nodes, (norms[0] * firsts) ** 2))
        return result

    def snapshot(self, stage: str) -> Snapshot:
        vectors = DistMatrix.from_numpy(np.hstack([self._previous, self._next]), self._maps[0].grid)
        return Snapshot(stage, f"Lanczos step {self.steps}", {"vectors": vectors}, {"norms": self._norms})

    def resume(self, snapshot: Snapshot) -> None:
        self._previous, self._next = np.hsplit(snapshot.matrices["vectors"].to_numpy(), 2)
        self._norms = list(np.array(snapshot.values["norms"]))
