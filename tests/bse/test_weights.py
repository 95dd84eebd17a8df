"""The weights of the transitions in each excitation."""

import numpy as np
import pytest

from distpolar import DistMatrix, InputError, bse
from distpolar.excitonic.transitions import product_table
from tests.bse.references import strongly_coupled


@pytest.mark.grids((1, 1), (2, 3), (5, 1))
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.slow(keep=["1x1", "complex128"])
def test_weights_sum_over_the_other_indices(grid, dtype):
    blocks = [DistMatrix.from_numpy(block, grid, 7) for block in strongly_coupled(24, dtype)]
    found = bse.solve(*blocks, count=9, transitions=product_table(4, range(2, 5), range(5, 7)))
    each = (abs(found.x.to_numpy()) ** 2 - abs(found.y.to_numpy()) ** 2).reshape(4, 3, 2, 9)
    for by, others in (("kpoint", (1, 2)), ("valence", (0, 2)), ("conduction", (0, 1))):
        np.testing.assert_allclose(found.weights(by=by), each.sum(axis=others), atol=1e-5)
    np.testing.assert_allclose(found.weights("spin", count=2), np.ones((1, 2)), atol=1e-4)


def test_four_indices_need_no_table():
    a, b = strongly_coupled(6, "float64")
    found = bse.solve(a.reshape(2, 3, 2, 3), b.reshape(2, 3, 2, 3))
    each = (found.x**2 - found.y**2).reshape(2, 3, 6)
    np.testing.assert_allclose(found.weights(by="conduction"), each.sum(axis=0))
    with pytest.raises(InputError, match="by must be one of"):
        found.weights(by="band")
    with pytest.raises(InputError, match="kpoint of each transition is not known"):
        bse.solve(a, b).weights()
    with pytest.raises(InputError, match="must be 6 × 4"):
        bse.solve(a, b, transitions=np.zeros((5, 4)))
