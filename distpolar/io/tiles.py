"""Moving a matrix between its owners and the ranks that read or write it, one bounded tile at a time.

The entries of a rank's local array are scattered over the file in short runs. So this is two-phase I/O: each
rank accesses an equal fraction of the file in long contiguous runs, and the ranks exchange entries with their
owners. No file access is collective, so a rank that fails cannot leave others waiting inside the MPI library.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from itertools import islice
from typing import Any

import numpy as np

from distpolar.io.source import decoding
from distpolar.kernels.arrays import Array, assign, copy_entries
from distpolar.matrix.axis import Axis, group_by
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.counters import Communicating
from distpolar.runtime.grid import Grid

Tile = tuple[slice, slice]
Fetch = Callable[[slice, slice], Array]
Entries = tuple[Array, Array, Array]

TILE_ENTRIES = 1 << 20


class DiagonalOnly(DistMatrix):
    """A square target for `read_tiles` and `read_entries` that keeps only the `entries` of its diagonal.

    All ranks get them. Its local array takes no memory, and cannot be written.
    """

    def __init__(self, order: int, grid: Grid, dtype: np.dtype[Any]) -> None:
        rows = Axis(order, order, grid.process_column)
        columns = Axis(order, order, grid.process_row)
        super().__init__(grid, rows, columns, np.broadcast_to(dtype.type(0), (rows.count, columns.count)))
        self.entries = np.zeros(order, dtype)


def tiles_of(a: DistMatrix, chunk: tuple[int, int] | None = None) -> Iterator[Tile]:
    """Cover `a` in row-major order with tiles made of whole chunks; by default, of whole rows."""
    rows, columns = a.shape
    if not rows or not columns:
        return
    height, width = chunk or (1, columns)
    entries = min(TILE_ENTRIES, -(-rows * columns // a.grid.size))
    width = min(columns, width * max(1, entries // (height * width)))
    height *= max(1, -(-entries // (height * width)))
    for i in range(0, rows, height):
        for j in range(0, columns, width):
            yield slice(i, min(i + height, rows)), slice(j, min(j + width, columns))


def _rounds(tiles: Iterable[Tile], ranks: int) -> Iterator[Sequence[Tile]]:
    remaining = iter(tiles)
    while batch := list(islice(remaining, ranks)):
        yield batch


def _by_owner(a: DistMatrix, tile: Tile) -> dict[int, tuple[Array, Array]]:
    """For each rank that owns a part of the tile, the rows and columns of that part within the tile."""
    rows, columns = (
        group_by(axis.owners(np.arange(span.start, span.stop)))
        for axis, span in zip((a.rows, a.columns), tile, strict=True)
    )
    ranks = a.grid.ranks if a.order == "F" else a.grid.ranks.T
    return {int(ranks[p, q]): (i, j) for p, i in rows.items() for q, j in columns.items()}


def _my_parts(a: DistMatrix, tiles: Sequence[Tile]) -> dict[int, Array]:
    """Views of what this rank owns of each rank's tile."""
    parts = (a.local[a.rows.local(rows), a.columns.local(columns)] for rows, columns in tiles)
    return {peer: part for peer, part in enumerate(parts) if part.size}


def _whole(part: Array) -> tuple[Array, Array]:
    return np.arange(part.shape[0]), np.arange(part.shape[1])


def _picked(values: Array, index: tuple[Array, Array]) -> Array:
    if values.shape == tuple(map(len, index)):
        return values
    part = np.empty((len(index[0]), len(index[1])), values.dtype)
    copy_entries(part.T, _whole(part.T), values.T, index[::-1])
    return part


def _exchange(a: DistMatrix, outgoing: dict[int, Array], shapes: dict[int, Any]) -> dict[int, Array]:
    """Send row-major parts, and return those of the given shapes that arrive, this rank's own among them."""
    team = a.grid.everyone
    kept = {team.rank: outgoing.pop(team.rank)} if team.rank in outgoing else {}
    incoming = {peer: np.empty(shape, a.dtype) for peer, shape in shapes.items() if peer != team.rank}
    team.exchange(outgoing, incoming)
    return kept | incoming


