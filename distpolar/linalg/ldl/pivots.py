"""LDLᴴ factorizations of a small block on one rank, and the test that their pivots must pass afterwards."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from distpolar.kernels.arrays import Array, conjugate
from distpolar.kernels.blas import gemm, place_of_largest, product, subtract_outer_product
from distpolar.kernels.flops import count_flops
from distpolar.linalg.ldl.block_diagonal import BlockDiagonal
from distpolar.linalg.lu.tournament import pivot_order

# On dense matrices, Bunch–Kaufman multipliers exceed 4 about once in a hundred columns, but hardly ever 8.
LARGEST_MULTIPLIER = 8.0
# Bunch and Parlett's threshold between 1 × 1 and 2 × 2 pivots. It bounds L by 2.79.
_ALPHA = (1 + 17**0.5) / 8
# LAPACK gets the workspace for panels of this width, so that it takes its blocked algorithm.
_LAPACK_PANEL_WIDTH = 64


class BlockFactors(NamedTuple):
    """block[order][:, order] = L D Lᴴ. `order` may list only some of the block's indices."""

    order: Array
    l: Array  # noqa: E741
    d: BlockDiagonal

    def leading(self, count: int) -> "BlockFactors":
        """The factors of the first `count` pivots, or one fewer if that would split a 2 × 2 pivot."""
        d = self.d.leading(count)
        return BlockFactors(self.order[: d.size], self.l[: d.size, : d.size], d)


def bunch_kaufman(block: Array) -> BlockFactors:
    """LAPACK's factorization of the Hermitian matrix in the lower triangle of `block`."""
    n = len(block)
    name = "hetrf" if block.dtype.kind == "c" else "sytrf"
    factor, convert = get_lapack_funcs((name, "syconv"), dtype=block.dtype)
    packed_factors, pivots, _ = factor(block, lower=True, lwork=_LAPACK_PANEL_WIDTH * n)
    count_flops(n**3 / 3, block.dtype)
    lower, subdiagonal, _ = convert(packed_factors, pivots, lower=True, overwrite_a=True)
    d = BlockDiagonal.of_hermitian(lower.diagonal(), subdiagonal[: n - 1])

    # LAPACK marks both rows of a 2 × 2 pivot with the negated index that the second row was exchanged with.
    # It counts from 1, and the first row stays in place.
    swaps = np.abs(pivots) - 1
    firsts = np.flatnonzero(pivots < 0)[::2]
    swaps[firsts] = firsts

    # Unlike `np.tril`, this keeps the triangle column-major.
    lower = np.triu(lower.T, 1).T
    np.fill_diagonal(lower, 1)
    return BlockFactors(pivot_order(swaps), lower, d)


def rejected_places(count: int, size: int) -> Array:
    """The places after the first `count` of `size` pivots. The first goes last, as the others may be good."""
    return np.roll(np.arange(count, size), -1)


def schur_complement(block: Array, factors: BlockFactors, count: int) -> Array:
    """What the first `count` pivots leave of the `rejected_places`. The lower triangle holds the block."""
    rejected = rejected_places(count, len(block))
    indices = factors.order[rejected]
    whole = np.where(np.tri(len(block), dtype=bool), block, conjugate(block).T)
    rows = factors.l[rejected, :count]
    ld = factors.d.leading(count).multiply_panel(rows.copy())
    return whole[indices][:, indices] - product(ld, conjugate(rows).T)


def refactored(block: Array, factors: BlockFactors, count: int) -> BlockFactors:
    """Other factors of the block, which keep the first `count` pivots, but put off the next one."""
    rest = bunch_kaufman(schur_complement(block, factors, count))
    places = np.concatenate([np.arange(count), rejected_places(count, len(block))[rest.order]])
    lower = np.zeros(block.shape, block.dtype, order="F")
    lower[:, :count] = factors.l[places, :count]
    lower[count:, count:] = rest.l
    d = BlockDiagonal.joined([factors.d.leading(count), rest.d])
    return BlockFactors(factors.order[places], lower, d)


def _dominant_pivots(
    rest: Array, most: int, alpha: float, threshold: float
) -> tuple[list[int], Array, Array]:
    """Eliminate the largest diagonal entries while they reach `alpha` times the largest of their columns.

    Only a pivot's own column is formed, and `rest` is updated once, so this is far faster than a search of
    all entries. Returns the pivots' indices, their columns of L, and their values.
    """
    n = len(rest)
    order: list[int] = []
    diagonal = rest.diagonal().real.copy()
    # This is 1 in the rows that are not pivots yet, and 0 in the others.
    free = np.ones(n, rest.real.dtype)
    lower = np.empty((n, most), rest.dtype, "F")
    ld = np.empty((n, most), rest.dtype, "F")
    for k in range(most):
        # One column of the Schur complement rest − L (L D)ᴴ.
        index = int(np.abs(diagonal).argmax())
        column = (rest[:, index] - lower[:, :k] @ conjugate(ld[index, :k])) * free
        pivot = column[index].real
        is_acceptable = abs(pivot) > threshold and abs(pivot) >= alpha * np.abs(column).max()
        if not is_acceptable:
            break
        lower[:, k] = column / pivot
        ld[:, k] = column
        diagonal -= (lower[:, k] * conjugate(column)).real
        diagonal[index] = 0
        free[index] = 0
        order.append(index)

    count = len(order)
    lower = lower[:, :count]
    ld = ld[:, :count]
    if order:
        gemm(-1, lower, conjugate(ld).T, 1, rest)
        rest[order] = 0
        rest[:, order] = 0
        lower[order, range(count)] = 0
    return order, lower, ld[order, range(count)].real


