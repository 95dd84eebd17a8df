"""The eigenpairs of a real symmetric tridiagonal matrix by Cuppen's divide-and-conquer, on the grid.

Two halves with the eigenpairs (Q₁, D₁) and (Q₂, D₂) are joined by solving D + ρzzᵀ = UΛUᵀ, whose eigenvalues
are the roots of a secular equation. Every entry of U follows from vectors of length n, so each rank forms its
own. As Gu and Eisenstat showed, U is orthogonal if z is first fitted to the computed roots.

J. J. M. Cuppen, 1981, doi:10.1007/BF01396757. M. Gu and S. C. Eisenstat, 1995,
doi:10.1137/S0895479892241287.
"""

from typing import NamedTuple

import numpy as np

from distpolar.eigen.results import Eigenpairs, SplitCounts
from distpolar.kernels.arrays import Array, epsilon
from distpolar.kernels.tridiagonal import secular_root, tridiagonal_eigenpairs
from distpolar.linalg.product import multiply
from distpolar.linalg.tall import store
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import scale
from distpolar.matrix.redistribute import workspace
from distpolar.runtime.team import Team

# Entries of D and of ρz are negligible below this multiple of ε times the norm of D + ρzzᵀ.
_DEFLATION_TOLERANCE = 4
# The weight of a pole that only pads the secular equation.
_NEGLIGIBLE_WEIGHT = 1e-30


class _Deflation(NamedTuple):
    """The part of D + ρzzᵀ that is left for the secular equation, and the reflectors that split it off.

    Entries of D that agree to rounding form a group, and one with a negligible z is a group of its own. The
    reflector I − wwᵀ gathers a group's z in its first entry, and leaves eigenvectors in the other columns.
    """

    # For each entry, the index of the first entry of its group.
    head: Array
    # The vectors w of all groups' reflectors, in one array.
    w: Array
    # Each entry of z, divided by the norm of its group's z.
    share: Array
    # The indices of the heads that enter the secular equation, and the norms of their groups' z.
    poles: Array
    weights: Array


class _Eigenvalues(NamedTuple):
    """The eigenvalues of D + ρzzᵀ, each as its nearest pole plus an offset.

    In that form, the distance of a root from any pole is accurate. A deflated eigenvalue has no offset.
    """

    nearest: Array
    offsets: Array
    # The z for which these eigenvalues are exact.
    fitted_z: Array


class _Split(NamedTuple):
    """The part start:stop of the tridiagonal matrix, whose second half begins at `middle`."""

    start: int
    middle: int
    stop: int


def _deflated(d: Array, z: Array, rho: float) -> _Deflation:
    """Find the groups of D + ρzzᵀ, and their reflectors."""
    tolerance = _DEFLATION_TOLERANCE * epsilon(float) * max(abs(d).max(), rho)
    order = np.argsort(d, kind="stable")
    coupled = order[rho * abs(z[order]) > tolerance]

    head = np.arange(len(d))
    current_head = None
    for i, value in zip(coupled.tolist(), d[coupled].tolist(), strict=True):
        if current_head is None or value - d[current_head] > tolerance:
            current_head = i
        head[i] = current_head
    poles = coupled[head[coupled] == coupled]

    group_norms = np.sqrt(np.bincount(head, weights=z**2))[head]
    share = np.zeros(len(d))
    share[coupled] = z[coupled] / group_norms[coupled]
    # The Householder vector of a unit vector s is (s ± e₁) / √(1 + |s₁|).
    w = share.copy()
    w[poles] += np.copysign(1, share[poles])
    w /= np.sqrt(1 + abs(share[head]))
    return _Deflation(head, w, share, poles, weights=group_norms[poles])


