"""The public functions that read and write a matrix: `load` and `save`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.io.arguments import checked_dtype, checked_grid, checked_path, checked_switch
from distpolar.io.inputs import inspect_array
from distpolar.io.recognition import PathLike
from distpolar.io.results.outputs import check_destination, write_results
from distpolar.io.results.streamed import WRITERS, write_streamed
from distpolar.io.source import require_shape
from distpolar.kernels.arrays import Array
from distpolar.matrix.arguments import MatrixLike, checked_shape
from distpolar.matrix.dask_arrays import warn_if_gathered
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.matrix.paired import Paired
from distpolar.matrix.redistribute import contiguous, redistributed
from distpolar.runtime.grid import Grid
from distpolar.runtime.team import Team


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
    path = checked_path("path", path)
    reading_grid = checked_grid(grid)
    team = reading_grid.everyone
    shape = checked_shape(shape)
    dtype = checked_dtype(dtype)
    sources = inspect_array(team, path, shape=shape, transposed=checked_switch("transposed", transposed))
    is_matrix = len(sources[0].dimensions) in (2, 4)
    if not is_matrix:
        return team.on_root(sources[0].read_small)
    if shape:
        require_shape(sources[0], shape)
    if dtype is None:
        dtype = np.result_type(*(source.dtype for source in sources))
    matrices = [source.read(reading_grid, block_size, dtype) for source in sources]
    if len(matrices) == 2:
        a, b = matrices
        matrix = contiguous(Paired(a, b).assembled())
    else:
        matrix = matrices[0]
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
    path = checked_path("path", path)
    overwrite = checked_switch("overwrite", overwrite)
    data_by_name = _all_named(matrix, named)
    team = _common_grid(data_by_name).everyone
    with team.agreement():
        datasets = _as_datasets(data_by_name, team)
    target = Path(path)
    # Rank 0 writes a streamed format alone, into one file.
    is_streamed = target.suffix.lower() in WRITERS
    names = [] if is_streamed else list(datasets)
    check_destination(team, path, overwrite=overwrite, names=names, shared=not is_streamed)
    for name, data in datasets.items():
        # The writers do not take a transposed view.
        if isinstance(data, DistMatrix) and data.order != "F":
            datasets[name] = redistributed(data)
    if is_streamed:
        write_streamed(team, target, datasets, overwrite=overwrite)
        return [target]
    return write_results(team, target, datasets, {}, overwrite=overwrite)


def _all_named(unnamed: tuple[MatrixLike, ...], named: dict[str, MatrixLike]) -> dict[str, MatrixLike]:
    """Return the arguments of `save` by their names in the file."""
    if named and not unnamed:
        return named
    if len(unnamed) != 1 or "A" in named:
        raise InputError("save takes at least one matrix, and at most one without a name, which is called A")
    return {"A": unnamed[0], **named}


def _common_grid(data_by_name: dict[str, MatrixLike]) -> Grid:
    """Return the grid of the distributed matrices, or that of this process alone if there are none."""
    grids = {data.grid for data in data_by_name.values() if isinstance(data, DistMatrix)}
    if len(grids) > 1:
        raise InputError("the matrices of one file must be on the same grid")
    return grids.pop() if grids else Grid.alone()


def _as_datasets(data_by_name: dict[str, MatrixLike], team: Team) -> dict[str, DistMatrix | Array]:
    """Return each item as a `DistMatrix`, or as an array of numbers or of text."""
    datasets: dict[str, DistMatrix | Array] = {}
    for name, data in data_by_name.items():
        warn_if_gathered(data, team)
        dataset = data if isinstance(data, DistMatrix) else np.asarray(data)
        if dataset.dtype.kind not in "biufcU":
            raise InputError(f"{name} is neither an array of numbers nor a string")
        datasets[name] = dataset
    return datasets
