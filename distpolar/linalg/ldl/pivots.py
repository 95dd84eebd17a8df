"""LDLᴴ factorizations of a small block on one rank, and the test that their pivots must pass afterwards."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, place_of_largest, subtract_outer_product
from distpolar.kernels.flops import count_flops
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.lu.tournament import pivot_order

# On dense matrices, Bunch–Kaufman multipliers exceed 4 about once in a hundred columns, but hardly ever 8.
LARGEST_MULTIPLIER = 8.0
# Bunch and Parlett's threshold between 1 × 1 and 2 × 2 pivots. It bounds L by 2.79.
_ALPHA = (1 + 17**0.5) / 8


class BlockFactors(NamedTuple):
    """block[order][:, order] = L D Lᴴ. `order` may list only some of the block's indices."""

    order: Array
    l: Array  # noqa: E741
    d: BlockDiagonal

    def leading(self, count: int) -> "BlockFactors":
        d = self.d.leading(count)
        count = len(d.singles)
        return BlockFactors(self.order[:count], self.l[:count, :count], d)


def bunch_kaufman(block: Array) -> BlockFactors:
    """LAPACK's factorization of the Hermitian matrix in the lower triangle of `block`."""
    n, name = len(block), "hetrf" if block.dtype.kind == "c" else "sytrf"
    factor, convert = get_lapack_funcs((name, "syconv"), dtype=block.dtype)
    packed_factors, pivots, _ = factor(block, lower=True, lwork=64 * n)
    count_flops(n**3 / 3, block.dtype)
    lower, subdiagonal, _ = convert(packed_factors, pivots, lower=True, overwrite_a=True)
    d = BlockDiagonal.of_hermitian(lower.diagonal(), subdiagonal[: n - 1])
    # LAPACK marks both rows of a 2 × 2 pivot with the negated index that the second row was exchanged with.
    firsts, swaps = np.flatnonzero(pivots < 0)[::2], np.abs(pivots) - 1
    swaps[firsts] = firsts
    lower = np.triu(lower.T, 1).T
    np.fill_diagonal(lower, 1)
    return BlockFactors(pivot_order(swaps), lower, d)


def _dominant_pivots(
    rest: Array, most: int, alpha: float, threshold: float
) -> tuple[list[int], Array, Array]:
    """Eliminate the largest diagonal entries while they reach `alpha` times the largest of their columns.

    Only a pivot's own column is formed, and `rest` is updated once, so this is far faster than a search of
    all entries. Returns the pivots' indices, their columns of L, and their values.
    """
    order, diagonal, free = list[int](), rest.diagonal().real.copy(), np.ones(len(rest), rest.real.dtype)
    lower, columns = (np.empty((len(rest), most), rest.dtype, "F") for _ in range(2))
    for k in range(most):
        index = int(np.abs(diagonal).argmax())
        column = (rest[:, index] - lower[:, :k] @ conjugate(columns[index, :k])) * free
        pivot = column[index].real
        if not (abs(pivot) > threshold and abs(pivot) >= alpha * np.abs(column).max()):
            break
        lower[:, k], columns[:, k] = column / pivot, column
        diagonal -= (lower[:, k] * conjugate(column)).real
        diagonal[index] = free[index] = 0
        order.append(index)
    lower, columns = lower[:, : len(order)], columns[:, : len(order)]
    if order:
        gemm(-1, lower, conjugate(columns).T, 1, rest)
        rest[order], rest[:, order], lower[order, range(len(order))] = 0, 0, 0
    return order, lower, columns[order, range(len(order))].real


def bunch_parlett(block: Array, most: int, alpha: float = _ALPHA, threshold: float = -1.0) -> BlockFactors:
    """Complete pivoting on a whole Hermitian block. Its first pivot is stable if it holds the largest entry.

    A diagonal pivot must reach `alpha` times the largest entry. The elimination stops after `most` columns or
    one more, or once no entry is above `threshold`. With a positive threshold, a diagonal pivot after the
    first is only compared with its own column.
    """
    rest = np.array(block, order="F")
    lower, diagonal, subdiagonal = np.zeros_like(rest), np.zeros_like(rest[0]), np.zeros_like(rest[0])
    order: list[int] = []
    while len(order) < min(most, len(block)):
        (i, j), single = place_of_largest(rest), int(np.abs(rest.diagonal()).argmax())
        largest, k = abs(rest[i, j]), len(order)
        if order and not largest > threshold:
            break
        if not largest:
            order += np.setdiff1d(np.arange(len(block)), order).tolist()
            break
        chosen = [i, j] if i != j and abs(rest[single, single]) < alpha * largest else [single]
        columns, span = rest[:, chosen], slice(k, k + len(chosen))
        diagonal[span] = rest[chosen, chosen].real
        if len(chosen) == 1:
            lower[:, span] = columns / diagonal[k]
        else:
            subdiagonal[k], lower[:, span] = rest[j, i], columns
            BlockDiagonal.of_hermitian(diagonal[span], subdiagonal[k : k + 1]).divide_panel(lower[:, span])
        for multipliers, column in zip(lower[:, span].T, columns.T, strict=True):
            subtract_outer_product(rest, multipliers, conjugate(column))
        for index in chosen:
            rest[index], rest[:, index], lower[index, span] = 0, 0, 0
        order += chosen
        if threshold > 0 and len(chosen) == 1 and (left := min(most, len(block)) - len(order)) > 0:
            chosen, multipliers, values = _dominant_pivots(rest, left, alpha, threshold)
            span = slice(len(order), len(order) + len(chosen))
            lower[:, span], diagonal[span] = multipliers, values
            order += chosen
    count = len(order)
    d = BlockDiagonal.of_hermitian(diagonal[:count], subdiagonal[: count - 1])
    return BlockFactors(np.array(order), lower[order, :count] + np.eye(count, dtype=block.dtype), d)


def bounded_pivots(d: BlockDiagonal, multipliers: Array, bound: float = LARGEST_MULTIPLIER) -> BlockDiagonal:
    """The pivots of d before the first whose largest multiplier exceeds the bound."""
    unbounded = np.flatnonzero(~(multipliers <= bound))
    return d.leading(int(unbounded[0])) if len(unbounded) else d