def _secular_roots(team: Team, poles: Array, weights: Array, rho: float) -> _Eigenvalues:
    """Solve the secular equation of diag(poles) + ρzzᵀ, with z = `weights`. The ranks share the roots."""
    count = len(poles)
    norm = np.linalg.norm(weights)
    # LAPACK treats fewer than three poles differently. Two far ones without weight change nothing.
    padded_poles = np.append(poles, poles[-1] + rho * np.array([2, 3]))
    padded_weights = np.append(weights / norm, [_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_WEIGHT])

    nearest = np.zeros(count)
    offsets = np.zeros(count)
    z_squared = np.ones(count)
    start = count * team.rank // team.size
    stop = count * (team.rank + 1) // team.size
    with team.agreement():
        for k in range(start, stop):
            # Root k lies between the poles k and k + 1. The gaps are the poles less that root.
            gaps = secular_root(padded_poles, padded_weights, rho * norm**2, k)[:count]
            pole = k + abs(gaps[k : k + 2]).argmin()
            nearest[k] = poles[pole]
            offsets[k] = -gaps[pole]
            # Up to a common factor, zᵢ² is the product over k of (dᵢ − λₖ) / (dᵢ − dₖ), without dᵢ − dᵢ.
            pole_gaps = poles - poles[k]
            pole_gaps[k] = 1
            z_squared *= ((poles - nearest[k]) - offsets[k]) / pole_gaps
    return _Eigenvalues(team.sum(nearest), team.sum(offsets), np.sqrt(abs(team.product(z_squared))))


def _eigenvalues(team: Team, d: Array, rho: float, deflation: _Deflation) -> _Eigenvalues:
    """All eigenvalues of D + ρzzᵀ: the roots in the places of the poles, and the entries of D elsewhere."""
    poles = deflation.poles
    nearest = d.copy()
    offsets = np.zeros(len(d))
    group_norms = np.zeros(len(d))
    if len(poles):
        roots = _secular_roots(team, d[poles], deflation.weights, rho)
        nearest[poles] = roots.nearest
        offsets[poles] = roots.offsets
        group_norms[poles] = roots.fitted_z
    return _Eigenvalues(nearest, offsets, fitted_z=deflation.share * group_norms[deflation.head])


def _eigenvectors(
    like: DistMatrix, d: Array, deflation: _Deflation, eigenvalues: _Eigenvalues, wanted: Array
) -> DistMatrix:
    """The columns `wanted` of U, with the layout of `like`. Each rank forms its own entries."""
    head = deflation.head
    w = deflation.w
    nearest, offsets, z = eigenvalues
    # The entries of a group count as equal.
    d = d[head]
    is_deflated = np.ones(len(d), bool)
    is_deflated[deflation.poles] = False

    u = like.new(len(d), len(wanted))
    squared_norms = np.zeros(len(wanted))
    for strip, i, j in u.strips():
        columns = j[0]
        k = wanted[columns]
        # The eigenvector of a root λₖ has the entries zᵢ / (dᵢ − λₖ). They are formed transposed, so that
        # they lie in memory by columns, as the strip does.
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = (d[i].T - nearest[k, None]) - offsets[k, None]
            entries = np.divide(z[i].T, gaps, out=gaps).T
        np.nan_to_num(entries, copy=False)
        # The eigenvector of a deflated eigenvalue is a column of its group's I − wwᵀ.
        deflated = k[is_deflated[k]]
        in_same_group = head[i] == head[deflated]
        entries[:, is_deflated[k]] = (i == deflated) - in_same_group * w[i] * w[deflated]
        squared_norms[columns] = np.einsum("ij,ij->j", entries, entries)
        strip[...] = entries
    norms = np.sqrt(like.grid.everyone.sum(squared_norms))
    return scale(u, columns=1 / norms)


