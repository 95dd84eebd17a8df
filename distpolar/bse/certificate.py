"""Proving by a factorization that no energy below the known ones is missing.

With K = ΣH, the matrix K − σΣ has one negative eigenvalue for each energy below σ. Adding a positive multiple
of (Σv)(Σv)ᴴ for each known eigenvector v moves its energy above σ. So the sum is positive definite if and
only if no other energy is below σ, and then K is positive definite too. Its negative directions, if there are
any, lead to the missing states. The same holds for a Hermitian matrix K with Σ = I.
"""

import numpy as np

from distpolar.errors import NotDefiniteError
from distpolar.kernels.arrays import Array, conjugate
from distpolar.linalg.cholesky import cholesky, invert_definite
from distpolar.linalg.ldl.factorization import factor_ldl
from distpolar.linalg.probes import solve_triangular
from distpolar.linalg.product import multiply
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import add_to_diagonal, combine, scale
from distpolar.matrix.paired import Matrix, Paired, Vectors
from distpolar.matrix.redistribute import workspace_copy
from distpolar.matrix.signature import signature

# Either the two blocks of eigenvectors of H, or those of a Hermitian matrix in one block.
Blocks = Vectors | tuple[DistMatrix]

_MOST_DIRECTIONS = 32


def _deflated(h: Matrix, v: Blocks, energies: Array, shift: float) -> DistMatrix:
    """The lower triangle of K − σΣ with the known energies moved to above twice the highest."""
    if isinstance(h, Paired):
        signs = signature(h.first.shape[0], h.first.shape[0])
        k, signed = Paired(h.first, h.second, sign=1).assembled(), scale(Vectors(*v).assembled(), signs)
    else:
        signs, k, signed = np.ones(h.shape[0]), workspace_copy(h), v[0]
    weights = 3 * energies[-1] - shift - energies
    add_to_diagonal(k, -shift * signs)
    return multiply(signed, signed, adjoint_b=True, weights=weights, beta=1, out=k, lower=True)


def _deflated_schur_complement(h: Paired, v: Blocks, energies: Array, shift: float) -> DistMatrix:
    """For real blocks: (A + B) − σ²(A − B)⁻¹ + 2σ² Σ ssᵀ/ω, with s = x − y. It takes half the flops."""
    t = combine(workspace_copy(h.first), 1, h.second, -1, lower=True)
    invert_definite(t)
    combine(combine(t, -(shift**2), h.first, 1, lower=True), 1, h.second, 1, lower=True)
    s = combine(v[0].copy(), 1, v[-1], -1)
    return multiply(s, s, adjoint_b=True, weights=2 * shift**2 / energies, beta=1, out=t, lower=True)


def _negative_directions(k: DistMatrix) -> Array:
    """Some vectors that span a subspace on which k is negative. Overwrites k."""
    factors = factor_ldl(k)
    values, rotations = factors.d.eigh()
    places = np.argsort(values)[: min(int((values <= 0).sum()), _MOST_DIRECTIONS)]
    rows = np.zeros((len(places), len(values)), k.dtype)
    rows[np.arange(len(places)), places] = 1
    if not len(places):
        return rows.T
    starts = conjugate(rotations.adjoint().multiply_panel(rows)).T
    directions = solve_triangular(factors.l, starts, lower=True, adjoint=True, unit=True)
    return directions[np.argsort(factors.permutation)]


def missed_directions(h: Matrix, v: Blocks, energies: Array, slack: float) -> Array:
    """Replicated vectors that lead to other energies more than `slack` below the highest of `energies`.

    There are none if the energies are the lowest. Showing that costs 4n³/3 flops for real blocks, 8n³/3
    complex flops for complex blocks, and n³/3 for a Hermitian matrix.
    """
    shift = max(float(energies[-1]) - slack, 0)
    try:
        if isinstance(h, Paired) and v[0].dtype.kind == "f":
            cholesky(_deflated_schur_complement(h, v, energies, shift))
        else:
            cholesky(_deflated(h, v, energies, shift))
        return np.empty((h.shape[0], 0), v[0].dtype)
    except NotDefiniteError:
        pass
    return _negative_directions(_deflated(h, v, energies, shift))
