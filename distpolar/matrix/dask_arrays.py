"""Filling a local array from a dask array, and noticing a dask array that was passed as an ordinary one."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from dask.base import compute, is_dask_collection
from dask.delayed import delayed

from distpolar.errors import InputError, warn
from distpolar.kernels.arrays import Array, as_matrix, copy_entries
from distpolar.matrix.axis import Axis
from distpolar.runtime.team import Team

# The layers of a graph have this name if the workers of a cluster rechunk the array among themselves.
_PEER_TO_PEER_LAYER = "rechunk-p2p"


def warn_if_gathered(array: Any, team: Team) -> None:
    """Warn on the first rank if `array` is a matrix of dask, which is about to be computed whole."""
    if team.rank == 0 and is_dask_collection(array) and getattr(array, "ndim", 0) >= 2:
        warn(
            "this dask array is computed whole, in the memory of each process that passes it; "
            "DistMatrix.from_dask(array, grid) distributes a matrix chunk by chunk"
        )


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
    # This module is slow to load.
    import dask.array

    if not isinstance(array, dask.array.Array):
        raise InputError(f"from_dask needs a dask array, not {type(array).__name__}")
    if array.ndim != 2:
        raise InputError(f"a matrix has 2 dimensions, but this dask array has shape {array.shape}")
    if np.isnan(array.shape).any():
        raise InputError("the dask array's chunk sizes are unknown; call its compute_chunk_sizes() first")


def _client_of(array: Any) -> Any:
    """Return the client of a `distributed` cluster without which the array cannot be computed, or None."""
    # No array needs a cluster unless the caller has loaded that package.
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    futures = distributed.futures_of(array)
    if futures:
        client = futures[0].client
        if client.status != "running":
            raise InputError("the dask array was persisted on a cluster whose client has been closed")
        return client
    if any(name.startswith(_PEER_TO_PEER_LAYER) for name in array.dask.layers):
        return distributed.default_client()
    return None


def _compute_here(chunks: dict[tuple[int, int], Any], store: Callable[[Any, int, int], None]) -> None:
    """Compute and store the delayed chunks on this thread."""
    # One graph, so that work shared by chunks is done once, and each chunk is dropped once it is stored. A
    # cache from the user's configuration would be left with the results of its tasks.
    delayed_store = delayed(store, pure=False)
    tasks = [delayed_store(chunk, i, j) for (i, j), chunk in chunks.items()]
    compute(tasks, scheduler="synchronous", cache={})


def _fetch(client: Any, chunks: dict[tuple[int, int], Any], store: Callable[[Any, int, int], None]) -> None:
    """Have the cluster compute the delayed chunks, and fetch and store one at a time."""
    futures = client.compute(list(chunks.values()))
    for (i, j), future in zip(chunks, futures, strict=True):
        store(future.result(), i, j)


def fill_from_chunks(local: Array, row_axis: Axis, column_axis: Axis, array: Any) -> None:
    """Compute the chunks of `array` that overlap the local array, and store them. Uses no MPI."""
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

    all_chunks = array.to_delayed()
    chunks = {(i, j): all_chunks[i, j] for j in column_overlaps for i in row_overlaps}
    client = _client_of(array)
    if client is None:
        _compute_here(chunks, store)
    else:
        _fetch(client, chunks, store)
