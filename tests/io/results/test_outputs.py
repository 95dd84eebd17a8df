"""Destinations, and writing that is parallel and atomic."""

import os
import resource
import signal
import tracemalloc
from contextlib import contextmanager
from unittest import mock

import h5py
import numpy as np
import pytest

from distpolar import DistMatrix, Grid
from distpolar.errors import DistpolarError, InputError
from distpolar.io.access import RankFile
from distpolar.io.inputs import inspect_input
from distpolar.io.results.outputs import check_destination, write_results, write_small
from distpolar.io.results.staging import Stage
from distpolar.io.results.store import open_results
from tests.io.helpers import inspected, on_root, read, small_tiles
from tests.support.launcher import run_python
from tests.support.matrices import DTYPES, gaussian

TEAM = Grid.alone().everyone


def listing(folder):
    return sorted(os.listdir(folder))


def test_views_of_every_dtype_as_h5py_and_numpy_see_them(grid, tmp_path):
    datasets, expected = {}, {}
    for dtype in DTYPES:
        a = gaussian((17, 11), dtype)
        m = DistMatrix.from_numpy(a, grid, 4)
        for kind, view in enumerate(
            [lambda x: x, lambda x: x.T[1:, 6:15], lambda x: x[5:6, 2:3], lambda x: x[:, :0]]
        ):
            if kind == 1 or dtype == "complex128":
                datasets[f"{dtype}_{kind}"], expected[f"{dtype}_{kind}"] = view(m), view(a)
    datasets["energies"] = expected["energies"] = np.arange(3.0)
    with small_tiles(20), mock.patch("distpolar.runtime.transfers.MAX_MESSAGE_BYTES", 64):
        assert write_results(grid.everyone, tmp_path / "o.h5", datasets, {}, overwrite=False) == [
            tmp_path / "o.h5"
        ]
        paths = write_results(grid.everyone, tmp_path / "o.npy", datasets, {}, overwrite=False)
    assert [path.name for path in paths] == ["o.npy", *(f"o.{key}.npy" for key in list(datasets)[1:])]
    assert listing(tmp_path) == sorted(["o.h5", *(path.name for path in paths)])
    with h5py.File(tmp_path / "o.h5") as file:
        assert file.attrs["format_version"] == 1
        for (key, values), path in zip(expected.items(), paths, strict=True):
            assert file[key].chunks is None
            np.testing.assert_array_equal(file[key][...], values, strict=True)
            np.testing.assert_array_equal(np.load(path), values, strict=True)


@pytest.mark.grids((2, 2))
def test_results_and_inputs_read_back(grid, tmp_path):
    team, path, a = grid.everyone, tmp_path / "o.h5", gaussian((9, 9), "complex128")
    m = DistMatrix.from_numpy(a, grid, 2)
    signs = np.resize([1.0, -1.0], 9)
    checksum = np.array([2**64 - 1], "u8")
    attributes = {"method": "ldl", "iterations": 5, "residual": 1e-15}
    write_results(team, path, {"A": m, "signature": signs, "sum": checksum}, attributes, overwrite=False)
    stored, found = open_results(team, path), inspect_input(team, path)
    assert stored.attributes == attributes | {"format_version": 1}
    np.testing.assert_array_equal(stored.arrays["sum"], checksum, strict=True)
    np.testing.assert_array_equal(stored.matrices["A"].read(grid).to_numpy(), a)
    np.testing.assert_array_equal(found.signature, signs)

    write_results(
        team, path, {"A": m, "B": m.T, "dipole": a[:3]}, {"unit": "ev", "broadening": 0.1}, overwrite=True
    )
    found = inspect_input(team, path)
    assert (found.unit, found.broadening, list(open_results(team, path).arrays)) == ("ev", 0.1, ["dipole"])
    np.testing.assert_array_equal(found.blocks[1].read(grid).to_numpy(), a.T)
    np.testing.assert_array_equal(found.dipoles, a[:3])


