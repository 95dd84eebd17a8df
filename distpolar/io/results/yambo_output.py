"""Writing Yambo's database of eigenpairs, as NetCDF-4. That is HDF5 in which every axis has a dimension."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distpolar.io.codes.yambo_eigenpairs import DIMENSION_PREFIX, VECTORS, EigenpairDatabase, States
from distpolar.io.results.hdf5_layout import Skeleton, reserve, skeleton_file
from distpolar.io.results.outputs import write_shared
from distpolar.io.results.shared_file import Part
from distpolar.io.source import FORMAT_VERSION
from distpolar.kernels.arrays import Array
from distpolar.runtime.team import Team

# NetCDF knows a dimension without values by this name of its scale, which ends in the length.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10d}"


def _attach_dimensions(file: Any, dataset: Any) -> None:
    """Give each axis the dimension of its length, which is made when it is first needed."""
    for axis, length in zip(dataset.dims, dataset.shape, strict=True):
        name = f"{DIMENSION_PREFIX}{length:010d}"
        if name not in file:
            file.create_dataset(name, (length,), ">f4").make_scale(_BARE_DIMENSION.format(length))
        axis.attach_scale(file[name])


def _lay_out(
    variables: dict[str, Array], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[Skeleton, int]:
    """The file without the entries of its vectors, which have this shape and type, and their offset."""
    skeleton = Skeleton()
    with skeleton_file(skeleton, track_order=True) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, values in variables.items():
            file[name] = values
        offset = reserve(file, VECTORS, shape, dtype)
        for name in (*variables, VECTORS):
            _attach_dimensions(file, file[name])
    return skeleton, offset


def write_eigenpairs(
    team: Team, path: Path, database: EigenpairDatabase, states: States, *, overwrite: bool, foreign: bool
) -> None:
    """Write the database. With `foreign`, even one that Yambo wrote may be overwritten. Collective."""
    variables = database.small_variables(states)
    shape = database.vector_shape(len(states.energies))
    row_bytes = shape[1] * database.complex_dtype.itemsize

    def parts(offset: int) -> Iterator[Part | None]:
        for tile in database.vector_rows(states):
            yield None if tile is None else (offset + tile[0] * row_bytes, tile[1])

    def lay_out() -> tuple[Skeleton, int]:
        return _lay_out(variables, shape, database.real_dtype)

    write_shared(team, path, lay_out, parts, overwrite=overwrite, foreign=foreign)
