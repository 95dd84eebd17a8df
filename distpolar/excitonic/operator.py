"""A Hamiltonian that is known only by its products with vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from numpy.typing import DTypeLike

from distpolar.runtime.grid import Grid


@dataclass(frozen=True, eq=False)
class Operator:
    """Stands for both blocks, in `solve` with a count or an energy, in `absorption` and in `dielectric`.

    Parameters
    ----------
    multiply : callable
        `multiply(x, y)` returns Ax + By and conj(B) x + conj(A) y. All four have n rows and a column for
        each vector. x and y are in double precision, and may be overwritten.
    diagonal : array_like or DistMatrix
        That of A, or an approximation such as the transition energies. It only preconditions. All ranks
        give the same vector, or their part of one column.
    coupled : bool
        If False, B is zero, and `multiply(x)` returns Ax.
    dtype : data-type, optional
        The type of the results. By default they have the precision of the diagonal, and are complex if the
        product of a real vector is.
    grid : Grid, optional
        With it, the vectors are `DistMatrix` columns, and all of its ranks make each call together. The
        default is the grid of a distributed diagonal.
    block_size : int, optional
        That of those columns. The default is the diagonal's, or else that of a matrix of order n.

    Examples
    --------
    >>> import numpy as np
    >>> from distpolar import bse
    >>> gaps = np.linspace(5, 50, 1000)[:, None]
    >>> def multiply(x, y):
    ...     return gaps * x + 3 * y, 3 * x + gaps * y
    >>> bse.solve(bse.Operator(multiply, gaps), count=1).energies.round(6)
    array([4.])
    """

    multiply: Callable[..., Any]
    diagonal: Any = field(repr=False)
    _: KW_ONLY
    coupled: bool = True
    dtype: DTypeLike | None = None
    grid: Grid | None = None
    block_size: int | None = None
