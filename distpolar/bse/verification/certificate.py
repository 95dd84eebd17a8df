"""Proving lower bounds ℓ₁ ≤ … ≤ ℓ_K ≤ σ on the lowest K energies, and that all others exceed σ.

With M = ΣH, take any K vectors v and their partners v̄, and let

    G = M − σΣ + the sum of (σ − ℓ)(Σv)(Σv)ᴴ − (σ + ℓ)(Σv̄)(Σv̄)ᴴ.

Exchanging all vectors with their partners turns G into the same matrix for −σ. So if G is positive definite,
it stays so for each t between 0 and σ in the place of σ. At t = 0 that shows that M is definite. In general
M − tΣ has one negative eigenvalue for each energy below t, and only the terms with ℓ < t can make up for one.

As in Lehmann's bounds, G is definite if the v are Σ-orthonormal, if the squares of their residuals are small
beside ω − ℓ times the gap to the other states, and if none of those lies below σ. A negative direction of G
leads to what is missing. The same holds for a Hermitian matrix M, with Σ = I and no partners. An
unpaired H has no partners either, so G is tested for the shift 0 as well. It is linear in the shift.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpolar.bse.definiteness import Verdict, by_conjugate_gradients
from distpolar.errors import NotDefiniteError
from distpolar.excitonic.pencil import Pencil
from distpolar.excitonic.unpaired import StoredH, Unpaired
from distpolar.kernels.arrays import Array, conjugate, double_of
from distpolar.kernels.blas import product
from distpolar.linalg.cholesky import cholesky
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.product import multiply
from distpolar.linalg.tall import inner, panel_spans
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, scale
from distpolar.matrix.paired import Paired, Vectors
from distpolar.matrix.redistribute import converted, workspace, workspace_copy
from distpolar.matrix.signature import signature

_MOST_DIRECTIONS = 32
# The eigenvalues of the preconditioner are raised to at least this fraction of the highest bound.
_LEAST_FLOOR = 1e-4

# Takes residuals, energies ω and floors, as `Pencil.solve_with_diagonal` does. It solves for each residual
# with a Hermitian approximation of M − ωΣ, whose eigenvalues are raised to at least the floor.
ApproximateSolve = Callable[[Array, Array, Array], Array]


def shifted_matrix(h: StoredH, shift: float) -> DistMatrix:
    """Return M − σΣ as a new matrix in double precision, for σ = `shift`."""
    if isinstance(h, Unpaired):
        m = workspace(h.whole.zeros_like(double_of(h.whole.dtype)))
        m.local[...] = h.whole.local
        return add_to_diagonal(scale(m, h.signs), -shift * h.signs)
    if not isinstance(h, Paired):
        return add_to_diagonal(workspace_copy(converted(h, double_of(h.dtype))), -shift)
    # M is H with the opposite sign in its lower block row.
    m = replace(h.converted(double_of(h.first.dtype)), sign=1).assembled()
    n = h.first.shape[0]
    return add_to_diagonal(m, -shift * signature(n, n))


def states_below(h: StoredH, energy: float) -> int:
    """Count the states below a positive energy, from the inertia of M − energy · Σ. Collective."""
    return factor_ldl(shifted_matrix(h, energy)).inertia.negative


def _negative_directions(g: DistMatrix) -> Array:
    """Return some replicated vectors that span a subspace on which g is negative. Overwrites g."""
    # With PGPᵀ = LDLᴴ, an eigenvector u of D has the same curvature as the direction PᵀL⁻ᴴu of G.
    factors = factor_ldl(g)
    eigenvalues, rotations = factors.d.eigh()
    count = min(int((eigenvalues <= 0).sum()), _MOST_DIRECTIONS)
    unit_rows = np.zeros((count, len(eigenvalues)), g.dtype)
    if not count:
        return unit_rows.T
    unit_rows[np.arange(count), np.argsort(eigenvalues)[:count]] = 1
    u = conjugate(rotations.adjoint().multiply_panel(unit_rows)).T
    permuted_directions = solve_triangular(factors.l, u, lower=True, adjoint=True, unit=True)
    return permuted_directions[np.argsort(factors.permutation)]


@dataclass(frozen=True)
class LowerBounds:
    """The claim that the energies exceed `bounds`, the ℓ, and all others `shift`, the σ.

    `vectors` and `energies` are the K pairs, and may go on with guard pairs. Those only speed up the test.
    The methods are collective.
    """

    pencil: Pencil
    vectors: Array
    energies: Array
    bounds: Array
    shift: float

    def _terms(self, span: slice) -> tuple[Array, Array]:
        """Return left and right such that left · rightᴴ is the part of the sum in G that these pairs make.

        The two terms of a soft pair would nearly cancel. So they are formed from the sum s and the difference
        d of Σv and Σv̄, as σ (sdᴴ + dsᴴ) / 2 − ℓ (ssᴴ + ddᴴ) / 2.
        """
        pencil = self.pencil
        bounds = self.bounds[span]
        u = pencil.signs * self.vectors[:, span]
        if not pencil.coupled:
            return u * (self.shift - bounds), u
        partners = pencil.partners(u)
        if u.dtype.kind == "c":
            # The phase of a partner is free. This one brings it nearest to u, so that d is short.
            overlaps = pencil.team.agreed_sum(np.vecdot(partners.T, u.T))
            partners *= np.exp(1j * np.angle(overlaps))
        s = u + partners
        d = u - partners
        left = np.hstack([self.shift * d - bounds * s, self.shift * s - bounds * d]) / 2
        return left, np.hstack([s, d])

    def _precondition(self, solve: ApproximateSolve, z: Array) -> Array:
        """Multiply by the inverse of G on the pairs, which are nearly its eigenvectors, and add `solve`."""
        pencil = self.pencil
        count = len(self.bounds)
        # On a wanted pair and on its partner, G is ω − ℓ. On a guard pair and its partner, it is ω ∓ σ.
        margins = self.energies[:count] - self.bounds
        guards = self.energies[count:]
        on_pairs = np.concatenate([margins, np.maximum(guards - self.shift, margins[-1])])
        on_partners = np.concatenate([margins, guards + self.shift])

        # Elsewhere it is about M − σΣ, and no lower than on the last pair.
        mean_spacing = np.ptp(self.energies) / len(self.energies)
        floor = max(self.energies[-1] - self.shift, mean_spacing, _LEAST_FLOOR * self.bounds[-1])
        ones = np.ones(z.shape[1])
        elsewhere = solve(z, self.shift * ones, floor * ones)
        return elsewhere + pencil.low_rank(self.vectors, 1 / on_pairs, 1 / on_partners, z)

    def by_conjugate_gradients(self, solve: ApproximateSolve, seed: int) -> Verdict | None:
        """Test the claim from products. Returns None if they give no verdict.

        The number of steps depends on `solve`, but the chance of error does not.
        """
        pencil = self.pencil
        left, right = self._terms(slice(len(self.bounds)))

        def times_g(z: Array) -> Array:
            deflation = product(left, inner(pencil.team, right, z))
            return pencil.times(z) - self.shift * (pencil.signs * z) + deflation

        return by_conjugate_gradients(pencil, times_g, partial(self._precondition, solve), seed)

    def _block_cyclic(self, z: Array) -> DistMatrix:
        """Return vectors of the pencil as one matrix."""
        blocks = self.pencil.to_blocks(z, self.pencil.dtype)
        return blocks.assembled() if isinstance(blocks, Vectors) else blocks[0]

    def _formed(self) -> DistMatrix:
        """Return the lower triangle of G, in double precision."""
        g = shifted_matrix(self.pencil.stored_matrix(), self.shift)
        for span in panel_spans(len(self.bounds)):
            left, right = map(self._block_cyclic, self._terms(span))
            multiply(left, right, adjoint_b=True, beta=1, out=g, lower=True)
        return g

    def by_factorization(self) -> Verdict:
        """Test the claim by factoring G. That costs 8n³/3 flops, or n³/3 for A alone."""
        with suppress(NotDefiniteError):
            cholesky(self._formed())
            return Verdict(definite=True, negative=self.vectors[:, :0])
        negative = _negative_directions(self._formed())
        return Verdict(definite=negative.shape[1] == 0, negative=self.pencil.sliced(negative))
