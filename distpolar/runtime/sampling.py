"""Sampling where a thread spends its CPU time, with Linux's performance events.

At regular intervals of the thread's CPU time, the kernel writes the address of its current instruction into a
ring buffer. That needs no signal and no Python.
"""

import ctypes
import mmap
import os
import platform
import struct

# Linux keeps its own code in the upper half of the address space.
FIRST_KERNEL_ADDRESS = 1 << 63

# Python has no wrapper of perf_event_open, so it is called by its number. The rest is from perf_event.h.
_PERF_EVENT_OPEN = {"x86_64": 298, "aarch64": 241}
_PERF_EVENT_ATTR = struct.Struct("IIQQQQQ16x")
_PERF_TYPE_SOFTWARE = 1
_PERF_COUNT_SW_TASK_CLOCK = 1
_PERF_SAMPLE_IP = 1
_PERF_FLAG_FD_CLOEXEC = 8
_PERF_RECORD_SAMPLE = 9
_EXCLUDE_KERNEL = 1 << 5
# The first page of the buffer has the number of bytes written so far, at this offset. The ring follows it.
_HEAD = struct.Struct("1024xQ")
# A record's type and address. Records of other types are a multiple of this size.
_RECORD = struct.Struct("I4xQ")
_RING_BYTES = 1 << 18
_RING_SAMPLES = _RING_BYTES // _RECORD.size


def _open_event(period: float, *, with_kernel: bool) -> int:
    """The file descriptor of an event that samples the calling thread, or −1 if the system refuses."""
    system_call = _PERF_EVENT_OPEN.get(platform.machine())
    if platform.system() != "Linux" or system_call is None:
        return -1
    attributes = _PERF_EVENT_ATTR.pack(
        _PERF_TYPE_SOFTWARE,
        _PERF_EVENT_ATTR.size,
        _PERF_COUNT_SW_TASK_CLOCK,
        round(period * 1e9),  # sample_period
        _PERF_SAMPLE_IP,  # sample_type
        0,  # read_format
        0 if with_kernel else _EXCLUDE_KERNEL,  # flags
    )
    this_thread = 0
    any_core = -1
    no_group = -1
    flags = ctypes.c_ulong(_PERF_FLAG_FD_CLOEXEC)
    return ctypes.CDLL(None).syscall(system_call, attributes, this_thread, any_core, no_group, flags)


def _map_ring(period: float, *, with_kernel: bool) -> mmap.mmap | None:
    """The buffer of a new event, which lasts until the buffer is closed. None if the system refuses."""
    event = _open_event(period, with_kernel=with_kernel)
    if event < 0:
        return None
    try:
        # The kernel overwrites the oldest records of a buffer that is mapped only for reading.
        return mmap.mmap(event, mmap.PAGESIZE + _RING_BYTES, prot=mmap.PROT_READ)
    except OSError:
        return None
    finally:
        os.close(event)


class Sampler:
    """Samples the thread that creates it, once in each `period` of CPU seconds.

    It `is_active` unless the system forbids that, or is not Linux.
    """

    def __init__(self, period: float) -> None:
        self.period = period
        self._ring = _map_ring(period, with_kernel=True)
        # Sampling the kernel's own code usually takes privileges.
        self._infers_kernel = False
        if self._ring is None:
            self._ring = _map_ring(period, with_kernel=False)
            self._infers_kernel = self._ring is not None
        self.is_active = self._ring is not None
        self._taken = 0

    def skip(self) -> None:
        """Drop the samples so far."""
        if self._ring is not None:
            (self._taken,) = _HEAD.unpack_from(self._ring)

    def take(self, seconds: float) -> list[int]:
        """The addresses that were sampled since the last call, which was so many CPU seconds ago."""
        if self._ring is None:
            return []
        oldest = self._taken
        self.skip()
        oldest = max(oldest, self._taken - _RING_BYTES)
        addresses = []
        for position in range(oldest, self._taken, _RECORD.size):
            kind, address = _RECORD.unpack_from(self._ring, mmap.PAGESIZE + position % _RING_BYTES)
            if kind == _PERF_RECORD_SAMPLE:
                addresses.append(address)

        if self._infers_kernel:
            # The samples that were due, but are missing, fell into the kernel.
            due = int(seconds / self.period)
            if due <= _RING_SAMPLES:
                addresses += [FIRST_KERNEL_ADDRESS] * (due - len(addresses))
        return addresses

    def close(self) -> None:
        if self._ring is not None:
            self._ring.close()
        self._ring = None
