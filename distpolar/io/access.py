"""Byte ranges of a file, accessed by each rank on its own: through MPI-IO if there are several ranks."""

import errno
import fcntl
import os
from collections.abc import Callable, Iterator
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

ENDS_EARLY = "it is truncated: the data end before the last entry"

# Locks are tried on this byte, which lies far beyond any data.
_FAR_BYTE = 1 << 62
# Some MPI libraries overrun their buffers on long file names, so names of this many bytes are kept from them.
_LONG_NAME_BYTES = 200


def _has_locks(descriptor: int, *, writing: bool) -> bool:
    """Whether the file system grants locks on byte ranges."""
    kind = fcntl.LOCK_EX if writing else fcntl.LOCK_SH
    try:
        fcntl.lockf(descriptor, kind | fcntl.LOCK_NB, 1, _FAR_BYTE)
        fcntl.lockf(descriptor, fcntl.LOCK_UN, 1, _FAR_BYTE)
    except OSError as error:
        # These errors say that another process holds the lock.
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


def _open_with_mpi(name: str, *, writing: bool) -> Any:
    """An MPI file for this rank alone, or None if MPI-IO cannot open it."""
    # MPI-IO takes what precedes a colon for the type of a file system.
    if ":" in name or len(os.fsencode(name)) >= _LONG_NAME_BYTES:
        return None
    mpi = load_mpi()
    mode = mpi.MODE_WRONLY if writing else mpi.MODE_RDONLY
    try:
        return mpi.File.Open(mpi.COMM_SELF, name, mode)
    except (mpi.Exception, UnicodeError):
        return None


class RankFile:
    """An open file. Accesses are contiguous, and are split into pieces within the limit on MPI messages."""

    def __init__(self, team: Team, path: str | os.PathLike[str], *, writing: bool = False) -> None:
        # The operating system gives clearer error messages than MPI-IO, so it opens the file first.
        self._descriptor = os.open(path, os.O_WRONLY if writing else os.O_RDONLY)
        self.has_locks = team.size > 1 and _has_locks(self._descriptor, writing=writing)
        # ROMIO aborts the job if it cannot get a lock, so a file system without locks gets POSIX calls.
        self._mpi_file = _open_with_mpi(os.fspath(path), writing=writing) if self.has_locks else None

    def __enter__(self) -> "RankFile":
        return self

    def __exit__(self, *_: object) -> None:
        # Errors on closing are ignored, since `sync` is what reports a failed write.
        if self._mpi_file is not None:
            with suppress(load_mpi().Exception):
                self._mpi_file.Close()
        with suppress(OSError):
            os.close(self._descriptor)

    def _through_mpi(self, transfer: Callable[..., None], offset: int, piece: Array) -> int:
        """Transfer a piece by a method of the MPI file, and return its size, or 0 if that fails.

        After a 0, the caller uses POSIX calls, which report the operating system's error if there is one.
        """
        mpi = load_mpi()
        status = mpi.Status()
        try:
            transfer(offset, [piece, mpi.BYTE], status)
        except mpi.Exception:
            return 0
        return piece.size if status.Get_count(mpi.BYTE) == piece.size else 0

    def _read_piece(self, offset: int, piece: Array) -> None:
        if self._mpi_file is not None and self._through_mpi(self._mpi_file.Read_at, offset, piece):
            return
        done = 0
        while done < piece.size:
            moved = os.preadv(self._descriptor, [piece[done:].data], offset + done)
            if not moved:
                raise InputError(ENDS_EARLY)
            done += moved

    def read(self, offset: int, count: int, dtype: DTypeLike) -> Array:
        """The `count` values that begin at byte `offset`."""
        values = np.empty(count, dtype)
        if offset + values.nbytes > os.fstat(self._descriptor).st_size:
            raise InputError(ENDS_EARLY)
        for piece in byte_pieces(values):
            self._read_piece(offset, piece)
            offset += piece.size
        return values

    def _write_piece(self, offset: int, piece: Array) -> None:
        if self._mpi_file is not None and self._through_mpi(self._mpi_file.Write_at, offset, piece):
            return
        with ExitStack() as stack:
            if self.has_locks:
                # On NFS, the lock makes this node write back its bytes only, not a stale copy of their page.
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX, piece.size, offset)
                stack.callback(fcntl.lockf, self._descriptor, fcntl.LOCK_UN, piece.size, offset)
            done = 0
            while done < piece.size:
                moved = os.pwrite(self._descriptor, piece[done:].data, offset + done)
                if not moved:
                    raise OSError(errno.EIO, "a write fell short")
                done += moved

    def write(self, offset: int, values: Array) -> None:
        """Write the values from byte `offset` on."""
        for piece in byte_pieces(values):
            self._write_piece(offset, piece)
            offset += piece.size

    def sync(self) -> None:
        """Wait until what was written is on the disk. A write that failed on its way there raises here."""
        if self._mpi_file is not None:
            self._mpi_file.Sync()
        os.fsync(self._descriptor)


def read_exactly(stream: IO[bytes], count: int, dtype: DTypeLike) -> Array:
    """The next `count` values of a stream. Raises `InputError` if it has fewer."""
    size = count * np.dtype(dtype).itemsize
    data = stream.read(size)
    if len(data) != size:
        raise InputError(ENDS_EARLY)
    return np.frombuffer(data, dtype)


def fill_contiguous(path: str, offset: int, stored: np.dtype[Any], target: DistMatrix) -> None:
    """Read a row-major array that starts `offset` bytes into a file. Collective."""
    width = target.shape[1]

    @contextmanager
    def opener() -> Iterator[Fetch]:
        with RankFile(target.grid.everyone, path) as file:

            def fetch(rows: slice, _: slice) -> Array:
                first_byte = offset + rows.start * width * stored.itemsize
                return file.read(first_byte, (rows.stop - rows.start) * width, stored)

            yield fetch

    read_tiles(target, opener)
