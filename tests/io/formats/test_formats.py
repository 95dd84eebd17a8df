"""One matrix in every format, and how reading it is divided among the ranks."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import Grid
from distpolar.errors import InputError
from distpolar.io.access import RankFile
from distpolar.io.inputs import inspect_input
from tests.io.helpers import on_root, read, refusal, small_tiles
from tests.io.savers import REAL_ONLY, SAVERS, SQUARE_ONLY, TRANSPOSED
from tests.support.matrices import gaussian


def check_every_saver(grid, folder, a):
    for name, save in SAVERS.items():
        if name in SQUARE_ONLY and a.shape[0] != a.shape[1]:
            continue
        expected = a.real if name in REAL_ONLY else a
        path = on_root(grid, save, folder, expected)
        np.testing.assert_array_equal(read(path, grid, transposed=name in TRANSPOSED), expected, name)


@pytest.mark.grids((1, 1), (3, 1))
def test_a_complex_matrix_reads_back_identically_from_every_format(grid, tmp_path):
    check_every_saver(grid, tmp_path, gaussian((11, 11), "complex128"))


@pytest.mark.grids((2, 2))
def test_every_format_in_many_tiles_and_chunks(grid, tmp_path):
    with small_tiles(20), mock.patch("distpolar.io.formats.text.CHUNK_CHARACTERS", 900):
        check_every_saver(grid, tmp_path, np.triu(gaussian((13, 13), "complex128"), -4))


@pytest.mark.filterwarnings("ignore:.*--shape 6x6 reads")
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(9, 4), (2, 2)])
def test_every_format_without_mpi(tmp_path, shape, dtype):
    with small_tiles(8), mock.patch("distpolar.io.formats.text.CHUNK_CHARACTERS", 7):
        check_every_saver(Grid.alone(), tmp_path, gaussian(shape, dtype))


@pytest.mark.grids((2, 3))
def test_any_shape_block_and_tile(grid, tmp_path):
    names = ["c.npy", "fortran.npy", "trailing_axis_gzip.h5", "chunked.h5", "v7.mat"]

    @given(
        st.integers(2, 25),
        st.integers(2, 25),
        st.integers(1, 30),
        st.integers(20, 200),
        st.sampled_from(names),
    )
    def check(rows, columns, block, tile, name):
        a = gaussian((rows, columns), "complex64")
        path = on_root(grid, SAVERS[name], tmp_path, a)
        with small_tiles(tile):
            result = read(path, grid, block)
        assert result.dtype == a.dtype
        np.testing.assert_array_equal(result, a)
        on_root(grid, (tmp_path / name).unlink)

    check()


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "contiguous.h5", "trailing_axis.h5", "unnamed.npz"])
def test_each_rank_reads_an_equal_fraction_through_mpi_in_limited_pieces(grid, tmp_path, name):
    a, moved, original = gaussian((24, 20), "complex128"), [], RankFile._through_mpi
    path = on_root(grid, SAVERS[name], tmp_path, a)

    def recorded(*arguments):
        moved.append(original(*arguments))
        return moved[-1]

    with (
        mock.patch.object(RankFile, "_through_mpi", recorded),
        mock.patch("distpolar.runtime.transfers.MAX_MESSAGE_BYTES", 200),
        mock.patch("distpolar.io.formats.npy.SMALLEST_PARALLEL_MEMBER", 0),
    ):
        np.testing.assert_array_equal(read(path, grid), a)
    assert sum(moved) == a.nbytes // grid.size
    assert max(moved) <= 200


@pytest.mark.grids((2, 2))
@pytest.mark.parametrize(
    "name", ["c.npy", "fortran.npy", "chunked.h5", "compressed.npz", "v6.mat", "numpy.txt"]
)
def test_reading_takes_little_more_memory_than_the_local_array(grid, tmp_path, name):
    a = gaussian((400, 400))
    source = inspect_input(grid.everyone, on_root(grid, SAVERS[name], tmp_path, a)).matrix
    with small_tiles(4000), mock.patch("distpolar.io.formats.text.CHUNK_CHARACTERS", 10000):
        source.read(grid, 20)
        tracemalloc.start()
        try:
            local_bytes = source.read(grid, 20).local.nbytes
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 2 * local_bytes


@pytest.mark.grids((3, 1))
def test_a_read_error_on_one_rank_is_raised_on_all(grid, tmp_path):
    path = on_root(grid, SAVERS["c.npy"], tmp_path, gaussian((9, 9)))
    source = inspect_input(grid.everyone, path).matrix
    file = tmp_path / "c.npy"
    on_root(grid, lambda: file.write_bytes(file.read_bytes()[:-8]))
    with pytest.raises(InputError, match=r"c\.npy: it is truncated"):
        source.read(grid)
    assert len(set(grid.everyone.allgather(refusal(path, grid)))) == 1
    on_root(grid, file.unlink)
    with pytest.raises(InputError, match=r"c\.npy: .*No such file"):
        source.read(grid)