def _read_diagonal_tiles(
    target: DiagonalOnly,
    opener: Callable[[], AbstractContextManager[Fetch]],
    chunk: tuple[int, int] | None,
    *,
    streamed: bool,
) -> None:
    """Fetch the tiles that the diagonal passes through. A stream has tiles of whole rows, and skips none."""
    team = target.grid.everyone
    readers = 1 if streamed else team.size
    tiles = [
        (rows, columns)
        for rows, columns in tiles_of(target, chunk)
        if rows.start < columns.stop and columns.start < rows.stop
    ]
    with team.agreement(), decoding():
        if team.rank < min(readers, len(tiles)):
            with opener() as fetch:
                for rows, columns in tiles[team.rank :: readers]:
                    values = np.reshape(fetch(rows, columns), (rows.stop - rows.start, -1))
                    indices = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
                    target.entries[indices] = values[indices - rows.start, indices - columns.start]
    team.sum_in_place(target.entries)


def read_tiles(
    target: DistMatrix,
    opener: Callable[[], AbstractContextManager[Fetch]],
    chunk: tuple[int, int] | None = None,
    *,
    streamed: bool = False,
) -> None:
    """Fill `target` with the tiles that the ranks fetch in turn, or rank 0 in order if `streamed`."""
    if isinstance(target, DiagonalOnly):
        _read_diagonal_tiles(target, opener, chunk, streamed=streamed)
        return
    team, fetch = target.grid.everyone, None
    with ExitStack() as opened:
        for tiles in _rounds(tiles_of(target, chunk), 1 if streamed else team.size):
            outgoing = {}
            with team.agreement(), decoding():
                if team.rank < len(tiles):
                    fetch = fetch or opened.enter_context(opener())
                    rows, columns = tile = tiles[team.rank]
                    values = np.ascontiguousarray(fetch(rows, columns), target.dtype)
                    values = values.reshape(rows.stop - rows.start, columns.stop - columns.start)
                    outgoing = {peer: _picked(values, at) for peer, at in _by_owner(target, tile).items()}
            with Communicating():
                mine = _my_parts(target, tiles)
                for peer, part in _exchange(target, outgoing, {k: v.shape for k, v in mine.items()}).items():
                    assign(mine[peer], part)


def gathered_tiles(a: DistMatrix) -> Iterator[tuple[int, Array] | None]:
    """In each round, yield (index of the first row, rows) for this rank to write, or None. Collective."""
    rank = a.grid.rank
    for tiles in _rounds(tiles_of(a), a.grid.size):
        with Communicating():
            outgoing = {}
            for peer, part in _my_parts(a, tiles).items():
                outgoing[peer] = np.empty(part.shape, a.dtype)
                assign(outgoing[peer], part)
            places = _by_owner(a, tiles[rank]) if rank < len(tiles) else {}
            parts = _exchange(a, outgoing, {peer: (len(i), len(j)) for peer, (i, j) in places.items()})
            if len(parts) > 1:
                values = np.empty((tiles[rank][0].stop - tiles[rank][0].start, a.shape[1]), a.dtype)
                for peer, part in parts.items():
                    copy_entries(values.T, places[peer][::-1], part.T, _whole(part.T))
            elif parts:
                (values,) = parts.values()
        yield (tiles[rank][0].start, values) if parts else None


def read_entries(batches: Callable[[], Any], target: DistMatrix) -> None:
    """Add to `target` the (rows, columns, values) that the generator `batches()` yields on rank 0."""
    team = target.grid.everyone

    def advance() -> Entries | None:
        with decoding():
            return next(stream, None)

    with closing(batches()) as stream:
        while (batch := team.on_root(advance)) is not None:
            i, j, values = batch
            if isinstance(target, DiagonalOnly):
                np.add.at(target.entries, i[i == j], values[i == j].astype(target.dtype))
                continue
            mine = target.rows.owners(i) == target.rows.team.rank
            mine &= target.columns.owners(j) == target.columns.team.rank
            places = target.rows.positions(i[mine]), target.columns.positions(j[mine])
            np.add.at(target.local, places, values[mine].astype(target.dtype))
