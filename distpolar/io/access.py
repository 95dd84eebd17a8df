"""Byte ranges of a file, accessed by each rank on its own: through MPI-IO if there are several ranks."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from distpolar.errors import InputError
from distpolar.io.tiles import Fetch, read_tiles
from distpolar.kernels.arrays import Array
from distpolar.matrix.distmatrix import DistMatrix
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.team import Team
from distpolar.runtime.transfers import byte_pieces

_ENDS_EARLY = "it is truncated: the data end before the last entry"
_FAR_BYTE = 1 << 62


def _has_locks(descriptor: int, writing: bool) -> bool:
    """Whether the file system grants locks on byte ranges. The trial is on a byte far beyond any data."""
    try:
        fcntl.lockf(descriptor, (fcntl.LOCK_EX if writing else fcntl.LOCK_SH) | fcntl.LOCK_NB, 1, _FAR_BYTE)
        fcntl.lockf(descriptor, fcntl.LOCK_UN, 1, _FAR_BYTE)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


class RankFile:
    """An open file. Accesses are contiguous, and are split into pieces within the limit on MPI messages."""

    def __init__(self, team: Team, path: str | os.PathLike[str], *, writing: bool = False) -> None:
        # The operating system gives clearer error messages than MPI-IO, so it opens the file first.
        self._descriptor = os.open(path, os.O_WRONLY if writing else os.O_RDONLY)
        self._handle: Any = None
        # ROMIO aborts the job if it cannot get a lock, so a file system without locks gets POSIX calls.
        self.has_locks = team.size > 1 and _has_locks(self._descriptor, writing)
        # MPI-IO takes what precedes a colon for the type of a file system, and some libraries overrun
        # their buffers on long names.
        name = os.fspath(path)
        if self.has_locks and ":" not in name and len(os.fsencode(name)) < 200:
            mpi = load_mpi()
            with suppress(mpi.Exception, UnicodeError):
                mode = mpi.MODE_WRONLY if writing else mpi.MODE_RDONLY
                self._handle = mpi.File.Open(mpi.COMM_SELF, name, mode)

    def __enter__(self) -> "RankFile":
        return self

    def __exit__(self, *_: object) -> None:
        # Errors on closing are ignored, since `sync` is what reports a failed write.
        if self._handle is not None:
            with suppress(load_mpi().Exception):
                self._handle.Close()
        with suppress(OSError):
            os.close(self._descriptor)

    def _through_mpi(self, operation: str, offset: int, piece: Array) -> int:
        """Transfer a piece through MPI-IO, and return its size, or 0 if MPI-IO is not used or fails.

        After a 0, the caller uses POSIX calls, which report the operating system's error if there is one.
        """
        if self._handle is None:
            return 0
        mpi = load_mpi()
        status = mpi.Status()
        try:
            getattr(self._handle, operation)(offset, [piece, mpi.BYTE], status)
        except mpi.Exception:
            return 0
        return piece.size if status.Get_count(mpi.BYTE) == piece.size else 0

    def read(self, offset: int, count: int, dtype: DTypeLike) -> Array:
        values = np.empty(count, dtype)
        if offset + values.nbytes > os.fstat(self._descriptor).st_size:
            raise InputError(_ENDS_EARLY)
        for piece in byte_pieces(values):
            done = self._through_mpi("Read_at", offset, piece)
            while done < piece.size:
                moved = os.preadv(self._descriptor, [piece[done:].data], offset + done)
                if not moved:
                    raise InputError(_ENDS_EARLY)
                done += moved
            offset += piece.size
        return values

    def _through_posix(self, offset: int, piece: Array) -> None:
        """On NFS, the lock makes this node write back its bytes only, and not a stale copy of their page."""
        done = 0
        with ExitStack() as stack:
            if self.has_locks:
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX, piece.size, offset)
                stack.callback(fcntl.lockf, self._descriptor, fcntl.LOCK_UN, piece.size, offset)
            while done < piece.size:
                moved = os.pwrite(self._descriptor, piece[done:].data, offset + done)
                if not moved:
                    raise OSError(errno.EIO, "a write fell short")
                done += moved

    def write(self, offset: int, values: Array) -> None:
        for piece in byte_pieces(values):
            if not self._through_mpi("Write_at", offset, piece):
                self._through_posix(offset, piece)
            offset += piece.size

    def sync(self) -> None:
        if self._handle is not None:
            self._handle.Sync()
        os.fsync(self._descriptor)


def read_exactly(stream: IO[bytes], count: int, dtype: DTypeLike) -> Array:
    size = count * np.dtype(dtype).itemsize
    data = stream.read(size)
    if len(data) != size:
        raise InputError(_ENDS_EARLY)
    return np.frombuffer(data, dtype)


def fill_contiguous(path: str, offset: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    """Read a row-major array that starts `offset` bytes into a file."""
    width = target.shape[1]

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:
            yield lambda rows, _: file.read(
                offset + rows.start * width * stored.itemsize, (rows.stop - rows.start) * width, stored
            )

    read_tiles(target, opener)
