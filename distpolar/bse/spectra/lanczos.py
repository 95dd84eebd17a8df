"""The lines of a spectrum as a Gauss quadrature, by the Lanczos method for H.

The maps K₊u = Au + B conj u and K₋u = Au − B conj u are real-linear, symmetric and definite, and the squared
energies are the eigenvalues of K₊K₋. Starting from a dipole, each step multiplies by one of them in turn:

    γⱼ₊₁ vⱼ₊₁ = Kⱼ vⱼ − γⱼ vⱼ₋₁,   with K₀ = K₋, K₁ = K₊, …, and γⱼ such that vⱼᵀ Kⱼ vⱼ = 1.

This is the Golub–Kahan form of the recurrence, so nothing is squared. The singular values of the bidiagonal
matrix of γ₁, γ₂, … are the nodes of the quadrature. The vectors need not stay orthogonal: copies of a node
share its weight.

M. Shao, F. H. da Jornada, L. Lin, C. Yang, J. Deslippe and S. G. Louie, A structure preserving Lanczos
algorithm for computing the optical absorption spectrum, 2018, doi:10.1137/16M1102641.
"""

import numpy as np

from distpolar.iteration.hermitian_forms import ComplexBlocks, RealBlocks
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.blas import narrow_product
from distpolar.kernels.tridiagonal import bidiagonal_quadrature
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import combine
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.paired import Paired
from distpolar.matrix.symmetry import mirror_lower
from distpolar.monitor import Snapshot
from distpolar.runtime.cores import blas_threads

# About this much of a matrix stays in the cache of one core.
_CACHED_BYTES = 1 << 20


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
    """The recurrence for each column of the replicated `starts`, in one pass over a matrix. Collective.

    A rank holds the vectors of even steps for its rows of the maps, and those of odd steps for its columns.
    The maps are symmetric, so a product turns one kind into the other by a single sum.
    """

    def __init__(self, maps: list[DistMatrix], starts: Array) -> None:
        self._maps = maps[0], maps[1].T
        self.norms: list[Array] = []
        self._keep(np.zeros_like(starts), starts)
        # Each index is both a row and a column of exactly one rank.
        _, rows, columns = np.intersect1d(maps[0].row_indices, maps[0].column_indices, return_indices=True)
        self._shared = (rows, columns), (columns, rows)

    def _keep(self, previous: Array, following: Array) -> None:
        self._previous = previous[self._maps[0].column_indices]
        self._next = following[self._maps[0].row_indices]

    @property
    def steps(self) -> int:
        return len(self.norms)

    def advance(self) -> None:
        k, (before, after), vectors = self._maps[self.steps % 2], self._shared[self.steps % 2], self._next
        images = k.rows.team.agreed_sum(
            narrow_product(k.local, vectors, _CACHED_BYTES * blas_threads()).astype(float)
        )
        squares = k.grid.everyone.agreed_sum(np.einsum("ij,ij->j", vectors[before], images[after]))
        norms = np.sqrt(np.maximum(squares, 0))
        # A norm at the level of rounding shows an invariant subspace, on which the quadrature is exact.
        if self.steps > 1:
            norms[norms <= 4 * epsilon(k.dtype) * self.norms[-1]] = 0
        factors = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        self._next = images * factors - norms * self._previous
        self._previous = vectors * factors
        self.norms.append(norms)

    def quadratures(self) -> list[tuple[Array, Array]]:
        """The nodes and weights of each column, after an even number of steps."""
        result = []
        for norms in np.transpose(self.norms):
            length = int(np.cumprod(norms > 0).sum()) // 2 * 2
            if not length:
                result.append((np.empty(0), np.empty(0)))
                continue
            nodes, firsts = bidiagonal_quadrature(norms[1:length:2], norms[2:length:2])
            result.append((nodes, (norms[0] * firsts) ** 2))
        return result

    def snapshot(self, stage: str) -> Snapshot:
        """After an even number of steps."""
        k = self._maps[0]
        whole = gather_rows(self._previous, k.columns, None, "C"), gather_rows(self._next, k.rows, None, "C")
        vectors = DistMatrix.from_numpy(np.hstack(whole), k.grid)
        return Snapshot(stage, f"Lanczos step {self.steps}", {"vectors": vectors}, {"norms": self.norms})

    def resume(self, snapshot: Snapshot) -> None:
        """A snapshot that lacks a column is ignored. One that it has beyond the starts is dropped."""
        width, norms = self._next.shape[1], np.array(snapshot.values["norms"])
        if norms.shape[1] < width:
            return
        self._keep(*(half[:, :width] for half in np.hsplit(snapshot.matrices["vectors"].to_numpy(), 2)))
        self.norms = list(norms[:, :width])
