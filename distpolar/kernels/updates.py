"""Deferred local products, so that a task graph can run transfers between them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from distpolar.kernels.arrays import Array
from distpolar.kernels.blas import gemm

# A lower triangle is covered by a staircase of rectangles. Steps of this width are not subdivided.
_STEP_WIDTH = 64


class Update(NamedTuple):
    """target += alpha · left · rightᵀ."""

    target: Array
    alpha: complex
    left: Array
    right: Array

    def apply(self) -> None:
        gemm(self.alpha, self.left, self.right.T, 1, self.target)

    def part(self, rows: slice, columns: slice) -> "Update":
        return Update(self.target[rows, columns], self.alpha, self.left[rows], self.right[columns])


def staircase(rows: Array, columns: Array) -> Iterator[tuple[slice, slice]]:
    """Few, large rectangles that cover the entries with `rows[i] >= columns[j]`, and little else."""

    def cover(bottom: int, first: int, last: int) -> Iterator[tuple[slice, slice]]:
        top = int(np.searchsorted(rows, columns[first]))
        if top >= bottom:
            return
        if last - first <= _STEP_WIDTH:
            yield slice(top, bottom), slice(first, last)
            return
        whole = min(bottom, int(np.searchsorted(rows, columns[last - 1], "right")))
        if whole < bottom:
            yield slice(whole, bottom), slice(first, last)
        middle = first + -(-(last - first) // (2 * _STEP_WIDTH)) * _STEP_WIDTH
        yield from cover(whole, first, middle)
        yield from cover(whole, middle, last)

    if len(rows) and len(columns):
        yield from cover(len(rows), 0, len(columns))


def split_evenly(updates: Iterable[Update], count: int) -> list[list[Update]]:
    """The same work in `count` batches of about equal cost."""
    nonempty = [update for update in updates if update.target.size]
    batch_size = sum(update.target.size for update in nonempty) / count
    batches: list[list[Update]] = [[] for _ in range(count)]
    done = 0
    for update in nonempty:
        rows, columns = update.target.shape
        start = 0
        while start < columns:
            index = min(count - 1, int(done / batch_size))
            columns_left = ((index + 1) * batch_size - done) / rows
            stop = start + max(2, round(columns_left / _STEP_WIDTH)) * _STEP_WIDTH
            stop = columns if columns - stop < 2 * _STEP_WIDTH else stop
            batches[index].append(update.part(slice(None), slice(start, stop)))
            done += rows * (stop - start)
            start = stop
    return batches
