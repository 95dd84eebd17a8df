"""The model of the time of `sign`."""

import numpy as np
import pytest

from distpolar.studies import timing


@pytest.mark.parametrize("ranks", [1, 3, 16])
def test_a_block_beyond_the_order_costs_as_much_as_one_that_holds_the_matrix(ranks):
    costs = timing.costs(100, ranks, 256, steps=[], definite=False)
    assert np.min(costs) >= 0
    assert costs == timing.costs(100, ranks, 100, steps=[], definite=False)

    seconds = timing.seconds(100, ranks, 256, [], False, timing.TYPICAL_MACHINE)
    assert seconds == timing.seconds(100, ranks, 100, [], False, timing.TYPICAL_MACHINE)
