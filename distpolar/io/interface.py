"""`load` and `save`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.io.inputs import inspect_array
from distpolar.io.recognition import PathLike
from distpolar.io.results.outputs import check_destination, write_results
from distpolar.io.results.streamed import WRITERS, write_streamed
from distpolar.io.source import require_shape
from distpolar.matrix.arguments import MatrixLike, checked_shape
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import contiguous, redistributed
from distpolar.runtime.grid import Grid


def load(
    path: PathLike,
    grid: Grid | None = None,
    *,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
    shape: tuple[int, int] | None = None,
    transposed: bool = False,
) -> Any:
    """Read the matrix in a file of any readable format.

    Parameters
    ----------
    path : str or path-like
        The file. `FILE:/name` picks one of several arrays. A file with blocks A and B gives
        H = [[A, B], [−conj B, −conj A]].
    grid : Grid, optional
        Distribute the matrix over this grid. All of its ranks must then make the call.
    block_size : int, optional
        By default, it follows from the order and the grid.
    dtype : data-type, optional
        By default, that of the file.
    shape : tuple of int, optional
        The matrix's, for a file that does not state it.
    transposed : bool
        The file holds the transpose, as Fortran programs write it.

    Returns
    -------
    ndarray or DistMatrix
        A `DistMatrix` if there is a grid. A vector, or a named array of three axes, is always an array.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.

    Examples
    --------
    >>> import pathlib, distpolar
    >>> _ = pathlib.Path("table.csv").write_text("1.5,2.5\\n3.5,4.5\\n")
    >>> distpolar.load("table.csv")
    array([[1.5, 2.5],
           [3.5, 4.5]])
    """
    on, shape = grid or Grid.alone(), checked_shape(shape)
    sources = inspect_array(on.everyone, path, shape=shape, transposed=bool(transposed))
    if len(sources[0].dimensions) not in (2, 4):
        return on.everyone.on_root(sources[0].read_small)
    if shape:
        require_shape(sources[0], shape)
    dtype = np.result_type(*(source.dtype for source in sources)) if dtype is None else dtype
    first, *second = (source.read(on, block_size, dtype) for source in sources)
    matrix = contiguous(Paired(first, second[0]).assembled()) if second else first
    return matrix if grid else matrix.local


def save(path: PathLike, *matrix: MatrixLike, overwrite: bool = False, **named: MatrixLike) -> list[Path]:
    """Write matrices and small arrays under their names. The files appear whole or not at all.

    If any is a `DistMatrix`, all ranks of its grid must make the call, and of the arrays rank 0's are stored.

    Parameters
    ----------
    path : str or path-like
        The suffix gives the format: .npy, .npz, .mat, .mtx, .txt, .dat, .csv, or else HDF5.
    *matrix : array_like or DistMatrix
        At most one matrix without a name. It is called A.
    overwrite : bool
        Replace a file that exists.
    **named : array_like, DistMatrix or str
        The others.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    InputError
        If the file exists or cannot be created, or its format cannot hold these arrays.

    Examples
    --------
    >>> import distpolar
    >>> a, sigma = distpolar.gallery.example3(4)
    >>> [path.name for path in distpolar.save("a.h5", a, signature=sigma)]
    ['a.h5']
    """
    if len(matrix) + ("A" in named) > 1 or not (matrix or named):
        raise InputError("save takes at least one matrix, and at most one without a name, which is called A")
    given = {"A": matrix[0], **named} if matrix else named
    grids = {data.grid for data in given.values() if isinstance(data, DistMatrix)} or {Grid.alone()}
    if len(grids) > 1:
        raise InputError("the matrices of one file must be on the same grid")
    team, target = grids.pop().everyone, Path(path)
    with team.agreement():
        datasets = {
            key: data if isinstance(data, DistMatrix) else np.asarray(data) for key, data in given.items()
        }
        if unfit := [key for key, data in datasets.items() if data.dtype.kind not in "biufcU"]:
            raise InputError(f"{unfit[0]} is neither an array of numbers nor a string")
    streamed = target.suffix.lower() in WRITERS
    names = [] if streamed else list(datasets)
    check_destination(team, path, overwrite=overwrite, names=names, shared=not streamed)
    for key, data in datasets.items():
        if isinstance(data, DistMatrix) and data.order != "F":
            datasets[key] = redistributed(data)
    if not streamed:
        return write_results(team, target, datasets, {}, overwrite=overwrite)
    write_streamed(team, target, datasets, overwrite=overwrite)
    return [target]
