"""Keeping Python's collector of reference cycles from holding up other ranks.

A full collection visits every object, and takes tens of milliseconds. Within a task graph, each rank would
make its own at another panel, and all ranks would wait for each of them in turn.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_deferred() -> Iterator[None]:
    """Put off any collection until the context ends. The ranks then make theirs at the same time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def exempt_present_objects() -> None:
    """Have no later collection visit the objects that exist now. That is for modules, which stay anyway."""
    gc.freeze()
