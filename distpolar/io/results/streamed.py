"""Writing the formats that are one stream: rank 0 writes, and the other ranks send it tile after tile."""

import struct
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io import tiles
from distpolar.io.formats import matlab
from distpolar.io.formats.npy import header_for
from distpolar.io.results.hdf5_layout import Datasets
from distpolar.io.results.staging import Stage, require_replaceable, writing
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

# MATLAB reads variables of up to 2 GiB. This leaves room for their flags, dimensions and name.
_LARGEST_MAT_VARIABLE = 2**31 - 256


class _Dataset(NamedTuple):
    """An array as the writers see it. `rows()` yields a few of its rows at a time.

    `columns()` does the same for its transpose.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: Callable[[], Iterator[Array]]
    columns: Callable[[], Iterator[Array]]


def _write_npz(file: IO[bytes], datasets: list[_Dataset]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for dataset in datasets:
            with archive.open(f"{dataset.name}.npy", "w", force_zip64=True) as member:
                member.write(header_for(dataset.shape, dataset.dtype))
                for tile in dataset.rows():
                    member.write(tile.tobytes())


def _write_mat(file: IO[bytes], datasets: list[_Dataset]) -> None:
    """Write a MAT-file of level 5, without compression. `formats/matlab.py` describes its layout."""
    file.write(b"MATLAB 5.0 MAT-file, written by distpolar".ljust(matlab.HEADER_TEXT_BYTES))
    file.write(matlab.LITTLE_ENDIAN_MARK)
    for dataset in datasets:
        _write_mat_variable(file, dataset)


def _mat_tag(element_type: int, size: int) -> bytes:
    return struct.pack("<2I", element_type, size)


def _mat_element(element_type: int, data: bytes) -> bytes:
    return _mat_tag(element_type, len(data)) + data + bytes(matlab.padding(len(data)))


def _write_mat_variable(file: IO[bytes], dataset: _Dataset) -> None:
    """Write one array as a matrix. A vector becomes a column, and a scalar 1 × 1."""
    if dataset.dtype.char in "fF":
        flags = matlab.SINGLE_CLASS
        element_type = matlab.SINGLE
        stored: np.dtype[Any] = np.dtype("<f4")
    else:
        flags = matlab.DOUBLE_CLASS
        element_type = matlab.DOUBLE
        stored = np.dtype("<f8")
    parts: list[Callable[[Array], Array]] = [np.real]
    if dataset.dtype.kind == "c":
        flags |= matlab.COMPLEX_FLAG
        parts.append(np.imag)
    rows = dataset.shape[0] if len(dataset.shape) > 0 else 1
    columns = dataset.shape[1] if len(dataset.shape) > 1 else 1
    part_bytes = rows * columns * stored.itemsize
    is_matrix_of_numbers = dataset.dtype.kind in "biufc" and len(dataset.shape) <= 2
    if not is_matrix_of_numbers or len(parts) * part_bytes > _LARGEST_MAT_VARIABLE:
        raise InputError(f"a MAT-file takes matrices of numbers up to 2 GiB, which {dataset.name} is not")

    # The word after the flags is used only by sparse matrices.
    header = _mat_element(matlab.UINT32, struct.pack("<2I", flags, 0))
    header += _mat_element(matlab.INT32, struct.pack("<2i", rows, columns))
    header += _mat_element(matlab.INT8, dataset.name.encode())
    padding = matlab.padding(part_bytes)
    part_element_bytes = matlab.TAG_BYTES + part_bytes + padding
    file.write(_mat_tag(matlab.MATRIX, len(header) + len(parts) * part_element_bytes))
    file.write(header)
    for part in parts:
        file.write(_mat_tag(element_type, part_bytes))
        for tile in dataset.columns():
            file.write(part(tile).astype(stored).tobytes())
        file.write(bytes(padding))


def _only_matrix(datasets: list[_Dataset]) -> _Dataset:
    if len(datasets) > 1 or len(datasets[0].shape) != 2:
        raise InputError("a text file holds one matrix; for more, name a file that ends in .h5 or .npz")
    return datasets[0]


def _write_matrix_market(file: IO[bytes], datasets: list[_Dataset]) -> None:
    matrix = _only_matrix(datasets)
    is_complex = matrix.dtype.kind == "c"
    field = "complex" if is_complex else "real"
    file.write(f"%%MatrixMarket matrix array {field} general\n{matrix.shape[0]} {matrix.shape[1]}\n".encode())
    for tile in matrix.columns():
        lines = tile.reshape(-1, 1)
        if is_complex:
            lines = np.hstack([lines.real, lines.imag])
        np.savetxt(file, lines, fmt="%.17g")


def _write_table(file: IO[bytes], datasets: list[_Dataset], separator: str = " ") -> None:
    matrix = _only_matrix(datasets)
    # Every program reads a leading +, and by it the table reader knows that no column holds indices.
    cell = "%+.16e%+.16ej" if matrix.dtype.kind == "c" else "%+.16e"
    for tile in matrix.rows():
        np.savetxt(file, tile, fmt=[cell] * matrix.shape[1], delimiter=separator)


WRITERS: dict[str, Callable[[IO[bytes], list[_Dataset]], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".mtx": _write_matrix_market,
    ".txt": _write_table,
    ".dat": _write_table,
    ".csv": partial(_write_table, separator=","),
}


class _Request(NamedTuple):
    """Rank 0's call for a range of the rows of a distributed matrix, or of its columns."""

    name: str
    span: slice
    by_columns: bool


