"""Long broadcasts, and transfers that travel at once."""

from unittest import mock

import numpy as np
import pytest

from distpolar import DistMatrix
from distpolar.linalg.definite_inverse import invert_definite
from distpolar.linalg.product import gram, multiply
from distpolar.matrix.axis import Axis
from distpolar.matrix.gather import gather_rows
from distpolar.matrix.panels import broadcast_panel
from distpolar.runtime.counters import Meter
from distpolar.runtime.regions import Region
from distpolar.runtime.tasks import TaskGraph
from distpolar.runtime.team import Team
from distpolar.runtime.transfers import wait_for_all
from tests.support.matrices import gaussian, relative_error, with_eigenvalues


def always_scattered():
    return mock.patch("distpolar.runtime.team._SHORTEST_SHARE", 1)


@pytest.mark.grids((1, 3), (2, 3))
def test_no_rank_sends_more_than_a_long_broadcast_holds(grid):
    team = grid.everyone
    expected = np.asfortranarray(gaussian((311, 67), "complex64"))
    for root in range(team.size):
        array = expected.copy(order="F") if team.rank == root else np.zeros_like(expected)
        array.flags.writeable = team.rank != root
        meter = Meter()
        with mock.patch.object(team, "comm", mock.Mock(wraps=team.comm)) as comm:
            team.broadcast(array, root)
        assert not comm.Ibcast.called
        assert meter.read().bytes_sent <= expected.nbytes
        assert np.array_equal(array, expected)


@pytest.mark.grids((2, 2), (2, 3))
def test_broadcasts_from_all_roots_can_be_under_way_at_once(grid):
    """Some are short, and some have fewer entries than there are ranks."""
    team = grid.everyone
    lengths = [1000, 2, 0, 77, 5000, 1]
    arrays = [np.full(lengths[root], 1.0 + team.rank) for root in range(team.size)]
    with always_scattered():
        wait_for_all([team.post_broadcast(array, root) for root, array in enumerate(arrays)])
    assert all((array == 1.0 + root).all() for root, array in enumerate(arrays))


@pytest.mark.parametrize("owners", [1, 2, 6])
@pytest.mark.grids((2, 3))
def test_no_rank_sends_more_than_twice_what_is_gathered(grid, owners):
    whole = gaussian((600, 300))
    axis = Axis(600, 100, grid.everyone)
    wanted = np.arange(100 * owners)[::-1]
    meter = Meter()
    gathered = gather_rows(whole[axis.indices], axis, wanted, "F")
    assert meter.read().bytes_sent <= 2 * gathered.nbytes
    assert np.array_equal(gathered, whole[wanted])


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.grids((3, 3), (2, 3), (1, 5))
@pytest.mark.slow(keep=["3x3-complex64", "2x3-float64"])
def test_operations_agree_with_lapack_when_every_panel_is_scattered(grid, dtype):
    k = with_eigenvalues(np.linspace(1, 9, 43), dtype)
    tolerance = 100 * np.finfo(dtype).eps
    for block in (2, 5, 30):
        a = DistMatrix.from_numpy(k, grid, block)
        with always_scattered():
            square = multiply(a, a, adjoint_a=True, adjoint_b=True).to_numpy()
            lower_square = np.tril(gram(a).to_numpy())
            invert_definite(a)
        assert relative_error(square, k @ k) < tolerance
        assert relative_error(lower_square, np.tril(k @ k)) < tolerance
        assert relative_error(np.tril(a.to_numpy()), np.tril(np.linalg.inv(k))) < tolerance


@pytest.mark.grids((2, 2))
def test_a_product_posts_both_of_its_panels_before_it_waits(grid):
    a = DistMatrix.from_numpy(np.ones((16, 16)), grid, 2)
    with mock.patch("distpolar.runtime.tasks.wait_for_all", wraps=wait_for_all) as waits:
        multiply(a, a)
    assert [len(call.args[0]) for call in waits.call_args_list] == [2] * 8


def test_a_task_cannot_use_a_panel_that_travels_together_with_it():
    two_ranks = mock.Mock(spec=Team, size=2, rank=1)
    panel = Region.of(np.zeros((4, 4)))
    graph = TaskGraph("test")
    with graph.together():
        broadcast_panel(graph, two_ranks, 0, panel[:2])
        graph.task("independent", print, writes=[panel[2:]])
        with pytest.raises(ValueError, match="depends on a transfer"):
            graph.task("dependent", print, reads=[panel[1:]], writes=[panel[3:]])
