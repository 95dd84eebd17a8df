"""The option --force-workers takes small solves through the threads and the fusion that large ones use."""

from unittest import mock

import pytest

import distpolar
from distpolar import bse, gallery
from distpolar.runtime import scheduling
from distpolar.runtime.grid import Grid
from distpolar.runtime.scheduling import recording
from tests.support.launcher import ROOT, run_python


@pytest.fixture
def workers(pytestconfig):
    return pytestconfig.getoption("--force-workers")


def solve_small_problems(grid):
    a, sigma = gallery.example3(48, 10, grid=grid, block_size=8)
    distpolar.sign(a, sigma)
    a, b, _ = gallery.excitonic(32, grid=grid, block_size=8)
    bse.solve(a, b)


def assert_runs_on(workers, grid):
    """The tasks ran on worker threads only if those were forced, and in fused groups only for one worker."""
    grouped = scheduling.grouped
    groups = []

    def noting_groups(tasks):
        of_this_graph = grouped(tasks)
        groups.extend(of_this_graph)
        return of_this_graph

    with recording() as records, mock.patch.object(scheduling, "grouped", noting_groups):
        solve_small_problems(grid)
    worker_threads = {record.thread for record in records} - {"MainThread"}
    assert worker_threads == {f"worker_{number}" for number in range(workers or 0)}
    fused = [group for group in groups if len(group.places) > 1]
    if workers == 1:
        assert any(group.communicates for group in fused)
        assert any(not group.communicates for group in fused)
        assert any(group.urgent and not group.communicates for group in groups)
    else:
        assert not fused


@pytest.mark.grids((1, 2))
def test_solves_in_a_pool(grid, workers):
    assert_runs_on(workers, grid)


def test_solves_in_the_test_process(workers):
    assert_runs_on(workers, Grid.alone())


@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_option_reaches_both(count):
    options = "-q", "-p", "no:cacheprovider", "--force-workers", count, "-k", "test_solves"
    job = run_python(["-m", "pytest", *options, __file__], cwd=ROOT)
    assert job.returncode == 0, job.stdout
    assert "2 passed" in job.stdout
