"""The archives of `scipy.sparse.save_npz`, streamed. SciPy's own reader loads all entries at once."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import read_exactly
from distpolar.io.formats.npy import read_header
from distpolar.io.source import Catalog, Source, require_populated
from distpolar.io.tiles import TILE_ENTRIES, Entries, read_entries
from distpolar.kernels.arrays import Array


def sparse_catalog(path: str, name: str, members: Catalog) -> Catalog | None:
    """The matrix that the `members` of an archive describe, or None if they are ordinary arrays."""
    layout = members.notes.get("format")
    if layout is None or not {"data", "shape"} <= members.arrays.keys():
        return None
    shape, data = tuple(members.arrays["shape"].read_small().astype(int).tolist()), members.arrays["data"]
    if layout not in ("csr", "csc", "bsr", "coo", "dia") or len(shape) != 2:
        raise InputError(
            f"sparse arrays of the format {layout} with {len(shape)} dimensions are not supported"
        )
    require_populated(shape, math.prod(data.dimensions))
    fill = partial(read_entries, partial(_entries, path, layout, shape))
    return Catalog({"A": Source(name, "SciPy sparse", shape, data.dtype, fill)})


def _entries(path: str, layout: str, shape: tuple[int, int]) -> Iterator[Entries]:
    with zipfile.ZipFile(path) as archive, ExitStack() as streams:

        def opened(key: str) -> tuple[Callable[[int], Array], tuple[int, ...], Any]:
            """A function that returns the member's next entries, its shape, and its order."""
            stream = streams.enter_context(archive.open(f"{key}.npy"))
            sides, fortran_order, stored, offset = read_header(
                stream, archive.getinfo(f"{key}.npy").file_size
            )
            stream.seek(offset)
            return partial(read_exactly, stream, dtype=stored), sides, "F" if fortran_order else "C"

        def whole(key: str) -> Array:
            take, sides, _ = opened(key)
            return take(sides[0]).astype(np.int64)

        take_values, sides, order = opened("data")
        if layout == "coo":
            take_rows, take_columns = opened("row")[0], opened("col")[0]
        elif layout == "dia":
            offsets = whole("offsets")
        else:
            starts, take_indices = whole("indptr"), opened("indices")[0]
            if starts[0] or (np.diff(starts) < 0).any() or (order == "F" and layout == "bsr"):
                raise InputError("its pointers or blocks are not in the usual order; save it as CSR")
        block = sides[1:] if layout == "bsr" else (1, 1)
        size, total = math.prod(block), math.prod(sides)
        step = size * max(1, TILE_ENTRIES // size)
        for first in range(0, total, step):
            positions = np.arange(first, min(first + step, total))
            values = take_values(len(positions))
            if layout == "coo":
                i, j = take_rows(len(values)), take_columns(len(values))
            elif layout == "dia":
                band, j = np.unravel_index(positions, sides, order)
                i = j - offsets[band]
                inside = (i >= 0) & (i < shape[0]) & (j < shape[1])
                i, j, values = i[inside], j[inside], values[inside]
            else:
                within = np.divmod(positions % size, block[1])
                i = (np.searchsorted(starts, positions // size, side="right") - 1) * block[0] + within[0]
                j = np.repeat(take_indices(len(values) // size).astype(np.int64), size) * block[1] + within[1]
                i, j = (j, i) if layout == "csc" else (i, j)
            if ((i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1])).any():
                raise InputError("it is damaged: an index lies outside the matrix")
            yield i.astype(np.int64), j.astype(np.int64), values
