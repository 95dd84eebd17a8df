"""Inner products of tall matrices whose rows are divided among the ranks."""

import numpy as np
import pytest

from distpolar import DistMatrix
from distpolar.linalg import tall
from distpolar.runtime.counters import Meter
from tests.support.matrices import gaussian


@pytest.mark.parametrize(("entries_per_sum", "sums"), [(1000, 1), (60, 3)])
def test_several_products_share_their_sums(grid, entries_per_sum, sums):
    team = grid.everyone
    x = gaussian((5, 11), "complex128", 1)
    y = gaussian((5, 7), "complex128", 2)
    own_x = np.asfortranarray(x[team.rank :: team.size])
    own_y = np.asfortranarray(y[team.rank :: team.size])
    gram = DistMatrix.zeros((11, 11), grid, x.dtype, 3)
    mixed = DistMatrix.zeros((11, 7), grid, x.dtype, 3)

    meter = Meter()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tall, "_ENTRIES_PER_SUM", entries_per_sum)
        patch.setattr(tall, "_TRIANGLE_PANEL_WIDTH", 4)
        tall.store_inners(team, tall.Inner(mixed, own_x, own_y), tall.Inner(gram, own_x, own_x, lower=True))
    assert meter.read().messages == (sums if team.size > 1 else 0)
    assert np.allclose(mixed.to_numpy(), x.conj().T @ y)
    assert np.allclose(np.tril(gram.to_numpy()), np.tril(x.conj().T @ x))
