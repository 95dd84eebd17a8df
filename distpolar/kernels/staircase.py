"""Covering a rank's part of a lower triangle with rectangles, each of which is one BLAS call."""

import math
from collections.abc import Iterator

import numpy as np

from distpolar.kernels.arrays import Array

# A lower triangle is covered by a staircase of rectangles. Steps of this width are not subdivided, nor are
# steps of twice the width within one block.
_STEP_WIDTH = 64


def _split_point(columns: Array, first: int, last: int) -> int:
    """The place near the middle of `columns[first:last]` at which that range is cut in two."""
    steps_in_left_half = math.ceil((last - first) / (2 * _STEP_WIDTH))
    middle = first + steps_in_left_half * _STEP_WIDTH
    # Where the columns jump to another block, so does the triangle's edge.
    jumps = first + 1 + np.flatnonzero(np.diff(columns[first:last]) > 1)
    if not len(jumps):
        return middle
    nearest = np.abs(jumps - middle).argmin()
    return int(jumps[nearest])


def staircase(rows: Array, columns: Array) -> Iterator[tuple[slice, slice]]:
    """Few, large rectangles that cover the entries with `rows[i] >= columns[j]`, and little else.

    `rows` and `columns` are the ascending indices of a local array in the whole matrix.
    """

    def cover(bottom: int, first: int, last: int) -> Iterator[tuple[slice, slice]]:
        """The rectangles for the local rows before `bottom` and the local columns `first:last`."""
        top = int(rows.searchsorted(columns[first]))
        if top >= bottom:
            return
        is_one_step = last - first <= _STEP_WIDTH or columns[last - 1] - columns[first] < 2 * _STEP_WIDTH
        if is_one_step:
            yield slice(top, bottom), slice(first, last)
            return

        # The rows below the last column's diagonal entry form one rectangle. A smaller triangle remains.
        rectangle_top = min(bottom, int(rows.searchsorted(columns[last - 1], "right")))
        if rectangle_top < bottom:
            yield slice(rectangle_top, bottom), slice(first, last)
        middle = _split_point(columns, first, last)
        yield from cover(rectangle_top, first, middle)
        yield from cover(rectangle_top, middle, last)

    if len(rows) and len(columns):
        yield from cover(len(rows), 0, len(columns))
