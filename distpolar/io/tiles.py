"""Moving a matrix between its owners and the ranks that read or write it, one bounded tile at a time.

The entries of a rank's local array are scattered over the file in short runs. So this is two-phase I/O: each
rank accesses an equal fraction of the file in long contiguous runs, and the ranks exchange entries with their
owners. No file access is collective, so a rank that fails cannot leave others waiting inside the MPI library.
"""

from collections.abc import Callable, Iterator, Sequence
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

# A range of rows and a range of columns.
Tile = tuple[slice, slice]
# A function that reads the entries of a tile, in row-major order.
Fetch = Callable[[slice, slice], Array]
# A function that opens a file on the calling rank, as a context that gives the function to read it with.
FetchOpener = Callable[[], AbstractContextManager[Fetch]]
# The rows, the columns and the values of some entries.
Entries = tuple[Array, Array, Array]
# The indices of some rows and of some columns, which select a submatrix.
_Places = tuple[Array, Array]

# A tile has about this many entries at most, which bounds the buffers of a rank.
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


class PartOnly(DistMatrix):
    """A target for `read_tiles` and `read_entries` that stands for a square matrix of this `order`.

    Only the submatrix on the ascending `indices` is read, into `kept`. The local array takes no memory.
    """

    def __init__(self, order: int, indices: Array, kept: DistMatrix) -> None:
        grid = kept.grid
        rows = Axis(order, order, grid.process_column)
        columns = Axis(order, order, grid.process_row)
        super().__init__(
            grid, rows, columns, np.broadcast_to(kept.dtype.type(0), (rows.count, columns.count))
        )
        self.indices = indices
        self.kept = kept

    def span_of(self, stored: slice) -> slice:
        """The rows or columns of `kept` that lie in this range of the stored matrix."""
        start, stop = np.searchsorted(self.indices, [stored.start, stored.stop]).tolist()
        return slice(start, stop)


def filled_part(target: DistMatrix) -> tuple[DistMatrix, Array | slice]:
    """The matrix that holds what was read into `target`, and the stored index of each of its rows."""
    if isinstance(target, PartOnly):
        return target.kept, target.indices
    return target, slice(None)


