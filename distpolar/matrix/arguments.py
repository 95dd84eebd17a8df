"""Arguments of the public functions, which return arrays for arrays and a DistMatrix for a DistMatrix."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.redistribute import contiguous, converted, redistributed, with_block_size
from distpolar.runtime.grid import Grid

MatrixLike = DistMatrix | ArrayLike


def distributed(a: MatrixLike, name: str = "the matrix") -> DistMatrix:
    """`a` as a finite, non-empty `DistMatrix` that is not transposed and starts at process (0, 0).

    The result may be the caller's own matrix, so it must not be changed.
    """
    if not isinstance(a, DistMatrix):
        a = DistMatrix.from_numpy(a, Grid.alone())
    elif a.order != "F" or a.rows.offset or a.columns.offset:
        a = redistributed(a)
    if not min(a.shape):
        raise InputError(f"{name} is empty: its shape is {a.shape[0]} × {a.shape[1]}")
    require_finite(a, name)
    return a


def like_input(result: DistMatrix, argument: MatrixLike) -> Any:
    """`result` as a `DistMatrix` if the caller's `argument` is one, and otherwise as an array."""
    result = contiguous(result)
    return result if isinstance(argument, DistMatrix) else result.local


def second_operand(b: MatrixLike, a: DistMatrix, name: str) -> DistMatrix:
    """A second argument, distributed as `a` is and in a dtype that holds both. Do not change it."""
    operand = distributed(b, name)
    if operand.grid != a.grid:
        raise InputError(f"{name} must be on the same grid as the matrix, or both must be arrays")
    common_dtype = np.result_type(a.dtype, operand.dtype)
    operand = with_block_size(operand, a.block_size)
    return converted(operand, common_dtype)


def require_tall(a: DistMatrix) -> DistMatrix:
    """Return a, or raise if it has fewer rows than columns."""
    rows, columns = a.shape
    if rows < columns:
        raise InputError(
            f"the matrix is wide ({rows} × {columns}); it needs at least as many rows as columns"
        )
    return a


def checked_shape(shape: Any) -> tuple[int, int] | None:
    """A user's `shape` as two positive integers. None is passed through."""
    if shape is None:
        return None
    if shape_of(shape) != (2,) or not all(isinstance(side, Integral) and int(side) > 0 for side in shape):
        raise InputError(f"a shape is two positive integers, not {shape!r}")
    return int(shape[0]), int(shape[1])


def shape_of(a: MatrixLike) -> tuple[int, ...]:
    """The shape of a, or () if it has none, as a ragged list. `distributed` later says what is wrong."""
    try:
        return a.shape if isinstance(a, DistMatrix) else np.shape(a)
    except ValueError:
        return ()
