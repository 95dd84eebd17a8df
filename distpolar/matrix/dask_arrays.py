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
    overlaps = {}
    start = 0
    for chunk, size in enumerate(sizes):
        local = axis.local(slice(start, start + size))
        if local.stop > local.start:
            in_local_array = np.arange(local.start, local.stop)
            in_chunk = axis.indices[local] - start
            overlaps[chunk] = (in_local_array, in_chunk)
        start += size
    return overlaps


def require_dask_matrix(array: Any) -> None:
    """Raise unless `array` is a dask array with two axes of known length."""
    if not isinstance(array, dask.array.Array):
        raise InputError(f"from_dask needs a dask array, not {type(array).__name__}")
    if array.ndim != 2:
        raise InputError(f"a matrix has 2 dimensions, but this dask array has shape {array.shape}")
    if np.isnan(array.shape).any():
        raise InputError("the dask array's chunk sizes are unknown; call its compute_chunk_sizes() first")


def fill_from_chunks(local: Array, row_axis: Axis, column_axis: Axis, array: Any) -> None:
    """Compute the chunks of `array` that overlap the local array, and store them. Does not communicate."""
    heights, widths = array.chunks
    row_overlaps = _overlaps(row_axis, heights)
    column_overlaps = _overlaps(column_axis, widths)

    def store(chunk: Any, i: int, j: int) -> None:
        """Copy this rank's entries of the computed chunk (i, j) into the local array."""
        values = as_matrix(chunk)
        declared = (heights[i], widths[j])
        if values.shape != declared or not np.can_cast(values.dtype, local.dtype, "same_kind"):
            raise InputError(
                f"chunk ({i}, {j}) of the dask array is {values.dtype} of shape {values.shape}, "
                f"but the array declares {array.dtype} of shape {declared}"
            )
        local_rows, chunk_rows = row_overlaps[i]
        local_columns, chunk_columns = column_overlaps[j]
        copy_entries(local, (local_rows, local_columns), values, (chunk_rows, chunk_columns))

    # One graph, so that work shared by chunks is done once, and each chunk is dropped once it is stored.
    chunks = array.to_delayed()
    delayed_store = delayed(store, pure=False)
    tasks = [delayed_store(chunks[i, j], i, j) for j in column_overlaps for i in row_overlaps]
    compute(tasks, scheduler="synchronous")