@pytest.mark.grids((2, 2))
def test_each_rank_writes_an_equal_fraction_through_mpi_in_little_memory(grid, tmp_path):
    m, moved, original = DistMatrix.from_numpy(gaussian((400, 400)), grid, 20), [], RankFile._through_mpi

    def recorded(*arguments):
        moved.append(original(*arguments))
        return moved[-1]

    with (
        small_tiles(4000),
        mock.patch.object(RankFile, "_through_mpi", recorded),
        mock.patch("distpolar.runtime.transfers.MAX_MESSAGE_BYTES", 10000),
    ):
        tracemalloc.start()
        write_results(grid.everyone, tmp_path / "o.npy", {"W": m}, {}, overwrite=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (sum(moved), max(moved)) == (m.local.nbytes, 10000)
    assert peak < m.local.nbytes


def test_newer_and_foreign_results_are_refused(tmp_path):
    path = tmp_path / "o.h5"
    with h5py.File(path, "w") as file:
        file["A"] = np.eye(2)
    with pytest.raises(InputError, match="not written by distpolar"):
        open_results(TEAM, path)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 2
    for opening in (lambda: open_results(TEAM, path), lambda: inspected(path)):
        with pytest.raises(InputError, match=r"o\.h5: it has format version 2"):
            opening()


@contextmanager
def files_limited_to(size):
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (earlier[0] if size is None else size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


@pytest.mark.grids((3, 1))
@pytest.mark.parametrize("name", ["o.h5", "o.npy"])
@pytest.mark.parametrize(("rank", "limit"), [(0, 100), (1, 4000), (2, 28000)])
def test_a_failed_or_short_write_on_one_rank_keeps_earlier_results(grid, tmp_path, name, rank, limit):
    team, path, a = grid.everyone, tmp_path / name, gaussian((60, 60))
    write_results(team, path, {"A": DistMatrix.from_numpy(a, grid)}, {}, overwrite=False)
    newer = {"A": DistMatrix.from_numpy(2 * a, grid), "signature": np.ones(60)}
    with (
        pytest.raises(DistpolarError, match=rf"{name}: it cannot be written \(File too large") as caught,
        files_limited_to(limit if team.rank == rank else None),
    ):
        write_results(team, path, newer, {}, overwrite=True)
    assert caught.value.exit_status == 1
    np.testing.assert_array_equal(read(path, grid), a)
    assert listing(tmp_path) == [name]


@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, links):
    link = os.link

    def overtaken(source, target):
        if target.name == "o.S.npy":
            target.write_text("theirs")
        if not links:
            raise PermissionError
        link(source, target)

    with mock.patch("os.link", overtaken), pytest.raises(InputError, match="overwrite=True"):
        write_results(TEAM, tmp_path / "o.npy", {"W": np.eye(2), "S": np.eye(2)}, {}, overwrite=False)
    assert listing(tmp_path) == ["o.S.npy"]
    assert (tmp_path / "o.S.npy").read_text() == "theirs"


def test_several_files_are_replaced_together_or_not_at_all(tmp_path):
    write_results(TEAM, tmp_path / "o.npy", {"W": np.ones(1), "S": np.ones(1)}, {}, overwrite=False)
    replace = os.replace

    def failing(source, target):
        if target.name == "o.S.npy":
            raise OSError(5, "Input/output error")
        replace(source, target)

    with mock.patch("os.replace", failing), pytest.raises(DistpolarError, match="Input/output error"):
        write_results(TEAM, tmp_path / "o.npy", {"W": np.zeros(1), "S": np.zeros(1)}, {}, overwrite=True)
    assert [np.load(tmp_path / name)[0] for name in listing(tmp_path)] == [1, 1]


def test_remains_of_a_killed_run_are_removed_but_not_those_of_a_live_one(tmp_path):
    script = f"""
import os, signal
from distpolar import Grid
from distpolar.io.results.outputs import write_small
die = lambda _: os.kill(os.getpid(), signal.SIGKILL)
write_small(Grid.alone().everyone, {str(tmp_path / "killed.csv")!r}, die, overwrite=False)
"""
    assert run_python(["-c", script]).returncode == -signal.SIGKILL
    (remains,) = listing(tmp_path)
    with Stage(tmp_path / "o.json") as live:
        write_small(TEAM, tmp_path / "o.json", "{}", overwrite=False)
        assert live.file.exists()
    assert remains.endswith(".partial")
    assert listing(tmp_path) == ["o.json"]


@pytest.mark.grids((3, 1))
def test_small_files(grid, tmp_path):
    team, path = grid.everyone, tmp_path / "plot.png"
    write_small(team, path, lambda file: file.write_text(f"{team.rank}{file.suffix}"), overwrite=False)
    with pytest.raises(InputError, match="overwrite=True"):
        write_small(team, path, b"new", overwrite=False)
    with pytest.raises(DistpolarError, match=r"plot\.png: it cannot be written \(division by zero"):
        write_small(team, path, lambda _: 1 / 0, overwrite=True)
    assert (path.read_text(), listing(tmp_path)) == ("0.png", ["plot.png"])


def test_replacing_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write_small(TEAM, link, "new", overwrite=True)
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o600)


@pytest.mark.grids((3, 1))
def test_destinations(grid, tmp_path):
    def prepare():
        for name in ("input.h5", "earlier.S.npy"):
            (tmp_path / name).write_text("kept")
        (tmp_path / "soft.h5").symlink_to("input.h5")
        os.link(tmp_path / "input.h5", tmp_path / "hard.h5")
        os.mkfifo(tmp_path / "pipe")
        return listing(tmp_path)

    def check(name, **options):
        options = {"overwrite": True, "inputs": [f"{tmp_path}/input.h5:/A", None], "names": "WS"} | options
        check_destination(grid.everyone, f"{tmp_path}/{name}", **options)

    before = on_root(grid, prepare)
    check("new.h5", needed_bytes=1000, overwrite=False)
    check("earlier.npy")
    for name, options, message in [
        *((name, {}, "it is the input") for name in ("input.h5", "soft.h5", "hard.h5")),
        ("earlier.npy", {"overwrite": False}, "earlier.S.npy: it exists already; pass overwrite=True"),
        (".", {}, "is a directory"),
        ("new/", {}, "is a directory"),
        ("pipe", {}, "not a regular file"),
        ("missing/o.h5", {}, "missing does not exist"),
        ("x" * 300, {}, "cannot be written"),
        ("new.h5", {"needed_bytes": 1 << 62}, "not enough space"),
        ("new.npz", {}, "HDF5 or .npy"),
    ]:
        with pytest.raises(InputError, match=message):
            check(name, **options)
    with mock.patch("os.access", return_value=grid.rank != 2):
        check("new.json", names=(), shared=False)
        with pytest.raises(InputError, match="rank 2 cannot write there"):
            check("new.h5")
    denied = PermissionError(13, "Permission denied")
    with mock.patch("os.mkdir", side_effect=denied), pytest.raises(InputError, match="Permission denied"):
        check("new.h5")
    assert on_root(grid, listing, tmp_path) == before
