from functools import partial

import numpy as np
import pytest

import distpolar
from distpolar import DistMatrix, Grid, InputError
from distpolar.linalg.product import multiply
from distpolar.matrix.panels import broadcast_panel
from distpolar.runtime.counters import Meter
from distpolar.runtime.grid import default_shape, squarish_size
from distpolar.runtime.regions import Region, Value
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.tasks import operation
from tests.support.launcher import run_python


def test_default_shapes():
    assert [default_shape(p) for p in (1, 2, 6, 7, 64, 96)] == [
        (1, 1),
        (1, 2),
        (2, 3),
        (1, 7),
        (8, 8),
        (8, 12),
    ]


@pytest.mark.grids((2, 2))
def test_a_grid_that_does_not_fit_is_refused_on_every_rank(grid):
    with pytest.raises(InputError, match="3x1 grid needs 3 ranks, but this run has 4"):
        Grid(shape=(3, 1) if grid.rank == 2 else (2, 2))
    with pytest.raises(InputError, match="different grids"):
        Grid(shape=(4, 1) if grid.rank == 2 else (2, 2))
    assert Grid(order="F").position == (grid.rank % 2, grid.rank // 2)


def test_team_collectives(grid):
    team = grid.everyone
    assert team.allgather("x" * team.rank) == ["x" * rank for rank in range(team.size)]
    assert team.broadcast_object({"from": team.rank}, team.size - 1) == {"from": team.size - 1}
    assert team.max(np.nan if team.rank == 0 else 1.0) == np.inf
    with pytest.raises(KeyError, match="only here"), team.agreement():
        {} if team.rank < team.size - 1 else {}["only here"]


@pytest.mark.grids((1, 2))
def test_counters_of_a_product(grid):
    a, meter = DistMatrix.from_numpy(np.ones((32, 32)), grid, 8), Meter()
    multiply(a, a)
    usage = meter.read()
    assert (usage.flops, usage.messages, usage.bytes_received) == (32**3, 4, 32 * 16 * 8)


def test_groups_of_ranks_get_no_narrow_grids():
    assert [squarish_size(ranks) for ranks in (1, 2, 3, 5, 7, 43, 46, 64)] == [1, 2, 3, 4, 6, 42, 45, 64]


@pytest.mark.grids((1, 2))
def test_grids_leak_no_communicators(grid):
    # MPICH runs out after 2048 communicators.
    for _ in range(700):
        comm = grid.comm.Dup()
        assert Grid(comm) == Grid(comm) != grid
        comm.Free()


def test_an_uncaught_exception_on_one_rank_ends_the_job():
    program = "import distpolar; g = distpolar.Grid(); 1 / (g.rank - 1); g.everyone.barrier()"
    job = run_python(["-c", program], ranks=3, timeout=60)
    assert job.returncode == 1
    assert job.stderr.count("ZeroDivisionError") == 1


@pytest.mark.grids((1, 8), (8, 1))
@pytest.mark.slow
def test_a_root_may_read_what_it_is_broadcasting(grid):
    """From 8 ranks on, MPICH scatters a long broadcast and gathers it again, on the root too."""
    team, expected, intact = grid.everyone, np.arange(20_000.0)[:, None], []

    def watch(panel, root):
        intact.extend(np.array_equal(panel.array, expected + root) for _ in range(50))

    with scheduled(workers=1, look_ahead=7), operation("test") as graph:
        for root in range(8):
            panel = Region.of(np.asfortranarray(expected + root if team.rank == root else 0 * expected))
            broadcast_panel(graph, team, root, panel)
            graph.task("watch", partial(watch, panel, root), [panel], [Value()])
    assert not team.any(not all(intact))
    blocks = distpolar.gallery.excitonic(256, grid=grid, block_size=64)[:2]
    assert distpolar.bse.polar(*blocks, method="cholesky").report.residual < 1e-14


@pytest.mark.grids((1, 2))
def test_an_error_keeps_its_type_on_all_ranks_whatever_caused_it(grid):
    # With tblib, which dask installs into pickle where it finds it, an error is pickled with its cause.
    pytest.importorskip("tblib.pickling_support").install()

    def work():
        raise distpolar.InputError("the text") from ValueError(lambda: None)

    with pytest.raises(distpolar.InputError, match="the text"):
        grid.everyone.on_root(work)
