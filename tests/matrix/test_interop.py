"""Matrices from dask arrays and from ScaLAPACK's layout. tests/scaling tries the real library."""

import ctypes
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distpolar import DistMatrix, InputError
from tests.support.matrices import DTYPES, gaussian

# Importing dask.array takes each rank a second, so these tests share one job.
dask_grids = pytest.mark.grids((2, 2), (4, 1))


def chunked(array, chunks):
    import dask.array

    return dask.array.from_array(array, chunks)


@dask_grids
def test_from_dask_with_any_chunks(grid):
    sizes = st.lists(st.integers(0, 7), min_size=1, max_size=4).map(tuple).filter(sum)

    @given(sizes, sizes, st.integers(1, 6), st.sampled_from([*DTYPES, "int16"]))
    def check(rows, columns, block, dtype):
        whole = (9 * gaussian((sum(rows), sum(columns)), dtype)).astype(dtype)
        a = DistMatrix.from_dask(chunked(whole, (rows, columns)) * 2, grid, block)
        assert a.dtype == ("float64" if dtype == "int16" else dtype)
        assert np.array_equal(a.to_numpy(), 2 * whole)

    check()


@dask_grids
def test_from_dask_computes_its_own_chunks_once_and_keeps_none(grid):
    edge, computed = 256, []

    def chunk(_, block_id=None):
        computed.append(block_id)
        return np.full((edge, edge), 10.0 * block_id[0] + block_id[1])

    array = chunked(np.zeros((8, 8)), 1).map_blocks(chunk, chunks=(edge, edge), meta=np.empty((0, 0)))
    tracemalloc.start()
    a = DistMatrix.from_dask(array, grid, edge)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    i, j = a.row_indices // edge, a.column_indices // edge
    assert np.array_equal(a.local, 10 * i[:, None] + j)
    assert sorted(computed) == [(p, q) for p in np.unique(i) for q in np.unique(j)]
    assert peak < a.local.nbytes + 4 * edge**2 * 8


@dask_grids
def test_from_dask_fails_on_every_rank(grid):
    array = chunked(np.ones((8, 8)), 2)

    def spoiled(spoil):
        return array.map_blocks(lambda x, block_id=None: spoil(x) if block_id == (1, 1) else x, meta=array)

    with pytest.raises(ZeroDivisionError):
        DistMatrix.from_dask(spoiled(lambda x: 1 / 0), grid, 2)
    for bad, message in (
        (spoiled(lambda x: 1j * x), r"chunk \(1, 1\).*complex128"),
        (spoiled(lambda x: x[:1]), r"shape \(1, 2\)"),
        (array[0], "2 dimensions"),
        (array[array[:, 0] > 0], "compute_chunk_sizes"),
        (np.ones((2, 2)), "needs a dask array"),
        (array[: 4 + grid.rank], "disagree"),
    ):
        with pytest.raises(InputError, match=message):
            DistMatrix.from_dask(bad, grid, 2)


def scalapack_layout(whole, grid, block, source, padding):
    """A padded column-major local array and its descriptor."""
    rows, columns = (
        np.flatnonzero((np.arange(size) // block + first) % parts == mine)
        for size, first, parts, mine in zip(whole.shape, source, grid.shape, grid.position, strict=True)
    )
    local = np.zeros((max(1, len(rows) + padding), len(columns)), whole.dtype, order="F")
    local[: len(rows)] = whole[np.ix_(rows, columns)]
    return local, [1, 5, *whole.shape, block, block, *source, len(local)]


@pytest.mark.grids((1, 1), (2, 3))
def test_from_scalapack_is_a_view(grid):
    sizes, sources = st.integers(1, 12), st.tuples(*(st.integers(0, parts - 1) for parts in grid.shape))

    @given(
        sizes, sizes, st.integers(1, 5), sources, st.integers(0, 3), st.sampled_from(DTYPES), st.booleans()
    )
    def check(m, n, block, source, padding, dtype, flat):
        whole = gaussian((m, n), dtype)
        local, descriptor = scalapack_layout(whole, grid, block, source, padding)
        a = DistMatrix.from_scalapack(local.reshape(-1, order="F") if flat else local, descriptor, grid)
        local *= 2
        assert np.array_equal(a.to_numpy(), 2 * whole)
        known = 9 if a.local.size else 8
        assert a.descriptor(5).tolist()[:known] == descriptor[:known]
        for view in (a.copy(), a[m // block * block :, n // (2 * block) * block :]):
            again = DistMatrix.from_scalapack(view.local, view.descriptor(5), grid)
            assert np.array_equal(again.to_numpy(), view.to_numpy())

    check()


@pytest.mark.grids((2, 2))
def test_from_scalapack_takes_a_c_buffer(grid):
    buffer = (ctypes.c_double * 4)()
    DistMatrix.from_scalapack(buffer, (ctypes.c_int * 9)(1, 0, 4, 4, 2, 2, 0, 0, 2), grid).local[1, 0] = 3
    assert list(buffer) == [0, 3, 0, 0]


@pytest.mark.grids((2, 2))
def test_what_cannot_be_a_view_is_refused_on_every_rank(grid):
    local, descriptor = scalapack_layout(gaussian((8, 8)), grid, 2, (0, 0), 1)

    def changed(place, value):
        return [*descriptor[:place], value, *descriptor[place + 1 :]]

    for bad, message in (
        ((local, descriptor[:8]), "9 integers"),
        ((local, changed(0, 501)), "DTYPE = 501"),
        ((local, changed(2, -1)), "M = -1"),
        ((local, changed(2, 6)), "disagree"),
        ((local, changed(5, 3)), "MB = 2 and NB = 3"),
        ((local, changed(6, 2)), "RSRC = 2"),
        ((local, changed(7, 1)), "disagree"),
        ((local, changed(8, 3)), "LLD = 3"),
        ((local, changed(8, 4)), "LLD = 4 entries apart"),
        ((np.ascontiguousarray(local), descriptor), "column-major"),
        ((np.zeros(18), descriptor), "rank 3 .* must hold 4 × 4"),
        ((local.astype(int), descriptor), "int64"),
        ((local.astype(local.dtype.newbyteorder()), descriptor), "native"),
        ((local.tolist(), descriptor), "not list"),
    ):
        with pytest.raises(InputError, match=message):
            DistMatrix.from_scalapack(*(bad if grid.rank == 3 else (local, descriptor)), grid)
    a = DistMatrix.from_scalapack(local, descriptor, grid)
    for view, message in ((a.T, "transposed"), (a[1:, :], "inside a block")):
        with pytest.raises(InputError, match=message):
            view.descriptor(5)
