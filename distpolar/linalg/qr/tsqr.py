"""The QR factorization of a tall and narrow matrix within a process column, by a reduction tree (TSQR).

J. Demmel, L. Grigori, M. Hoemmen and J. Langou describe it, 2012, doi:10.1137/080731992.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, product
from distpolar.kernels.flops import count_flops
from distpolar.matrix.distmatrix import DistMatrix


class Reduction(NamedTuple):
    """A factorization Q S. The isometry Q is not formed, but given as the function c ↦ Q c."""

    s: Array
    times_q: Callable[[Array], Array]


class _Merge(NamedTuple):
    """A node of the tree. Its Q acts on this rank's `own_height` rows, stacked on those of `child`."""

    child: int
    own_height: int
    times_q: Callable[[Array], Array]


def _unchanged(c: Array) -> Array:
    return c


def local_householder(*blocks: Array) -> tuple[Array, Array, Array]:
    """V, T and R, where the stacked local blocks of rows are (I − V T Vᴴ) [R; 0]."""
    height = sum(len(block) for block in blocks)
    width = blocks[0].shape[1]
    count = min(height, width)
    stack = np.empty((height, width), blocks[0].dtype, order="F")
    np.concatenate(blocks, out=stack)
    geqrt = get_lapack_funcs("geqrt", dtype=stack.dtype)
    factored, t, _ = geqrt(count, stack, overwrite_a=True)
    count_flops(3 * max(height, width) * count**2 - count**3, stack.dtype)
    r = np.triu(factored[:count])
    v = factored[:, :count]
    v[:count] = np.tril(v[:count], -1) + np.eye(count)
    return v, np.triu(t), r


def _local_qr(*blocks: Array) -> Reduction:
    """Write the stacked local blocks of rows as Q S, where S is no taller than wide."""
    height = sum(len(block) for block in blocks)
    if height <= blocks[0].shape[1]:
        return Reduction(np.concatenate(blocks), _unchanged)
    v, t, r = local_householder(*blocks)

    def times_q(c: Array) -> Array:
        """(I − V T Vᴴ) [c; 0]."""
        result = np.zeros((height, c.shape[1]), c.dtype, order="F")
        result[: len(c)] = c
        coefficients = product(t, product(conjugate(v[: len(c)]).T, c))
        gemm(-1, v, coefficients, 1, result)
        return result

    return Reduction(r, times_q)


def tsqr(a: DistMatrix, root: int) -> Reduction:
    """Factor a = Q S by a binary tree over the process column that holds a.

    S is valid only on `root`. The function that applies Q is collective: it takes its argument from `root`,
    and returns each rank's rows of the product.
    """
    team = a.rows.team
    width = a.shape[1]
    if team.size == 1:
        return Reduction(a.local, _unchanged)

    # A rank's place in the tree is counted from the root.
    place = (team.rank - root) % team.size
    height_of_rank = np.bincount(a.rows.owners(np.arange(a.shape[0])), minlength=team.size)
    height_at_place = np.roll(height_of_rank, -root)

    # Up the tree: merge each child's S into this rank's, and send the result to the parent.
    s, times_leaf_q = _local_qr(a.local)
    merges = []
    distance = 1
    while distance < team.size and place % (2 * distance) == 0:
        subtree_height = height_at_place[place + distance : place + 2 * distance].sum()
        child_height = min(width, subtree_height)
        if child_height:
            child = (team.rank + distance) % team.size
            child_s = np.empty((child_height, width), s.dtype)
            team.exchange({}, {child: child_s})
            merged = _local_qr(s, child_s)
            merges.append(_Merge(child, len(s), merged.times_q))
            s = merged.s
        distance *= 2
    parent = (team.rank - distance) % team.size
    if team.rank != root:
        team.exchange({parent: np.ascontiguousarray(s)}, {})

    def times_q(c: Array) -> Array:
        """Down the tree: apply the Q of each merge, and send the child its rows."""
        if team.rank != root:
            c = np.empty(s.shape, s.dtype)
            team.exchange({}, {parent: c})
        for merge in reversed(merges):
            c, child_c = np.split(merge.times_q(c), [merge.own_height])
            team.exchange({merge.child: np.ascontiguousarray(child_c)}, {})
        return times_leaf_q(c)

    return Reduction(s, times_q)