def _gather(datasets: Datasets, request: _Request) -> Array:
    """The requested rows, or the requested columns as rows. Collective."""
    matrix: Any = datasets[request.name]
    if request.by_columns:
        return matrix[:, request.span].to_numpy().T
    return matrix[request.span, :].to_numpy()


def _tiles(team: Team, datasets: Datasets, name: str, *, by_columns: bool) -> Iterator[Array]:
    """On rank 0, yield the rows or the columns of a dataset, and call on the other ranks for each tile."""
    data = datasets[name]
    if not isinstance(data, DistMatrix):
        yield data.T if by_columns else data
        return
    count, length = data.T.shape if by_columns else data.shape
    count_per_tile = max(1, tiles.TILE_ENTRIES // max(1, length))
    for start in range(0, count, count_per_tile):
        request = _Request(name, slice(start, start + count_per_tile), by_columns)
        team.broadcast_object(request)
        yield _gather(datasets, request)


def _serve_requests(team: Team, datasets: Datasets) -> None:
    """On the other ranks, help to gather each tile that rank 0 calls for, until it broadcasts None."""
    while True:
        request: _Request | None = team.broadcast_object(None)
        if request is None:
            return
        _gather(datasets, request)


def _write_on_root(team: Team, path: Path, datasets: Datasets, *, overwrite: bool) -> None:
    streamed_datasets = []
    for name, data in datasets.items():
        rows = partial(_tiles, team, datasets, name, by_columns=False)
        columns = partial(_tiles, team, datasets, name, by_columns=True)
        streamed_datasets.append(_Dataset(name, data.shape, data.dtype, rows, columns))
    write = WRITERS[path.suffix.lower()]
    with writing(path):
        require_replaceable(path, overwrite)
        with Stage(path) as stage:
            with open(stage.file, "wb") as file:
                write(file, streamed_datasets)
            stage.publish(overwrite)


def write_streamed(team: Team, path: Path, datasets: Datasets, *, overwrite: bool) -> None:
    """Write a file whose suffix is a key of `WRITERS`. Collective."""
    with team.agreement():
        if team.rank == 0:
            try:
                _write_on_root(team, path, datasets, overwrite=overwrite)
            finally:
                # The requests always end, so that a failure leaves no rank waiting.
                team.broadcast_object(None)
        else:
            _serve_requests(team, datasets)
