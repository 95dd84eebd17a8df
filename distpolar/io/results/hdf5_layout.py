"""The HDF5 files that distpolar writes: their layout, and reading them back."""

import io
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distpolar.errors import InputError
from distpolar.io.formats.hdf5_file import attribute, is_hdf5, open_for_headers, storable
from distpolar.io.recognition import scan
from distpolar.io.source import (
    FORMAT_VERSION,
    LARGEST_SMALL_ARRAY,
    Source,
    decoding,
    naming,
    require_known_version,
)
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix

Attributes = Mapping[str, str | int | float]
Datasets = Mapping[str, DistMatrix | Array]

# Marks the datasets that were written from a DistMatrix.
_DISTRIBUTED = "distributed"
# Matrices start on a page of their own.
_ALIGNMENT = 4096
# Smaller datasets are packed, since aligning them would waste too much of the file.
_SMALLEST_ALIGNED_BYTES = 16 * _ALIGNMENT


class Skeleton(io.RawIOBase):
    """An output file without the entries of its distributed matrices.

    It is built in memory, since the HDF5 library does not recover from a full disk.
    """

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        """Read what was written at the position. A later write wins, and what was never written is 0."""
        window = bytearray(len(buffer))
        start = self._position
        stop = start + len(window)
        for offset, data in self.writes:
            first = max(offset, start)
            last = min(offset + len(data), stop)
            if first < last:
                window[first - start : last - start] = data[first - offset : last - offset]
        memoryview(buffer)[:] = window
        self._position = stop
        return len(window)


def skeleton_file(skeleton: Skeleton, **settings: Any) -> Any:
    """Open a new HDF5 file that is written to the skeleton. The `settings` are h5py's."""
    import h5py

    return h5py.File(
        skeleton, "w", alignment_threshold=_SMALLEST_ALIGNED_BYTES, alignment_interval=_ALIGNMENT, **settings
    )


def lay_out(datasets: Datasets, attributes: Attributes) -> tuple[Skeleton, dict[str, int]]:
    """Build the skeleton of an HDF5 file, and find the byte offset of each distributed matrix in it."""
    import h5py

    skeleton = Skeleton()
    offsets = {}
    with skeleton_file(skeleton) as file:
        for key, value in {**attributes, "format_version": FORMAT_VERSION}.items():
            file.attrs[key] = storable(value)
        for key, data in datasets.items():
            if isinstance(data, DistMatrix):
                offsets[key] = reserve(file, key, data.shape, data.dtype)
                file[key].attrs[_DISTRIBUTED] = 1
            else:
                array = np.asarray(data)
                is_text = array.dtype.kind == "U"
                file[key] = array.astype(h5py.string_dtype()) if is_text else array
    return skeleton, offsets


def reserve(file: Any, key: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """Create a dataset without writing its entries, and return their byte offset."""
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(key, shape, dtype, dcpl=properties)
    # An empty dataset has no offset.
    return dataset.id.get_offset() or 0


def command_of(path: str) -> str | None:
    """Return the command that wrote this result, or None if it is any other file or no file at all."""
    with suppress(InputError), decoding():
        if os.path.isfile(path) and is_hdf5(path):
            with open_for_headers(path) as file:
                if "format_version" in file.attrs:
                    return attribute(file, "command")
    return None


def read_back(path: str) -> tuple[dict[str, Any], dict[str, Array], dict[str, Source]]:
    """Return a file's attributes, its small arrays, and the sources of its matrices."""
    catalog = scan(path)
    arrays = {}
    matrices = {}
    with naming(path), decoding():
        if not is_hdf5(path):
            raise InputError("it is not an HDF5 file, so it does not say how it was computed")
        with open_for_headers(path) as file:
            attributes = {key: attribute(file, key) for key in file.attrs}
            if "format_version" not in attributes:
                raise InputError("it was not written by distpolar: it has no format_version")
            require_known_version(attributes["format_version"])
            if catalog.refused:
                key, reason = next(iter(catalog.refused.items()))
                raise InputError(f"{key}: {reason}")
            for key, source in catalog.arrays.items():
                if _DISTRIBUTED in file[key].attrs or file[key].size > LARGEST_SMALL_ARRAY:
                    matrices[key] = source
                else:
                    arrays[key] = file[key][...]
    return attributes, arrays, matrices
