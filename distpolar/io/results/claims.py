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

_HEARTBEAT_SECONDS = 1.0
_MISSED_BEATS = 5


def _read(path: Path) -> str:
    """Opening the file anew makes NFS fetch its content."""
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


class Claim:
    """Entering the context raises `InputError` if a live job has claimed `destination`."""

    def __init__(self, destination: Path, description: str) -> None:
        real = Path(os.path.realpath(destination))
        self._path, self._description = real.with_name(f".distpolar-{name_tag(real.name)}.claim"), description
        self._owner, self._done = f"process {os.getpid()} on {socket.gethostname()}", threading.Event()

    def _refusal(self) -> InputError:
        owner = _read(self._path).partition("\n")[0]
        who = f" ({owner})" if owner else ""
        return InputError(f"{self._description}: another job is using it{who}; name another, or wait")

    def _open(self) -> tuple[int, bool]:
        """The descriptor of the file, and whether it could be locked."""
        while True:
            descriptor, locked = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), False
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
            except BlockingIOError:
                os.close(descriptor)
                raise self._refusal() from None
            except OSError:
                pass
            # The last owner may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    return descriptor, locked
            os.close(descriptor)

    def _is_beating(self, seen: str) -> bool:
        for _ in range(2 * _MISSED_BEATS):
            time.sleep(_HEARTBEAT_SECONDS / 2)
            if _read(self._path) not in (seen, ""):
                return True
        return False

    def _beat(self) -> None:
        # A full disk is reported when the result is written.
        with suppress(OSError):
            os.pwrite(self._descriptor, f"{self._owner}\n{time.time():.3f}\n".encode(), 0)
            os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        while not self._done.wait(_HEARTBEAT_SECONDS):
            self._beat()

    def __enter__(self) -> None:
        with writing(self._description, InputError):
            self._descriptor, locked = self._open()
        seen = _read(self._path)
        is_dead = locked and seen.partition("\n")[0].endswith(f" on {socket.gethostname()}")
        if seen and not is_dead and self._is_beating(seen):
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
        os.close(self._descriptor)
