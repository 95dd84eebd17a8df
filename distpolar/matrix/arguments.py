"""The rule of every public function: arrays in give arrays out, a DistMatrix in gives DistMatrix out."""

from typing import Any

from numpy.typing import ArrayLike

from distpolar.errors import InputError
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.elementwise import require_finite
from distpolar.matrix.redistribute import redistributed
from distpolar.runtime.grid import Grid

MatrixLike = DistMatrix | ArrayLike


def distributed(a: MatrixLike, name: str = "the matrix") -> DistMatrix:
    """`a` as a plainly distributed, finite, non-empty matrix. It may be the caller's: do not change it."""
    if not isinstance(a, DistMatrix):
        a = DistMatrix.from_numpy(a, Grid.alone())
    elif a.order != "F" or a.rows.offset or a.columns.offset:
        a = redistributed(a)
    if not min(a.shape):
        raise InputError(f"{name} is empty: its shape is {a.shape[0]} × {a.shape[1]}")
    require_finite(a, name)
    return a


def returned(result: DistMatrix, given: MatrixLike) -> Any:
    """`result` in the form in which the caller gave `given`."""
    return result if isinstance(given, DistMatrix) else result.local
