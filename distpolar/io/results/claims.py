"""One rank claims a destination for the length of a job, so that a second job is refused at its start.

A claim is a hidden file that its job keeps locked. The lock ends with the job, however that ends. Locks may
be missing or local to a node, so the job also keeps rewriting the file, and a successor watches whether it
does.
"""

import fcntl
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from distpolar.errors import InputError
from distpolar.io.results.staging import name_tag, writing

# The owner rewrites the file at this interval. It is taken for dead once it has missed so many beats.
_HEARTBEAT_SECONDS = 1.0
_MISSED_BEATS = 5
_LOOKS_PER_BEAT = 2
# The user's umask decides who may take the file over.
_FILE_MODE = 0o666


def _read(path: Path) -> str:
    """The content of a claim, or nothing if it cannot be read. Opening the file anew makes NFS fetch it."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _owner_in(content: str) -> str:
    """The first line of a claim, which names its process and host. The second has the time of a beat."""
    return content.partition("\n")[0]


class Claim:
    """A context in which this job holds `destination`. Entering raises `InputError` if a live job does."""

    def __init__(self, destination: Path, description: str) -> None:
        real_destination = Path(os.path.realpath(destination))
        self._path = real_destination.with_name(f".distpolar-{name_tag(real_destination.name)}.claim")
        self._description = description
        self._owner = f"process {os.getpid()} on {socket.gethostname()}"
        self._done = threading.Event()

    def _refusal(self) -> InputError:
        owner = _owner_in(_read(self._path))
        who = f" ({owner})" if owner else ""
        return InputError(f"{self._description}: another job is using it{who}; name another, or wait")

    def _open(self) -> tuple[int, bool]:
        """Open and lock the file. Return its descriptor, and whether the file system granted the lock."""
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, _FILE_MODE)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                has_lock = True
            except BlockingIOError:
                os.close(descriptor)
                raise self._refusal() from None
            except OSError:
                has_lock = False
            # The last owner may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    return descriptor, has_lock
            os.close(descriptor)

    def _has_live_owner(self, *, has_lock: bool) -> bool:
        """Whether another job still holds the file, though no lock of that job was seen."""
        content = _read(self._path)
        if not content:
            return False
        # The lock of a live job on this host would have been seen.
        is_from_this_host = _owner_in(content).endswith(f" on {socket.gethostname()}")
        if has_lock and is_from_this_host:
            return False
        for _ in range(_LOOKS_PER_BEAT * _MISSED_BEATS):
            time.sleep(_HEARTBEAT_SECONDS / _LOOKS_PER_BEAT)
            if _read(self._path) not in (content, ""):
                return True
        return False

    def _beat(self) -> None:
        """Rewrite the file with the present time."""
        # A full disk is reported when the result is written.
        with suppress(OSError):
            os.pwrite(self._descriptor, f"{self._owner}\n{time.time():.3f}\n".encode(), 0)
            os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        while not self._done.wait(_HEARTBEAT_SECONDS):
            self._beat()

    def __enter__(self) -> None:
        with writing(self._description, InputError):
            self._descriptor, has_lock = self._open()
        if self._has_live_owner(has_lock=has_lock):
            os.close(self._descriptor)
            raise self._refusal()
        self._beat()
        self._heart = threading.Thread(target=self._keep_beating, name="claim", daemon=True)
        self._heart.start()

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._heart.join()
        with suppress(OSError):
            self._path.unlink()
        # NFS reports only now that a beat met a full disk.
        with suppress(OSError):
            os.close(self._descriptor)
