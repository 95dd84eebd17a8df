import numpy as np
import pytest

from distpolar.planning.memory import largest_local_bytes
from distpolar.planning.workload import Workload


def test_the_largest_local_array_counts_ragged_blocks():
    assert largest_local_bytes(Workload((10, 7), np.dtype("f8")), (2, 2), 3) == pytest.approx(8 * 6 * 4)
