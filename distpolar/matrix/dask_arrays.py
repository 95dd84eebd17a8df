"""Filling a local array from a dask array. Imported on first use, since `dask.array` is slow to load."""

from typing import Any

import dask.array
import numpy as np
from dask.base import compute
from dask.delayed import delayed

from distpolar.errors import InputError
from distpolar.kernels.arrays import Array, as_matrix, copy_entries
from distpolar.matrix.axis import Axis


def _overlaps(axis: Axis, sizes: tuple[int, ...]) -> dict[int, tuple[Array, Array]]:
    """For each chunk in which this rank owns indices, their positions in the local array and in the chunk."""
    overlaps, start = {}, 0
    for chunk, size in enumerate(sizes):
        local = axis.local(slice(start, start + size))
        if local.stop > local.start:
            overlaps[chunk] = np.arange(local.start, local.stop), axis.indices[local] - start
        start += size
    return overlaps


def require_dask_matrix(array: Any) -> None:
    if not isinstance(array, dask.array.Array):
        raise InputError(f"from_dask needs a dask array, not {type(array).__name__}")
    if array.ndim != 2:
        raise InputError(f"a matrix has 2 dimensions, but this dask array has shape {array.shape}")
    if np.isnan(array.shape).any():
        raise InputError("the dask array's chunk sizes are unknown; call its compute_chunk_sizes() first")


def fill_from_chunks(local: Array, row_axis: Axis, column_axis: Axis, array: Any) -> None:
    """Compute the chunks of `array` that overlap the local array, and store them. Does not communicate."""
    rows, columns = _overlaps(row_axis, array.chunks[0]), _overlaps(column_axis, array.chunks[1])

    def store(chunk: Any, i: int, j: int) -> None:
        values, declared = as_matrix(chunk), (array.chunks[0][i], array.chunks[1][j])
        if values.shape != declared or not np.can_cast(values.dtype, local.dtype, "same_kind"):
            raise InputError(
                f"chunk ({i}, {j}) of the dask array is {values.dtype} of shape {values.shape}, "
                f"but the array declares {array.dtype} of shape {declared}"
            )
        copy_entries(local, (rows[i][0], columns[j][0]), values, (rows[i][1], columns[j][1]))

    # One graph, so that work shared by chunks is done once, and each chunk is dropped once it is stored.
    chunks, task = array.to_delayed(), delayed(store, pure=False)
    compute([task(chunks[i, j], i, j) for j in columns for i in rows], scheduler="synchronous")
