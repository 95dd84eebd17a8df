"""Proving lower bounds ℓ₁ ≤ … ≤ ℓ_K ≤ σ on the lowest K energies, and that all others exceed σ.

With M = ΣH, take any K vectors v and their partners v̄, and let

    G = M − σΣ + the sum of (σ − ℓ)(Σv)(Σv)ᴴ − (σ + ℓ)(Σv̄)(Σv̄)ᴴ.

Exchanging all vectors with their partners turns G into the same matrix for −σ. So if G is positive definite,
it stays so for each t between 0 and σ in the place of σ. At t = 0 that shows that M is definite. In general
M − tΣ has one negative eigenvalue for each energy below t, and only the terms with ℓ < t can make up for one.

As in Lehmann's bounds, G is definite if the v are Σ-orthonormal, if the squares of their residuals are small
beside ω − ℓ times the gap to the other states, and if none of those lies below σ. A negative direction of G
leads to what is missing. The same holds for a Hermitian matrix M, with Σ = I and no partners.
"""

from dataclasses import dataclass, replace

import numpy as np

from distpolar.bse.definiteness import Verdict, by_conjugate_gradients
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import product
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.product import multiply
from distpolar.linalg.tall import inner, panel_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import converted, workspace_copy
from distpolar.matrix.signature import signature

_MOST_DIRECTIONS = 32


def _negative_directions(g: DistMatrix) -> Array:
    """Some replicated vectors that span a subspace on which g is negative. Overwrites g."""
    factors = factor_ldl(g)
    values, rotations = factors.d.eigh()
    places = np.argsort(values)[: min(int((values <= 0).sum()), _MOST_DIRECTIONS)]
    rows = np.zeros((len(places), len(values)), g.dtype)
    rows[np.arange(len(places)), places] = 1
    if not len(places):
        return rows.T
    starts = conjugate(rotations.adjoint().multiply_panel(rows)).T
    directions = solve_triangular(factors.l, starts, lower=True, adjoint=True, unit=True)
    return directions[np.argsort(factors.permutation)]


@dataclass(frozen=True)
class LowerBounds:
    """The claim that the energies exceed `bounds`, the ℓ, and all others `shift`, the σ. Collective.

    `vectors` and `energies` are the K pairs, and may go on with guard pairs. Those only speed up the test.
    """

    pencil: Pencil
    vectors: Array
    energies: Array
    bounds: Array
    shift: float

    def _terms(self, span: slice) -> tuple[Array, Array]:
        """Left and right such that left · rightᴴ is the part of the sum in G that these pairs make.

        The two terms of a soft pair would nearly cancel. So they are formed from the sum s and the difference
        d of Σv and Σv̄, as σ (sdᴴ + dsᴴ) / 2 − ℓ (ssᴴ + ddᴴ) / 2.
        """
        pencil, bounds = self.pencil, self.bounds[span]
        u = pencil.signs * self.vectors[:, span]
        if not pencil.coupled:
            return u * (self.shift - bounds), u
        partners = pencil.partners(u)
        if u.dtype.kind == "c":
            overlaps = pencil.team.agreed_sum(np.vecdot(partners.T, u.T))
            partners *= np.exp(1j * np.angle(overlaps))
        s, d = u + partners, u - partners
        return np.hstack([self.shift * d - bounds * s, self.shift * s - bounds * d]) / 2, np.hstack([s, d])

    def _precondition(self, z: Array) -> Array:
        """The inverse of G on the pairs, which are nearly its eigenvectors, plus that of a diagonal."""
        pencil, count = self.pencil, len(self.bounds)
        margins, guards = self.energies[:count] - self.bounds, self.energies[count:]
        weights = 1 / np.r_[margins, np.maximum(guards - self.shift, margins[-1])]
        partner_weights = 1 / np.r_[margins, guards + self.shift]
        floor = max(
            self.energies[-1] - self.shift, np.ptp(self.energies) / len(self.energies), 1e-4 * self.shift
        )
        gaps = np.maximum(pencil.diagonal - self.shift * pencil.signs.astype(float), floor)
        return z / gaps + pencil.low_rank(self.vectors, weights, partner_weights, z)

    def by_conjugate_gradients(self, seed: int) -> Verdict | None:
        pencil, (left, right) = self.pencil, self._terms(slice(len(self.bounds)))

        def g(z: Array) -> Array:
            deflation = product(left, inner(pencil.team, right, z))
            return pencil.times(z) - self.shift * (pencil.signs * z) + deflation

        return by_conjugate_gradients(pencil, g, self._precondition, seed)

    def _formed(self) -> DistMatrix:
        """The lower triangle of G, in double precision."""
        pencil, h = self.pencil, self.pencil.stored_matrix()
        if isinstance(h, Paired):
            g = replace(h.converted(pencil.dtype), sign=1).assembled()
        else:
            g = workspace_copy(converted(h, pencil.dtype))
        add_to_diagonal(g, -self.shift * signature(pencil.n, pencil.order - pencil.n))
        for span in panel_spans(len(self.bounds)):
            left, right = (
                blocks.assembled() if isinstance(blocks, Vectors) else blocks[0]
                for blocks in (pencil.to_blocks(x, pencil.dtype) for x in self._terms(span))
            )
            multiply(left, right, adjoint_b=True, beta=1, out=g, lower=True)
        return g

    def by_factorization(self) -> Verdict:
        """It costs 8n³/3 flops for blocks of order n, and n³/3 for a Hermitian matrix."""
        try:
            cholesky(self._formed())
            return Verdict(True, self.vectors[:, :0])
        except NotDefiniteError:
            pass
        negative = _negative_directions(self._formed())
        return Verdict(not negative.shape[1], self.pencil.sliced(negative))
