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
    """A context that records this process's last stop signal in `received`, which is 0 until one comes.

    Leaving the context restores the handlers.
    """

    def __init__(self) -> None:
        self.received = 0
        self._first_interrupt_time: float | None = None
        self._earlier_handlers: dict[int, Any] = {}

    def listen(self) -> None:
        """Install the handlers. Call this again after starting MPI, which may install handlers of its own."""
        if threading.current_thread() is not threading.main_thread():
            return
        for number in STOP_SIGNALS:
            earlier_handler = signal.signal(number, self._record)
            self._earlier_handlers.setdefault(number, earlier_handler)
            # Not every system call in an MPI library is restarted when it is interrupted.
            signal.siginterrupt(number, False)

    def _record(self, number: int, _: FrameType | None) -> None:
        """The handler of all stop signals."""
        if number == signal.SIGINT:
            if self._first_interrupt_time is None:
                self._first_interrupt_time = time.monotonic()
            if time.monotonic() - self._first_interrupt_time > _ECHO_SECONDS:
                raise KeyboardInterrupt
        self.received = number

    def __enter__(self) -> "StopRequest":
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            if self.received:
                # A launcher may repeat its signal while the job is shutting down.
                signal.signal(number, signal.SIG_IGN)
            else:
                # The handler is None if it was not installed from Python.
                signal.signal(number, handler or signal.SIG_DFL)
