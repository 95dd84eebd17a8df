"""The archives of `scipy.sparse.save_npz`, streamed. SciPy's own reader loads all entries at once.

The member `data` holds the values. Each layout has other members that say where those belong.
"""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from distpolar.errors import InputError
from distpolar.io.access import read_exactly
from distpolar.io.formats.npy import read_header
from distpolar.io.source import Catalog, Source, require_populated
from distpolar.io.tiles import TILE_ENTRIES, Entries, read_entries
from distpolar.kernels.arrays import Array

_LAYOUTS = ("csr", "csc", "bsr", "coo", "dia")


def sparse_catalog(path: str, name: str, members: Catalog) -> Catalog | None:
    """The matrix that the `members` of an archive describe, or None if they are ordinary arrays."""
    layout = members.notes.get("format")
    if layout is None or "data" not in members.arrays or "shape" not in members.arrays:
        return None
    shape = tuple(members.arrays["shape"].read_small().astype(int).tolist())
    if layout not in _LAYOUTS or len(shape) != 2:
        raise InputError(
            f"sparse arrays of the format {layout} with {len(shape)} dimensions are not supported"
        )
    data = members.arrays["data"]
    require_populated(shape, math.prod(data.dimensions))
    fill = partial(read_entries, partial(_entries, path, layout, shape))
    return Catalog({"A": Source(name, "SciPy sparse", shape, data.dtype, fill)})


class _Member:
    """An array of the archive, which is read from front to back. It stays open as long as `streams`."""

    def __init__(self, archive: zipfile.ZipFile, streams: ExitStack, key: str) -> None:
        filename = f"{key}.npy"
        self._stream = streams.enter_context(archive.open(filename))
        self.header = read_header(self._stream, archive.getinfo(filename).file_size)
        self._stream.seek(self.header.offset)

    def take(self, count: int) -> Array:
        """The next `count` entries."""
        return read_exactly(self._stream, count, self.header.stored)

    def all_indices(self) -> Array:
        """The whole of a vector of integers."""
        return self.take(self.header.shape[0]).astype(np.int64)

    def batches(self, block_entries: int = 1) -> Iterator[tuple[Array, Array]]:
        """Yield the positions and the values of all entries, a tile's worth of whole blocks at a time."""
        total = math.prod(self.header.shape)
        batch_entries = block_entries * max(1, TILE_ENTRIES // block_entries)
        for first in range(0, total, batch_entries):
            positions = np.arange(first, min(first + batch_entries, total))
            yield positions, self.take(len(positions))


def _entries(path: str, layout: str, shape: tuple[int, int]) -> Iterator[Entries]:
    """Yield the matrix's entries in batches, and check that they lie inside it."""
    with zipfile.ZipFile(path) as archive, ExitStack() as streams:
        member = partial(_Member, archive, streams)
        data = member("data")
        if layout == "coo":
            batches = _coordinate_entries(data, member("row"), member("col"))
        elif layout == "dia":
            batches = _diagonal_entries(data, member("offsets").all_indices(), shape)
        else:
            batches = _compressed_entries(data, member("indptr").all_indices(), member("indices"), layout)
        for i, j, values in batches:
            outside = (i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1])
            if outside.any():
                raise InputError("it is damaged: an index lies outside the matrix")
            yield i.astype(np.int64), j.astype(np.int64), values


def _coordinate_entries(data: _Member, rows: _Member, columns: _Member) -> Iterator[Entries]:
    """Yield the entries of COO, which lists a row and a column for each value."""
    for _, values in data.batches():
        yield rows.take(len(values)), columns.take(len(values)), values


def _diagonal_entries(data: _Member, offsets: Array, shape: tuple[int, int]) -> Iterator[Entries]:
    """Yield the entries of DIA, where data[k, j] is the entry (j − offsets[k], j) if the matrix has that."""
    for positions, values in data.batches():
        k, j = np.unravel_index(positions, data.header.shape, "F" if data.header.fortran_order else "C")
        i = j - offsets[k]
        inside = (i >= 0) & (i < shape[0]) & (j < shape[1])
        yield i[inside], j[inside], values[inside]


def _compressed_entries(data: _Member, starts: Array, indices: _Member, layout: str) -> Iterator[Entries]:
    """Yield the entries of BSR, CSR or CSC.

    In BSR, the blocks of block row k lie from `starts[k]` up to `starts[k + 1]`, and `indices` has the block
    column of each. CSR is BSR with 1 × 1 blocks, and CSC is the CSR of the transpose.
    """
    has_blocks = layout == "bsr"
    if starts[0] != 0 or (np.diff(starts) < 0).any() or (has_blocks and data.header.fortran_order):
        raise InputError("its pointers or blocks are not in the usual order; save it as CSR")
    block_shape = data.header.shape[1:] if has_blocks else (1, 1)
    block_entries = math.prod(block_shape)
    for positions, values in data.batches(block_entries):
        i_in_block, j_in_block = np.divmod(positions % block_entries, block_shape[1])
        block_rows = np.searchsorted(starts, positions // block_entries, side="right") - 1
        block_columns = indices.take(len(values) // block_entries).astype(np.int64)
        i = block_rows * block_shape[0] + i_in_block
        j = np.repeat(block_columns, block_entries) * block_shape[1] + j_in_block
        if layout == "csc":
            i, j = j, i
        yield i, j, values
