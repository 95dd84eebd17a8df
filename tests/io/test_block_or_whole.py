"""Telling block A from a whole H by the diagonal, in a dry run as in a real one."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest

from distpolar import Grid, gallery
from distpolar.io.access import RankFile
from distpolar.io.block_or_whole import read_diagonal
from distpolar.io.inputs import inspect_input
from tests.cli.helpers import planned, saved, succeed
from tests.io.helpers import inspected, on_root, small_tiles
from tests.io.savers import REAL_ONLY, SAVERS, TRANSPOSED
from tests.support.matrices import gaussian


@pytest.mark.grids((1, 1), (2, 2))
@pytest.mark.parametrize("is_whole", [True, False])
def test_a_dry_run_plans_the_order_of_the_real_run(grid, tmp_path, is_whole):
    a, b, dipoles = gallery.excitonic(6)
    matrix = saved(grid, tmp_path / "H.npy", np.block([[a, b], [-b, -a]]) if is_whole else a)
    with_dipoles = "--dipoles", saved(grid, tmp_path / "d.npy", dipoles)
    for command in (
        ("bse", matrix, *with_dipoles),
        ("bse", matrix),
        ("spectrum", matrix, *with_dipoles, "--out", tmp_path / "s.csv"),
    ):
        assert "blocks of order 6," in succeed(grid, *command, "--tamm-dancoff", "--dry-run")
        assert planned(grid, *command, "--tamm-dancoff").workload.shape == (6, 6)


@pytest.mark.grids((1, 1), (3, 1))
def test_every_format_gives_its_diagonal(grid, tmp_path):
    for name, save in SAVERS.items():
        a = gaussian((10, 10), "float64" if name in REAL_ONLY else "complex128")
        path = on_root(grid, save, tmp_path, a)
        source = inspect_input(grid.everyone, path, transposed=name in TRANSPOSED).matrix
        with small_tiles(20):
            diagonal = read_diagonal(source, grid)
        np.testing.assert_array_equal(diagonal, source.read(grid).to_numpy().diagonal(), err_msg=name)


def test_the_matrix_is_never_allocated(tmp_path):
    a = gaussian((600, 600))
    source = inspected(SAVERS["compressed.npz"](tmp_path, a)).matrix
    tracemalloc.start()
    try:
        with small_tiles(6000):
            diagonal = read_diagonal(source, Grid.alone())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(diagonal, a.diagonal())
    assert peak < a.nbytes / 4


def test_only_the_diagonal_of_a_contiguous_array_is_read(tmp_path):
    source = inspected(SAVERS["c.npy"](tmp_path, gaussian((30, 30)))).matrix
    with mock.patch.object(RankFile, "read", autospec=True, side_effect=RankFile.read) as read:
        read_diagonal(source, Grid.alone())
    assert sum(call.args[2] for call in read.call_args_list) == 30
