"""Callers who use dask themselves: their arrays, their clusters, and their settings."""

import warnings
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import scipy.linalg
from dask.callbacks import Callback

import distpolar
from distpolar import DistMatrix, InputError, InputWarning, bse
from distpolar.runtime.scheduling import scheduled
from tests.support.matrices import gaussian, relative_error, with_eigenvalues

one_and_three = pytest.mark.grids((1, 1), (3, 1))


def chunked(array, chunks=4):
    import dask.array

    return dask.array.from_array(array, chunks)


@contextmanager
def local_client():
    """A client whose scheduler and worker run in this rank, and listen on the loopback address only."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster) as client:
        yield client


@one_and_three
@pytest.mark.slow(keep=["1x1"])
def test_from_dask_under_a_client(grid):
    import dask.array

    pytest.importorskip("distributed")
    whole = gaussian((12, 10))
    with local_client() as client:
        persisted = chunked(whole).persist()
        scattered = dask.array.from_delayed(dask.delayed(client.scatter(whole)), whole.shape, whole.dtype)
        shuffled = chunked(whole, (12, 1)).rechunk((1, 10), method="p2p")
        for array, expected in (
            (persisted, whole),
            (2 * persisted.T[1:], 2 * whole.T[1:]),
            (scattered, whole),
            (shuffled, whole),
        ):
            assert np.array_equal(DistMatrix.from_dask(array, grid, 3).to_numpy(), expected)

        # Any other array is still computed by the calling thread, and need not be picklable.
        calls = []
        lazy = chunked(whole, 12).map_blocks(lambda x: calls.append(1) or x, meta=whole)
        assert np.array_equal(DistMatrix.from_dask(lazy, grid, 3).to_numpy(), whole)
        assert calls == [1]
    with pytest.raises(InputError, match="client has been closed"):
        DistMatrix.from_dask(persisted, grid, 3)


@one_and_three
@pytest.mark.parametrize("workers", [None, 2])
def test_the_settings_of_dask_do_not_reach_the_graphs(grid, workers):
    whole = gaussian((8, 6))
    cache = {}
    seen = []
    settings = {"cache": cache, "chunksize": -1, "scheduler": "processes"}
    with dask.config.set(settings), scheduled(workers=workers, seed=1):
        a = DistMatrix.from_dask(chunked(whole) + 0, grid, 3)
        with Callback(pretask=lambda key, *_: seen.append(key)):
            w, _ = distpolar.polar(a)
    assert relative_error(w.to_numpy(), scipy.linalg.polar(whole)[0]) < 1e-13
    assert not cache
    assert not seen


def warnings_of(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **keywords)
    return [str(warning.message) for warning in caught if warning.category is InputWarning]


def test_public_functions_warn_that_they_gather_a_dask_array(tmp_path):
    whole = with_eigenvalues(np.arange(1.0, 7))
    a = chunked(whole)
    for function, arguments, keywords in (
        (distpolar.polar, [a], {}),
        (distpolar.polar, [a[None]], {}),
        (distpolar.polar, [whole], {"inner_product": a}),
        (distpolar.sign, [a], {}),
        (distpolar.ldl, [a], {}),
        (distpolar.ldl(whole).solve, [a], {}),
        (distpolar.indefinite_qr, [a], {}),
        (distpolar.hyperbolic_qr, [a], {}),
        (distpolar.graph_basis, [a[:, :3]], {}),
        (distpolar.save, [tmp_path / "a.h5", a], {}),
        (bse.solve, [a, None], {}),
        (bse.sign, [whole, a / 100], {}),
    ):
        (message,) = warnings_of(function, *arguments, **keywords)
        assert "DistMatrix.from_dask" in message, function
    assert not warnings_of(distpolar.polar, whole, chunked(np.ones(6)))


@one_and_three
def test_only_the_first_rank_warns(grid):
    whole = gaussian((6, 6))
    a = DistMatrix.from_numpy(whole, grid, 2)
    expected = 1 if grid.rank == 0 else 0
    assert len(warnings_of(DistMatrix.from_numpy, chunked(whole), grid)) == expected
    assert len(warnings_of(lambda: a @ chunked(whole))) == expected
    assert not warnings_of(DistMatrix.from_dask, chunked(whole), grid)
