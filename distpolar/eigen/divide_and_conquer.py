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


class _Deflation(NamedTuple):
    """Entries of D that agree to rounding form a group, and one with a negligible z is a group of its own.

    The reflector I − wwᵀ gathers a group's z in its first entry, the `head`, and leaves eigenvectors in the
    other columns. `share` is z over what has been gathered. The heads in `poles` enter the secular equation,
    with the `weights`.
    """

    head: Array
    w: Array
    share: Array
    poles: Array
    weights: Array


def _deflated(d: Array, z: Array, rho: float) -> _Deflation:
    tolerance = 4 * epsilon(float) * max(abs(d).max(), rho)
    head, order, first = np.arange(len(d)), np.argsort(d, kind="stable"), None
    coupled = order[rho * abs(z[order]) > tolerance]
    for i, value in zip(coupled.tolist(), d[coupled].tolist(), strict=True):
        if first is None or value - d[first] > tolerance:
            first = i
        head[i] = first
    poles = coupled[head[coupled] == coupled]
    gathered = np.sqrt(np.bincount(head, z**2))[head]
    share = np.zeros(len(d))
    share[coupled] = z[coupled] / gathered[coupled]
    w = share.copy()
    w[poles] += np.copysign(1, share[poles])
    return _Deflation(head, w / np.sqrt(1 + abs(share[head])), share, poles, gathered[poles])


def _secular_roots(team: Team, poles: Array, weights: Array, rho: float) -> tuple[Array, Array, Array]:
    """Each root as its nearest pole and an offset, and the weights for which these roots are exact."""
    count, size = len(poles), np.linalg.norm(weights)
    nearest, offsets, squares = np.zeros(count), np.zeros(count), np.ones(count)
    # LAPACK treats fewer than three poles differently. Two far ones without weight change nothing.
    padded = np.r_[poles, poles[-1] + rho * np.array([2, 3])], np.r_[weights / size, 1e-30, 1e-30]
    with team.agreement():
        for k in range(count * team.rank // team.size, count * (team.rank + 1) // team.size):
            gaps = secular_root(*padded, rho * size**2, k)[:count]
            place = k + abs(gaps[k : k + 2]).argmin()
            nearest[k], offsets[k] = poles[place], -gaps[place]
            others = poles - poles[k]
            others[k] = 1
            squares *= ((poles - nearest[k]) - offsets[k]) / others
    return team.sum(nearest), team.sum(offsets), np.sqrt(abs(team.product(squares)))


def _merge(q: DistMatrix, d: Array, half: int, coupling: float, count: int) -> None:
    """Overwrite the eigenpairs of the two halves with the lowest `count` of the whole."""
    team, rho, sign = q.grid.everyone, 2 * abs(coupling), np.copysign(1, coupling)
    # Outside the two diagonal blocks q is zero.
    z = np.array([1, sign]) / np.sqrt(2) @ q[half - 1 : half + 1, :].to_numpy()
    head, w, share, poles, weights = team.broadcast_object(_deflated(d, z, rho))
    nearest, is_root = d.copy(), np.zeros(len(d), bool)
    offsets, numerators = np.zeros(len(d)), np.zeros(len(d))
    if len(poles):
        nearest[poles], offsets[poles], numerators[poles] = _secular_roots(team, d[poles], weights, rho)
        is_root[poles] = True
    numerators, levels = share * numerators[head], d[head]
    lowest = np.argsort(nearest + offsets, kind="stable")[:count]

    u, squares = q.new(len(d), count), np.zeros(count)
    for strip, i, j in u.strips():
        k = lowest[j[0]]
        with np.errstate(divide="ignore", invalid="ignore"):
            entries = np.nan_to_num(numerators[i].T / ((levels[i].T - nearest[k, None]) - offsets[k, None])).T
        settled = k[~is_root[k]]
        entries[:, ~is_root[k]] = (i == settled) - (head[i] == head[settled]) * w[i] * w[settled]
        squares[j[0]], strip[...] = np.einsum("ij,ij->j", entries, entries), entries
    scale(u, columns=1 / np.sqrt(team.sum(squares)))
    for part in (slice(half), slice(half, None)):
        multiply(q[part, part].copy(), u[part, :], out=q[part, :count])
    d[:count] = (nearest + offsets)[lowest]


def lowest_of_tridiagonal(
    like: DistMatrix, diagonal: Array, below: Array, count: int, leaf: int
) -> Eigenpairs:
    """The vectors are real, with the layout and precision of `like`. Collective.

    One rank each solves the parts of at most the order `leaf`, with LAPACK.
    """
    n, team = len(diagonal), like.grid.everyone
    size = max(abs(diagonal).max(), abs(below).max(initial=0)) or 1
    d, below = diagonal.astype(float) / size, below.astype(float) / size
    q, leaves, merges = workspace(like.zeros_like(like.local.real.dtype)), [], []

    def divide(start: int, stop: int) -> int:
        if stop - start <= leaf:
            leaves.append(slice(start, stop))
            return 0
        middle = (start + stop) // 2
        d[middle - 1 : middle + 1] -= abs(below[middle - 1])
        levels = 1 + max(divide(start, middle), divide(middle, stop))
        merges.append((start, middle, stop))
        return levels

    levels = divide(0, n)
    with team.agreement():
        my_leaves = leaves[team.rank :: team.size]
        mine = [tridiagonal_eigenpairs(d[k], below[k.start : k.stop - 1], len(d[k])) for k in my_leaves]
    for place, k in enumerate(leaves):
        owner = place % team.size
        d[k], vectors = team.broadcast_object(mine.pop(0) if team.rank == owner else (d[k], d[k]), owner)
        store(q[k, k], vectors)
    for start, middle, stop in merges:
        wanted = count if stop - start == n else stop - start
        _merge(q[start:stop, start:stop], d[start:stop], middle - start, below[middle - 1], wanted)
    counts = SplitCounts(len(merges), levels, max(k.stop - k.start for k in leaves))
    return Eigenpairs(size * d[:count], q[:, :count], counts)
