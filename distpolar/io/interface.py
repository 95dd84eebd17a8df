"""`load` and `save`."""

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
    """The matrix in a file of any readable format: a `DistMatrix` on `grid`, collectively, or else an array.

    `FILE:/name` picks one of several arrays. A file with blocks A and B gives
    H = [[A, B], [−conj B, −conj A]]. A vector, or a named array of three axes, is an array on every rank.

    shape: the matrix's, for a file that does not state it.
    transposed: the file holds the transpose, as Fortran programs write it.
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
    """Write matrices and small arrays under their names, as in `save("a.h5", A=a, signature=sigma)`.

    One without a name is called A. The suffix gives the format: .npy, .npz, .mat, .mtx, .txt, .dat, .csv, or
    else HDF5. If any is a `DistMatrix`, the call is collective over its grid, and of the arrays rank 0's are
    stored. Returns the files, which appear whole or not at all.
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
