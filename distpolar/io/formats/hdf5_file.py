"""Opening HDF5 files, so that damage gives an error rather than a hang or a crash."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from distpolar.errors import InputError

_MAGIC = b"\x89HDF\r\n\x1a\n"
# The magic number comes first, or after a user block whose length is a power of two from 512 on.
_USER_BLOCK_BYTES = [512 << k for k in range(16)]

# A global heap holds strings. It and each of its objects begin with 16 bytes that end with a size. Those of
# an object begin with its index.
_HEAP_MAGIC = b"GCOL\x01"
_HEAP_HEADER = struct.Struct("<H6xQ")
_HEAP_ALIGNMENT = 8
_FREE_SPACE_INDEX = 0


def is_hdf5(path: str) -> bool:
    with open(path, "rb") as stream:
        for offset in (0, *_USER_BLOCK_BYTES):
            stream.seek(offset)
            if stream.read(len(_MAGIC)) == _MAGIC:
                return True
    return False


class _HeapCheckingFile(io.FileIO):
    """A file that checks each heap of strings as it is read. HDF5 loops for ever if a size there is wrong."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        is_heap = os.pread(self.fileno(), len(_HEAP_MAGIC), start) == _HEAP_MAGIC
        if is_heap and not self._is_sound_heap(start):
            raise InputError("it is damaged: the heap that holds its strings is inconsistent")
        return super().readinto(buffer)

    def _index_and_size(self, offset: int) -> tuple[int, int]:
        return _HEAP_HEADER.unpack(os.pread(self.fileno(), _HEAP_HEADER.size, offset))

    def _is_sound_heap(self, start: int) -> bool:
        """Whether the heap lies within the file, and its objects follow each other within the heap."""
        _, heap_bytes = self._index_and_size(start)
        end = start + heap_bytes
        if end > os.fstat(self.fileno()).st_size:
            return False
        offset = start + _HEAP_HEADER.size
        while offset + _HEAP_HEADER.size <= end:
            index, size = self._index_and_size(offset)
            if index == _FREE_SPACE_INDEX:
                # The size of the free space includes its header.
                object_bytes = size
            else:
                padding = -size % _HEAP_ALIGNMENT
                object_bytes = _HEAP_HEADER.size + size + padding
            if object_bytes < _HEAP_HEADER.size:
                return False
            offset += object_bytes
        return offset <= end


@contextmanager
def open_for_headers(path: str) -> Iterator[Any]:
    """Open a file with the checks that reading its attributes and strings needs."""
    import h5py

    with _HeapCheckingFile(path) as stream, h5py.File(stream, "r") as file:
        yield file


def open_for_entries(path: str) -> Any:
    """Open a file directly, for reading numbers."""
    import h5py

    # Locks fail on many cluster file systems. A file that this process has open already refuses the option.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")


def storable(value: Any) -> Any:
    """A value as an attribute can hold it. A file name that is not UTF-8 is kept as its bytes."""
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            return np.bytes_(value.encode(errors="surrogateescape"))
    return value


def plain(value: Any) -> Any:
    """An attribute as a Python string or number, if it is one. This undoes `storable`."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value


def attribute(item: Any, key: str) -> Any:
    """The value of an attribute of a group or a dataset, or None if it has none of that name."""
    import h5py

    if key not in item.attrs:
        return None
    # Reading a string whose type is damaged would crash the HDF5 library.
    dtype = item.attrs.get_id(key).dtype
    if dtype.hasobject and not h5py.check_string_dtype(dtype):
        raise InputError(f"its attribute {key} is neither a number nor a string")
    return plain(item.attrs[key])
