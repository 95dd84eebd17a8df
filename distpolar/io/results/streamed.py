"""Writing the formats that are one stream: rank 0 writes, and the other ranks send it tile after tile."""

import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from distpolar.errors import InputError
from distpolar.io import tiles
from distpolar.io.formats.npy import header_for
from distpolar.io.results.hdf5_layout import Datasets
from distpolar.io.results.staging import Stage, require_replaceable, writing
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.team import Team

_LARGEST_MAT_VARIABLE = 2**31 - 256


class _Dataset(NamedTuple):
    """`tiles(by_columns)` yields the rows, or the columns as rows, a few at a time."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    tiles: Callable[[bool], Iterator[Array]]


def _npz(file: IO[bytes], datasets: list[_Dataset]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for data in datasets:
            with archive.open(f"{data.name}.npy", "w", force_zip64=True) as member:
                member.write(header_for(data.shape, data.dtype))
                for tile in data.tiles(False):
                    member.write(tile.tobytes())


def _mat(file: IO[bytes], datasets: list[_Dataset]) -> None:
    """Level 5 without compression. Each field is its type, its length, and its data padded to 8 bytes."""
    file.write(b"MATLAB 5.0 MAT-file, written by distpolar".ljust(124) + b"\0\1IM")
    for data in datasets:
        is_complex, single = data.dtype.kind == "c", data.dtype.char in "fF"
        shape, name = (*data.shape, 1)[:2] if data.shape else (1, 1), data.name.encode()
        size = shape[0] * shape[1] * (4 if single else 8)
        if (
            data.dtype.kind not in "biufc"
            or len(data.shape) > 2
            or size << is_complex > _LARGEST_MAT_VARIABLE
        ):
            raise InputError(f"a MAT-file takes matrices of numbers up to 2 GiB, which {data.name} is not")
        head = struct.pack("<4I4i2I", 6, 8, 6 + single + 0x800 * is_complex, 0, 5, 8, *shape, 1, len(name))
        head += name + bytes(-len(name) % 8)
        file.write(struct.pack("<2I", 14, len(head) + (8 + size + -size % 8 << is_complex)) + head)
        for part in (np.real, np.imag)[: 1 + is_complex]:
            file.write(struct.pack("<2I", 7 if single else 9, size))
            for tile in data.tiles(True):
                file.write(part(tile).astype("<f4" if single else "<f8").tobytes())
            file.write(bytes(-size % 8))


def _only_matrix(datasets: list[_Dataset]) -> _Dataset:
    if len(datasets) > 1 or len(datasets[0].shape) != 2:
        raise InputError("a text file holds one matrix; for more, name a file that ends in .h5 or .npz")
    return datasets[0]


def _matrix_market(file: IO[bytes], datasets: list[_Dataset]) -> None:
    data = _only_matrix(datasets)
    field = "complex" if data.dtype.kind == "c" else "real"
    file.write(f"%%MatrixMarket matrix array {field} general\n{data.shape[0]} {data.shape[1]}\n".encode())
    for tile in data.tiles(True):
        entries = tile.reshape(-1, 1)
        np.savetxt(file, np.hstack([entries.real, entries.imag]) if field == "complex" else entries, "%.17g")


def _table(file: IO[bytes], datasets: list[_Dataset], separator: str = " ") -> None:
    data = _only_matrix(datasets)
    # Every program reads a leading +, and by it the table reader knows that no column holds indices.
    cell = "%+.16e%+.16ej" if data.dtype.kind == "c" else "%+.16e"
    for tile in data.tiles(False):
        np.savetxt(file, tile, [cell] * data.shape[1], separator)


WRITERS: dict[str, Callable[[IO[bytes], list[_Dataset]], None]] = {
    ".npz": _npz,
    ".mat": _mat,
    ".mtx": _matrix_market,
    ".txt": _table,
    ".dat": _table,
    ".csv": lambda file, datasets: _table(file, datasets, ","),
}


def write_streamed(team: Team, path: Path, datasets: Datasets, *, overwrite: bool) -> None:
    """Write a file whose suffix is a key of `WRITERS`. Collective."""

    def gathered(name: str, by_columns: bool, rows: slice) -> Array:
        matrix: Any = datasets[name]
        return matrix[:, rows].to_numpy().T if by_columns else matrix[rows, :].to_numpy()

    def described(name: str, data: DistMatrix | Array) -> _Dataset:
        def requested(by_columns: bool) -> Iterator[Array]:
            if not isinstance(data, DistMatrix):
                yield data.T if by_columns else data
                return
            rows, width = data.T.shape if by_columns else data.shape
            height = max(1, tiles.TILE_ENTRIES // max(1, width))
            for start in range(0, rows, height):
                yield gathered(*team.broadcast_object((name, by_columns, slice(start, start + height))))

        return _Dataset(name, data.shape, data.dtype, requested)

    # Rank 0 always ends the requests, so its failure leaves no rank waiting.
    with team.agreement():
        if team.rank:
            while request := team.broadcast_object(()):
                gathered(*request)
        else:
            try:
                with writing(path):
                    require_replaceable(path, overwrite)
                    with Stage(path) as stage:
                        with open(stage.file, "wb") as file:
                            WRITERS[path.suffix.lower()](
                                file, [described(*item) for item in datasets.items()]
                            )
                        stage.publish(overwrite)
            finally:
                team.broadcast_object(())
