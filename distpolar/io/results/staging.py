"""Writing files atomically: each appears complete or not at all. All of this runs on one rank.

A file is written in a hidden folder beside its destination, and then renamed. The writer holds a lock in
that folder, which tells later runs whether the folder is in use or was left by a run that was killed.
"""

import errno
import fcntl
import os
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from distpolar.errors import DistpolarError, InputError
from distpolar.io.codes.ownership import describe_foreign
from distpolar.io.source import cause_of
from distpolar.wording import option

# Between these, a folder's name has a tag of the file's name, a tag of the host, and a random part.
_PREFIX = ".distpolar-"
_SUFFIX = ".partial"
# A lock may be invisible to other nodes, so folders that they made for other files are kept this long.
_ABANDONED_SECONDS = 24 * 3600
# A temporary file keeps this much of its destination's suffix, so that its name is never too long.
_LONGEST_SUFFIX = 16


@contextmanager
def writing(path: object, failure: type[DistpolarError] = DistpolarError) -> Iterator[None]:
    """Report a failure of the system or of MPI-IO with the destination's name."""
    try:
        yield
    except (OSError, RuntimeError, MemoryError) as error:
        raise failure(f"{path}: it cannot be written ({cause_of(error)})") from error


def require_replaceable(path: Path, overwrite: bool, *, foreign: bool = False) -> None:
    """Raise `InputError` unless the name is free, or is that of a regular file that may be overwritten.

    A file of a physics code may be overwritten only by a `foreign` one, which is written for that code.
    """
    if path.is_dir():
        raise InputError(f"{path}: it is a directory; name a file")
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"{path}: it is not a regular file")
    owner = None if foreign else describe_foreign(path)
    if owner:
        raise InputError(f"{path}: it is {owner}, which is never replaced; name another file")
    if not overwrite:
        raise InputError(f"{path}: it exists already; pass {option('overwrite', True)} to replace it")


def name_tag(text: str) -> str:
    """Eight hexadecimal digits that stand for a name of any length."""
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def _is_locked(folder: Path) -> bool | None:
    """Whether a live process holds the folder's lock, or None if that cannot be determined."""
    try:
        with open(folder / "lock", "r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _is_abandoned(folder: Path, destination: Path) -> bool:
    """Whether a temporary folder beside `destination` was left by a run that has ended."""
    file_tag, host_tag = folder.name.removeprefix(_PREFIX).split("-")[:2]
    is_locked = _is_locked(folder)
    if is_locked:
        return False
    if file_tag == name_tag(destination.name):
        return True
    # A free lock proves that its owner is dead only on the host where that ran.
    if is_locked is False and host_tag == name_tag(socket.gethostname()):
        return True
    return time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS


def _remove_abandoned(destination: Path) -> None:
    for folder in destination.parent.glob(f"{_PREFIX}*-*-*{_SUFFIX}"):
        with suppress(OSError):
            if _is_abandoned(folder, destination):
                shutil.rmtree(folder)


class Stage:
    """A temporary folder for writing one file. `publish` moves the file to its destination.

    Leaving the context removes the folder and whatever is still in it. `foreign` is as for
    `require_replaceable`.
    """

    def __init__(self, path: Path, *, foreign: bool = False) -> None:
        self.path = path
        self._foreign = foreign
        # A symbolic link stays, and the file that it points to is replaced.
        self.destination = Path(os.path.realpath(path))

    def __enter__(self) -> "Stage":
        _remove_abandoned(self.destination)
        prefix = f"{_PREFIX}{name_tag(self.destination.name)}-{name_tag(socket.gethostname())}-"
        self._folder = Path(tempfile.mkdtemp(suffix=_SUFFIX, prefix=prefix, dir=self.destination.parent))
        # The suffix stays, since plotting libraries choose a format by it.
        self.file = self._folder / f"new{self.path.suffix[:_LONGEST_SUFFIX]}"
        self._earlier = self._folder / "earlier"
        self._lock: int | None = None
        try:
            # The lock gets its name only once it is held, so that no other run finds it free.
            self._lock = os.open(self._folder / "locking", os.O_RDWR | os.O_CREAT)
            with suppress(OSError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.rename(self._folder / "locking", self._folder / "lock")
            self.file.touch()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)
        shutil.rmtree(self._folder, ignore_errors=True)

    def publish(self, overwrite: bool) -> None:
        """Move the finished file to its destination, and wait until it is on the disk."""
        require_replaceable(self.path, overwrite, foreign=self._foreign)
        _sync(self.file)
        if overwrite:
            self._replace_destination()
        else:
            self._create_destination()
        with suppress(OSError):
            _sync(self.destination.parent)

    def _replace_destination(self) -> None:
        # An earlier file passes its permissions on, and is kept under a second name for `withdraw`.
        with suppress(OSError):
            shutil.copymode(self.destination, self.file)
            os.link(self.destination, self._earlier)
        self._replaced = self.destination.exists()
        os.replace(self.file, self.destination)

    def _create_destination(self) -> None:
        self._replaced = False
        try:
            # Unlike a rename, a link fails if the name has been taken meanwhile.
            os.link(self.file, self.destination)
        except OSError:
            # If the name is still free, the file system has no hard links.
            require_replaceable(self.path, overwrite=False)
            os.rename(self.file, self.destination)

    def withdraw(self) -> None:
        """Undo `publish` as far as possible: bring the earlier file back, or remove the new one."""
        with suppress(OSError):
            if self._replaced:
                os.replace(self._earlier, self.destination)
            else:
                self.destination.unlink()


def _sync(path: Path) -> None:
    """Flush a file or a folder to the disk, if its file system can do that."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def publish_all(stages: Sequence[Stage], overwrite: bool) -> None:
    """Publish every file. If one fails, restore the destinations of those already published."""
    for done, stage in enumerate(stages):
        try:
            with writing(stage.path):
                stage.publish(overwrite)
        except BaseException:
            for published in stages[:done]:
                published.withdraw()
            raise