def _rounded_up_quotient(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor


def tiles_of(a: DistMatrix, chunk: tuple[int, int] | None = None) -> Iterator[Tile]:
    """Cover `a` in row-major order with tiles made of whole chunks; by default, of whole rows."""
    rows, columns = a.shape
    if rows == 0 or columns == 0:
        return
    chunk_height, chunk_width = chunk or (1, columns)
    # A small matrix is cut into a tile for each rank.
    entries = min(TILE_ENTRIES, _rounded_up_quotient(rows * columns, a.grid.size))
    # A tile grows in width first, and then in height.
    chunks_across = max(1, entries // (chunk_height * chunk_width))
    width = min(columns, chunks_across * chunk_width)
    chunks_down = max(1, _rounded_up_quotient(entries, chunk_height * width))
    height = chunks_down * chunk_height
    for i in range(0, rows, height):
        for j in range(0, columns, width):
            yield slice(i, min(i + height, rows)), slice(j, min(j + width, columns))


def _shape_of(tile: Tile) -> tuple[int, int]:
    rows, columns = tile
    return rows.stop - rows.start, columns.stop - columns.start


def _rounds(tiles: Iterator[Tile], ranks: int) -> Iterator[Sequence[Tile]]:
    """Group the tiles into rounds. In each, rank k accesses tile k, if the round has that many."""
    while tiles_of_round := list(islice(tiles, ranks)):
        yield tiles_of_round


def _places_by_owner(a: DistMatrix, tile: Tile) -> dict[int, _Places]:
    """For each rank that owns a part of the tile, the rows and columns of that part within the tile."""
    rows, columns = tile
    rows_by_owner = group_by(a.rows.owners(np.arange(rows.start, rows.stop)))
    columns_by_owner = group_by(a.columns.owners(np.arange(columns.start, columns.stop)))
    # In a transposed view, the two axes of the grid have changed roles.
    ranks = a.grid.ranks if a.order == "F" else a.grid.ranks.T
    places = {}
    for row_owner, i in rows_by_owner.items():
        for column_owner, j in columns_by_owner.items():
            places[int(ranks[row_owner, column_owner])] = (i, j)
    return places


def _local_parts(a: DistMatrix, tiles: Sequence[Tile]) -> dict[int, Array]:
    """Views of what this rank owns of each rank's tile. Ranks of whose tile it owns nothing are left out."""
    parts = {}
    for peer, (rows, columns) in enumerate(tiles):
        part = a.local[a.rows.local(rows), a.columns.local(columns)]
        if part.size:
            parts[peer] = part
    return parts


def _all_places(part: Array) -> _Places:
    return np.arange(part.shape[0]), np.arange(part.shape[1])


def _extract_part(values: Array, places: _Places) -> Array:
    """A submatrix of a row-major tile. It is a copy unless it is the whole tile."""
    i, j = places
    if values.shape == (len(i), len(j)):
        return values
    part = np.empty((len(i), len(j)), values.dtype)
    # `copy_entries` is made for column-major arrays, so it gets the transposes.
    copy_entries(part.T, _all_places(part.T), values.T, (j, i))
    return part


def _insert_part(values: Array, places: _Places, part: Array) -> None:
    """Set a submatrix of a row-major tile."""
    i, j = places
    copy_entries(values.T, (j, i), part.T, _all_places(part.T))


def _exchange(a: DistMatrix, outgoing: dict[int, Array], shapes: dict[int, Any]) -> dict[int, Array]:
    """Send row-major parts, and return those of the given shapes that arrive, this rank's own among them."""
    team = a.grid.everyone
    kept = {}
    if team.rank in outgoing:
        kept[team.rank] = outgoing.pop(team.rank)
    incoming = {peer: np.empty(shape, a.dtype) for peer, shape in shapes.items() if peer != team.rank}
    team.exchange(outgoing, incoming)
    return kept | incoming


def _read_diagonal_tiles(
    target: DiagonalOnly, opener: FetchOpener, chunk: tuple[int, int] | None, readers: int
) -> None:
    """Fetch the tiles that the diagonal passes through. A stream has tiles of whole rows, and skips none."""
    team = target.grid.everyone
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


def _fetch_kept(target: PartOnly, fetch: Fetch, tile: Tile, height: int | None) -> Array:
    """Read the kept entries of a stored tile.

    Its rows can be fetched in units of this `height`, and units without a kept row are skipped. A stream has
    no such units.
    """
    rows, columns = tile
    kept_rows = target.indices[target.span_of(rows)]
    kept_columns = target.indices[target.span_of(columns)] - columns.start
    runs = [(rows, kept_rows)]
    if height is not None:
        runs = []
        for run in np.split(kept_rows, np.flatnonzero(np.diff(kept_rows // height) > 1) + 1):
            start = int(run[0]) // height * height
            stop = min((int(run[-1]) // height + 1) * height, rows.stop)
            runs.append((slice(start, stop), run))
    pieces = []
    for span, run in runs:
        values = np.reshape(fetch(span, columns), _shape_of((span, columns)))
        pieces.append(values[np.ix_(run - span.start, kept_columns)])
    return np.vstack(pieces)


def _split_among_owners(target: DistMatrix, entries: Array, tile: Tile) -> dict[int, Array]:
    """Split the entries of a tile into a part for each rank that owns some of it."""
    values = np.ascontiguousarray(entries, target.dtype).reshape(_shape_of(tile))
    return {owner: _extract_part(values, places) for owner, places in _places_by_owner(target, tile).items()}


def _scatter_parts(target: DistMatrix, tiles: Sequence[Tile], outgoing: dict[int, Array]) -> None:
    """Send this rank's parts to their owners, and store what it owns of the round's tiles. Collective."""
    destinations = _local_parts(target, tiles)
    shapes = {peer: destination.shape for peer, destination in destinations.items()}
    for peer, part in _exchange(target, outgoing, shapes).items():
        assign(destinations[peer], part)


def read_tiles(
    target: DistMatrix, opener: FetchOpener, chunk: tuple[int, int] | None = None, *, streamed: bool = False
) -> None:
    """Fill `target` with the tiles that the ranks fetch in turn, or rank 0 in order if `streamed`."""
    team = target.grid.everyone
    readers = 1 if streamed else team.size
    if isinstance(target, DiagonalOnly):
        _read_diagonal_tiles(target, opener, chunk, readers)
        return
    matrix, _ = filled_part(target)
    height = None if streamed else (chunk or (1,))[0]

    def place_of(tile: Tile) -> Tile:
        """The tile of `matrix` that a stored tile fills."""
        if isinstance(target, PartOnly):
            return target.span_of(tile[0]), target.span_of(tile[1])
        return tile

    def entries_of(fetch: Fetch, tile: Tile) -> Array:
        return _fetch_kept(target, fetch, tile, height) if isinstance(target, PartOnly) else fetch(*tile)

    stored_tiles = (tile for tile in tiles_of(target, chunk) if streamed or min(_shape_of(place_of(tile))))
    # A rank opens the file when it gets its first tile, and keeps it open.
    fetch = None
    with ExitStack() as opened:
        for tiles in _rounds(stored_tiles, readers):
            places = [place_of(tile) for tile in tiles]
            outgoing = {}
            with team.agreement(), decoding():
                if team.rank < len(tiles):
                    if fetch is None:
                        fetch = opened.enter_context(opener())
                    outgoing = _split_among_owners(
                        matrix, entries_of(fetch, tiles[team.rank]), places[team.rank]
                    )
            with Communicating():
                _scatter_parts(matrix, places, outgoing)


def _gather_tile(a: DistMatrix, tiles: Sequence[Tile]) -> tuple[int, Array] | None:
    """The first row and the entries of this rank's tile of a round, or None if it has none. Collective."""
    outgoing = {}
    for peer, part in _local_parts(a, tiles).items():
        outgoing[peer] = np.empty(part.shape, a.dtype)
        assign(outgoing[peer], part)
    has_tile = a.grid.rank < len(tiles)
    places = _places_by_owner(a, tiles[a.grid.rank]) if has_tile else {}
    shapes = {owner: (len(i), len(j)) for owner, (i, j) in places.items()}
    parts = _exchange(a, outgoing, shapes)
    if not has_tile:
        return None
    tile = tiles[a.grid.rank]
    if len(parts) == 1:
        (values,) = parts.values()
    else:
        values = np.empty(_shape_of(tile), a.dtype)
        for owner, part in parts.items():
            _insert_part(values, places[owner], part)
    rows, _ = tile
    return rows.start, values


def gathered_tiles(a: DistMatrix) -> Iterator[tuple[int, Array] | None]:
    """In each round, yield (index of the first row, rows) for this rank to write, or None. Collective."""
    for tiles in _rounds(tiles_of(a), a.grid.size):
        with Communicating():
            gathered = _gather_tile(a, tiles)
        yield gathered


def _add_entries(target: DistMatrix, entries: Entries) -> None:
    """Add those of the entries that this rank holds to `target`. Repeated ones are summed."""
    i, j, values = entries
    if isinstance(target, DiagonalOnly):
        on_diagonal = i == j
        np.add.at(target.entries, i[on_diagonal], values[on_diagonal].astype(target.dtype))
        return
    if isinstance(target, PartOnly):
        is_kept = np.isin(i, target.indices) & np.isin(j, target.indices)
        i, j = np.searchsorted(target.indices, [i[is_kept], j[is_kept]])
        _add_entries(target.kept, (i, j, values[is_kept]))
        return
    is_local = target.rows.owners(i) == target.rows.team.rank
    is_local &= target.columns.owners(j) == target.columns.team.rank
    local_rows = target.rows.positions(i[is_local])
    local_columns = target.columns.positions(j[is_local])
    np.add.at(target.local, (local_rows, local_columns), values[is_local].astype(target.dtype))


def read_entries(batches: Callable[[], Any], target: DistMatrix) -> None:
    """Add to `target` the `Entries` that the generator `batches()` yields on rank 0. Collective."""
    with closing(batches()) as stream:

        def next_batch() -> Entries | None:
            with decoding():
                return next(stream, None)

        while True:
            batch = target.grid.everyone.on_root(next_batch)
            if batch is None:
                return
            _add_entries(target, batch)
