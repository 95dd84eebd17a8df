"""Signals that ask a job to save its state and stop. This module loads no MPI library."""

import signal
import threading
import time
from types import FrameType
from typing import Any

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# One Ctrl-C may arrive twice, from the terminal and from the launcher. A later one ends the run at once.
_ECHO_SECONDS = 1.0


class StopRequest:
    """Records this process's last stop signal in `received`. Leaving the context restores the handlers."""

    def __init__(self) -> None:
        self.received = 0
        self._interrupted_at: float | None = None
        self._earlier: dict[int, Any] = {}

    def listen(self) -> None:
        """Install the handlers. Call this again after starting MPI, which may install handlers of its own."""
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                self._earlier.setdefault(number, signal.signal(number, self._record))
                # Not every system call in an MPI library is restarted when it is interrupted.
                signal.siginterrupt(number, False)

    def _record(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT:
            self._interrupted_at = self._interrupted_at or time.monotonic()
            if time.monotonic() - self._interrupted_at > _ECHO_SECONDS:
                raise KeyboardInterrupt
        self.received = number

    def __enter__(self) -> "StopRequest":
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            # A launcher may repeat its signal while the job is shutting down.
            signal.signal(number, signal.SIG_IGN if self.received else handler or signal.SIG_DFL)
