"""The lines of a spectrum as a Gauss quadrature, by the Lanczos method for H.

The squared energies are the eigenvalues of K₊K₋, for the maps of `real_maps`. Starting from a dipole, each
step multiplies by one of them in turn:

    γⱼ₊₁ vⱼ₊₁ = Kⱼ vⱼ − γⱼ vⱼ₋₁,   with K₀ = K₋, K₁ = K₊, …, and γⱼ such that vⱼᵀ Kⱼ vⱼ = 1.

This is the Golub–Kahan form of the recurrence, so nothing is squared. The singular values of the bidiagonal
matrix of γ₁, γ₂, … are the nodes of the quadrature. The vectors need not stay orthogonal: copies of a node
share its weight.

M. Shao, F. H. da Jornada, L. Lin, C. Yang, J. Deslippe and S. G. Louie, A structure preserving Lanczos
algorithm for computing the optical absorption spectrum, 2018, doi:10.1137/16M1102641.
"""

from typing import NamedTuple

import numpy as np

from distpolar.bse.spectra.real_maps import MINUS, PLUS, RealMaps
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.tridiagonal import bidiagonal_quadrature
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.monitor import Snapshot

# A γ of at most this many roundings of the one before shows an invariant subspace.
_BREAKDOWN_ROUNDINGS = 4


class GaussRule(NamedTuple):
    """The nodes and weights of the quadrature of one starting vector."""

    nodes: Array
    weights: Array


def _gauss_rule(gammas: Array) -> GaussRule:
    """Return the quadrature for γ₀, γ₁, …, from the even number of steps before the first γ that is 0."""
    zeros = np.flatnonzero(~(gammas > 0))
    steps = zeros[0] if len(zeros) else len(gammas)
    steps -= steps % 2
    if not steps:
        return GaussRule(np.empty(0), np.empty(0))
    nodes, first_components = bidiagonal_quadrature(gammas[1:steps:2], gammas[2:steps:2])
    return GaussRule(nodes, (gammas[0] * first_components) ** 2)


class Recurrence:
    """The recurrence for each column of `starts`, which every rank holds whole. The methods are collective.

    `norms` has the γ of all columns, for each step so far. `squared_lengths` has their vⱼᵀvⱼ, which is 0 for
    the steps of a checkpoint that does not hold it.
    """

    def __init__(self, maps: RealMaps, starts: Array) -> None:
        self._maps = maps
        self.norms: list[Array] = []
        self.squared_lengths: list[Array] = []
        self._continue_from(np.zeros_like(starts), starts)

    def _continue_from(self, previous: Array, current: Array) -> None:
        """Keep this rank's entries of vⱼ₋₁ and of γⱼvⱼ, for an even j."""
        self._previous = previous[self._maps.indices(PLUS)]
        self._current = current[self._maps.indices(MINUS)]

    @property
    def steps(self) -> int:
        return len(self.norms)

    def advance(self) -> None:
        """Take one step."""
        which = PLUS if self.steps % 2 else MINUS
        images, (squares, plain_squares) = self._maps.times(which, self._current)
        gammas = np.sqrt(np.maximum(squares, 0))
        if self.steps > 1:
            # The quadrature is exact on an invariant subspace, so that column ends there.
            rounding = _BREAKDOWN_ROUNDINGS * epsilon(self._maps.dtype) * self.norms[-1]
            gammas[gammas <= rounding] = 0
        reciprocals = np.divide(1, gammas, out=np.zeros_like(gammas), where=gammas > 0)

        # γⱼ₊₁ vⱼ₊₁ = Kⱼ vⱼ − γⱼ vⱼ₋₁
        following = images * reciprocals - gammas * self._previous
        self._previous = self._current * reciprocals
        self._current = following
        self.norms.append(gammas)
        self.squared_lengths.append(plain_squares * reciprocals**2)

    def gauss_rules(self) -> list[GaussRule]:
        """Return the quadrature of each column, after an even number of steps."""
        return [_gauss_rule(gammas) for gammas in np.transpose(self.norms)]

    def snapshot(self, stage: str) -> Snapshot:
        """Return what a checkpoint has to hold, after an even number of steps."""
        previous = self._maps.gathered(PLUS, self._previous)
        current = self._maps.gathered(MINUS, self._current)
        vectors = DistMatrix.from_numpy(np.hstack([previous, current]), self._maps.grid)
        values = {"norms": self.norms, "squared_lengths": self.squared_lengths}
        return Snapshot(stage, f"Lanczos step {self.steps}", {"vectors": vectors}, values)

    def resume(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot. It is ignored if it lacks a column, and any columns too many are dropped."""
        columns = self._current.shape[1]
        norms = np.array(snapshot.values["norms"])
        if norms.shape[1] < columns:
            return
        previous, current = np.hsplit(snapshot.matrices["vectors"].to_numpy(), 2)
        self._continue_from(previous[:, :columns], current[:, :columns])
        self.norms = list(norms[:, :columns])
        squared_lengths = np.array(snapshot.values.get("squared_lengths", np.zeros_like(norms)))
        self.squared_lengths = list(squared_lengths[:, :columns])