class _Elimination:
    """An LDLᴴ factorization in progress, in which rows and columns stay where they are.

    `order` lists the pivots so far. `rest` is the Schur complement, with zeros in their rows and columns.
    """

    def __init__(self, block: Array) -> None:
        self.rest = np.array(block, order="F")
        self.order: list[int] = []
        # L without its unit diagonal, with its columns in pivot order, and the bands of D.
        self._lower = np.zeros_like(self.rest)
        self._diagonal = np.zeros(len(block), block.dtype)
        self._subdiagonal = np.zeros(len(block), block.dtype)

    def eliminate(self, pivot: list[int]) -> None:
        """Eliminate the pivot with these one or two indices."""
        rest = self.rest
        k = len(self.order)
        span = slice(k, k + len(pivot))
        columns = rest[:, pivot]
        multipliers = self._lower[:, span]
        self._diagonal[span] = rest[pivot, pivot].real

        # multipliers = columns · D⁻¹
        if len(pivot) == 1:
            multipliers[...] = columns / self._diagonal[k]
        else:
            self._subdiagonal[k] = rest[pivot[1], pivot[0]]
            d = BlockDiagonal.of_hermitian(self._diagonal[span], self._subdiagonal[k : k + 1])
            multipliers[...] = columns
            d.divide_panel(multipliers)

        # rest −= multipliers · columnsᴴ
        for j in range(len(pivot)):
            subtract_outer_product(rest, multipliers[:, j], conjugate(columns[:, j]))
        for index in pivot:
            rest[index] = 0
            rest[:, index] = 0
            multipliers[index] = 0
        self.order += pivot

    def eliminate_dominant(self, most: int, alpha: float, threshold: float) -> None:
        """Eliminate the `_dominant_pivots`."""
        pivots, multipliers, values = _dominant_pivots(self.rest, most, alpha, threshold)
        k = len(self.order)
        span = slice(k, k + len(pivots))
        self._lower[:, span] = multipliers
        self._diagonal[span] = values
        self.order += pivots

    def finish_with_zero_pivots(self) -> None:
        """Take all remaining indices as pivots, once `rest` is zero."""
        remaining = np.setdiff1d(np.arange(len(self.rest)), self.order)
        self.order += remaining.tolist()

    def factors(self) -> BlockFactors:
        """The factors of the principal submatrix of the pivots so far."""
        count = len(self.order)
        lower = self._lower[self.order, :count] + np.eye(count, dtype=self.rest.dtype)
        d = BlockDiagonal.of_hermitian(self._diagonal[:count], self._subdiagonal[: count - 1])
        return BlockFactors(np.array(self.order), lower, d)


def bunch_parlett(block: Array, most: int, alpha: float = _ALPHA, threshold: float = -1.0) -> BlockFactors:
    """Factor a Hermitian block, given with both triangles, by complete pivoting.

    The first pivot is stable for a larger matrix too, if the block holds its largest entry. A diagonal pivot
    must reach `alpha` times the largest entry. The elimination stops after `most` columns or one more, or
    once no entry is above `threshold`. With a positive threshold, a diagonal pivot after the first is only
    compared with its own column.
    """
    most = min(most, len(block))
    elimination = _Elimination(block)
    rest = elimination.rest
    while len(elimination.order) < most:
        i, j = place_of_largest(rest)
        largest = abs(rest[i, j])
        if elimination.order and not largest > threshold:
            break
        if largest == 0:
            elimination.finish_with_zero_pivots()
            break

        best_on_diagonal = int(np.abs(rest.diagonal()).argmax())
        diagonal_is_small = abs(rest[best_on_diagonal, best_on_diagonal]) < alpha * largest
        if i != j and diagonal_is_small:
            elimination.eliminate([i, j])
        else:
            elimination.eliminate([best_on_diagonal])
            remaining = most - len(elimination.order)
            if threshold > 0 and remaining > 0:
                elimination.eliminate_dominant(remaining, alpha, threshold)
    return elimination.factors()


def bounded_pivots(d: BlockDiagonal, multipliers: Array, bound: float = LARGEST_MULTIPLIER) -> BlockDiagonal:
    """The pivots of d before the first whose largest multiplier exceeds the bound, or is NaN."""
    is_bounded = multipliers <= bound
    if is_bounded.all():
        return d
    first_unbounded = np.flatnonzero(~is_bounded)[0]
    return d.leading(int(first_unbounded))
