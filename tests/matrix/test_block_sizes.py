import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar.matrix.axis import default_block_size


def busiest_over_mean(order, shape, block):
    owners = np.arange(order) // block
    rows, columns = (np.bincount(owners % ranks).max() * ranks / order for ranks in shape)
    return rows * columns


@pytest.mark.parametrize(
    ("order", "shape", "dtype", "block"),
    [
        (10368, (8, 8), "complex64", 108),
        (5184, (4, 4), "complex64", 108),
        (4096, (1, 2), "float64", 256),
        (5000, (1, 1), "float64", 256),
        (0, (2, 3), "float32", 32),
    ],
)
def test_default_block_sizes(order, shape, dtype, block):
    assert default_block_size(order, shape, dtype) == block


@given(st.integers(10_000, 100_000), st.sampled_from([(8, 8), (8, 12), (8, 16), (16, 16), (25, 40)]))
def test_the_busiest_rank_has_little_more_than_the_mean_at_the_users_sizes(order, shape):
    block = default_block_size(order, shape, "complex64")
    assert 32 <= block <= 128
    assert busiest_over_mean(order, shape, block) < (1.06 if shape == (8, 8) else 1.2)
