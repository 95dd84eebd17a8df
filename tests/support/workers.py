"""Running small task graphs in the way that large ones run.

Left alone, a graph gets worker threads only from an order of about 700. Below that its tasks run in program
order on the calling thread, which hides any missing edge and any fault of the threads or of fusion.
"""

from contextlib import contextmanager
from unittest import mock

from distpolar.matrix import axis
from distpolar.runtime import fusion
from distpolar.runtime.scheduling import scheduled

# The product's thresholds, scaled to the tests' blocks of about 8. As in a large solve, an update then has
# several tiles, a fused group holds a few of them, and only some urgent tasks run among the transfers.
TILE_EDGE = 8
INLINE_FLOPS = 2e3
GROUP_FLOPS = 1e4


@contextmanager
def forced_workers(workers):
    """Run every graph on that many worker threads. One worker fuses the tasks, and None changes nothing."""
    if workers is None:
        yield
        return
    with (
        scheduled(workers=workers),
        mock.patch.object(axis, "SMALLEST_TILE_EDGE", TILE_EDGE),
        mock.patch.object(fusion, "_INLINE_FLOPS", INLINE_FLOPS),
        mock.patch.object(fusion, "_GROUP_FLOPS", GROUP_FLOPS),
    ):
        yield
