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
_HEAP_MAGIC = b"GCOL\x01"
# A heap and each of its objects begin with 16 bytes that end with a size.
_HEADER = struct.Struct("<H6xQ")


def is_hdf5(path: str) -> bool:
    """HDF5's magic number comes first, or after a user block whose length is a power of two from 512 on."""
    with open(path, "rb") as stream:
        for offset in (0, *(512 << k for k in range(16))):
            stream.seek(offset)
            if stream.read(len(_MAGIC)) == _MAGIC:
                return True
    return False


class _HeapChecking(io.FileIO):
    """Checks the heaps that hold strings as they are read: HDF5 loops for ever if a size in one is wrong."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        if os.pread(self.fileno(), len(_HEAP_MAGIC), start) == _HEAP_MAGIC and not self._is_sound(start):
            raise InputError("it is damaged: the heap that holds its strings is inconsistent")
        return super().readinto(buffer)

    def _header(self, offset: int) -> tuple[int, int]:
        return _HEADER.unpack(os.pread(self.fileno(), _HEADER.size, offset))

    def _is_sound(self, start: int) -> bool:
        offset, end = start + _HEADER.size, start + self._header(start)[1]
        if end > os.fstat(self.fileno()).st_size:
            return False
        while offset + _HEADER.size <= end:
            index, size = self._header(offset)
            # Object 0 is the free space, whose size includes its header.
            step = _HEADER.size + size + -size % 8 if index else size
            if step < _HEADER.size:
                return False
            offset += step
        return offset <= end


@contextmanager
def open_for_headers(path: str) -> Iterator[Any]:
    import h5py

    with _HeapChecking(path) as stream, h5py.File(stream, "r") as file:
        yield file


def open_for_entries(path: str) -> Any:
    import h5py

    # Locks fail on many cluster file systems. A file that this process has open already refuses the option.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")


def plain(value: Any) -> Any:
    """An attribute as a Python string or number, if it is one."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def attribute(item: Any, key: str) -> Any:
    """An attribute, or None. Reading a string whose type is damaged would crash the HDF5 library."""
    import h5py

    if key not in item.attrs:
        return None
    dtype = item.attrs.get_id(key).dtype
    if dtype.hasobject and not h5py.check_string_dtype(dtype):
        raise InputError(f"its attribute {key} is neither a number nor a string")
    return plain(item.attrs[key])