def _merge(q: DistMatrix, d: Array, half: int, coupling: float, count: int) -> None:
    """Overwrite the eigenpairs (q, d) of the two halves with the lowest `count` of the whole.

    The first half has the order `half`, and `coupling` is the subdiagonal entry between the two.
    """
    team = q.grid.everyone
    rho = 2 * abs(coupling)
    sign = np.copysign(1, coupling)
    # z = [last row of Q₁, ± first row of Q₂] / √2. Outside the two diagonal blocks q is zero.
    adjacent_rows = q[half - 1 : half + 1, :].to_numpy()
    z = (np.array([1, sign]) / np.sqrt(2)) @ adjacent_rows

    deflation = team.broadcast_object(_deflated(d, z, rho))
    eigenvalues = _eigenvalues(team, d, rho, deflation)
    values = eigenvalues.nearest + eigenvalues.offsets
    lowest = np.argsort(values, kind="stable")[:count]
    u = _eigenvectors(q, d, deflation, eigenvalues, lowest)

    # Q ← diag(Q₁, Q₂) U
    for part in (slice(half), slice(half, None)):
        multiply(q[part, part].copy(), u[part, :], out=q[part, :count])
    d[:count] = values[lowest]


def _divide(d: Array, below: Array, largest_leaf: int) -> tuple[list[slice], list[_Split], int]:
    """Halve the matrix until its parts are leaves, and take the rank-one term of each split out of d.

    Returns the leaves, the splits in the order in which they are merged, and the number of levels.
    """
    leaves = []
    splits = []

    def divide_part(start: int, stop: int) -> int:
        if stop - start <= largest_leaf:
            leaves.append(slice(start, stop))
            return 0
        middle = (start + stop) // 2
        d[middle - 1 : middle + 1] -= abs(below[middle - 1])
        first_levels = divide_part(start, middle)
        second_levels = divide_part(middle, stop)
        splits.append(_Split(start, middle, stop))
        return 1 + max(first_levels, second_levels)

    levels = divide_part(0, len(d))
    return leaves, splits, levels


def _solve_leaves(q: DistMatrix, d: Array, below: Array, leaves: list[slice]) -> None:
    """Overwrite d and the diagonal blocks of q with the eigenpairs of the leaves. The ranks take turns."""
    team = q.grid.everyone
    own_pairs = []
    with team.agreement():
        for leaf in leaves[team.rank :: team.size]:
            order = leaf.stop - leaf.start
            own_pairs.append(tridiagonal_eigenpairs(d[leaf], below[leaf.start : leaf.stop - 1], order))
    for number, leaf in enumerate(leaves):
        owner = number % team.size
        # What the other ranks pass is ignored.
        pairs = own_pairs.pop(0) if team.rank == owner else (np.empty(0), np.empty(0))
        values, vectors = team.broadcast_object(pairs, owner)
        d[leaf] = values
        store(q[leaf, leaf], vectors)


def lowest_of_tridiagonal(
    like: DistMatrix, diagonal: Array, below: Array, count: int, largest_leaf: int
) -> Eigenpairs:
    """The `count` lowest eigenpairs of the matrix with this `diagonal` and subdiagonal. Collective.

    The vectors are real, with the layout and precision of `like`. One rank each solves the parts of at most
    the order `largest_leaf`, with LAPACK.
    """
    n = len(diagonal)
    largest_entry = max(abs(diagonal).max(), abs(below).max(initial=0))
    unit = largest_entry or 1
    d = diagonal.astype(float) / unit
    below = below.astype(float) / unit
    q = workspace(like.zeros_like(like.local.real.dtype))

    leaves, splits, levels = _divide(d, below, largest_leaf)
    _solve_leaves(q, d, below, leaves)
    for start, middle, stop in splits:
        part = slice(start, stop)
        order = stop - start
        # Only the last merge can leave out pairs.
        pairs = count if order == n else order
        _merge(q[part, part], d[part], half=middle - start, coupling=below[middle - 1], count=pairs)

    largest_block = max(leaf.stop - leaf.start for leaf in leaves)
    counts = SplitCounts(len(splits), levels, largest_block)
    return Eigenpairs(unit * d[:count], q[:, :count], counts)
