"""The CPU time of one thread of a recorded run, in BLAS and outside it."""

import resource
import time
from collections import Counter

from distpolar.runtime.sampling import FIRST_KERNEL_ADDRESS, Sampler


def _page_faults() -> int:
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt


class ThreadClock:
    """The CPU time of the thread that creates it, without the first touch of memory.

    The kernel clears each page when it is first touched, and a virtual machine may have to ask its host for
    it. That time depends on the machine's history. So each sample of the kernel's code that comes with page
    faults is taken off the clock, and added to `first_touch_seconds`.

    `samples` counts the other samples outside BLAS, by their address.
    """

    def __init__(self, sampling_period: float) -> None:
        self.first_touch_seconds = 0.0
        self.samples: Counter[int] = Counter()
        self._sampler = Sampler(sampling_period)
        self.is_sampled = self._sampler.is_active
        self._faults = _page_faults() if self.is_sampled else 0
        self._in_blas = False
        # The seconds that have not been read. A sample may stand for more time than has passed since the last
        # reading. These are then negative, and the next reading is that much shorter.
        self._blas = 0.0
        self._python = 0.0
        self.restart()

    def restart(self) -> None:
        """Leave out the time since the last reading."""
        self._sampler.skip()
        self._lap_start = time.thread_time()

    def _without_first_touch(self, addresses: list[int]) -> list[int]:
        """The addresses without those of the kernel, if there were page faults since the last samples."""
        faults_before = self._faults
        self._faults = _page_faults()
        if self._faults == faults_before:
            return addresses
        return [address for address in addresses if address < FIRST_KERNEL_ADDRESS]

    def _end_lap(self) -> None:
        """Add the time since the last lap to BLAS or to the rest. The clock's own work counts for neither."""
        now = time.thread_time()
        seconds = now - self._lap_start
        self._lap_start = now

        addresses = self._sampler.take(seconds)
        if addresses:
            kept = self._without_first_touch(addresses)
            first_touch = (len(addresses) - len(kept)) * self._sampler.period
            self.first_touch_seconds += first_touch
            seconds -= first_touch
            if not self._in_blas:
                self.samples.update(kept)
            self.restart()

        if self._in_blas:
            self._blas += seconds
        else:
            self._python += seconds

    def set_in_blas(self, in_blas: bool) -> None:
        """Say that the thread enters or leaves BLAS."""
        self._end_lap()
        self._in_blas = in_blas

    def read(self) -> tuple[float, float]:
        """The seconds in BLAS and outside it, since the last reading."""
        self._end_lap()
        blas = max(0.0, self._blas)
        python = max(0.0, self._python)
        self._blas -= blas
        self._python -= python
        return blas, python

    def close(self) -> None:
        self._sampler.close()
