"""Claims on destinations, and files that many ranks write, with and without locks."""

import errno
import fcntl
import os
import time
from unittest import mock

import numpy as np
import pytest

from distpolar import DistMatrix, InputError
from distpolar.io import access, tiles
from distpolar.io.results import claims
from distpolar.io.results.claims import Claim
from distpolar.io.results.outputs import write_results
from tests.support.matrices import gaussian

NO_LOCKS = OSError(errno.ENOLCK, "No locks available")


@pytest.fixture(autouse=True)
def _quick_heartbeat(monkeypatch):
    monkeypatch.setattr(claims, "_HEARTBEAT_SECONDS", 0.1)


def test_without_locks_a_live_job_is_known_by_its_heartbeat(tmp_path):
    with mock.patch.object(fcntl, "flock", side_effect=NO_LOCKS), Claim(tmp_path / "o.h5", "o.h5"):
        with pytest.raises(InputError, match=f"process {os.getpid()}"), Claim(tmp_path / "o.h5", "o.h5"):
            pass
        with Claim(tmp_path / "other.h5", "other.h5"):
            assert len(list(tmp_path.iterdir())) == 2
    assert not list(tmp_path.iterdir())


def test_the_claim_of_a_job_that_was_killed_on_another_node_is_taken_over(tmp_path):
    with Claim(tmp_path / "o.h5", "o.h5"):
        (file,) = tmp_path.iterdir()
    file.write_text("process 1 on elsewhere\n5.0\n")
    with Claim(tmp_path / "o.h5", "o.h5"):
        assert file.read_text().startswith(f"process {os.getpid()} ")


@pytest.mark.grids((3, 1))
@pytest.mark.parametrize("has_locks", [True, False])
def test_every_write_is_into_a_sized_file_and_locked_or_alone(grid, tmp_path, has_locks):
    a, events, pwrite, lockf = gaussian((9, 7)), [], os.pwrite, fcntl.lockf

    def writing(descriptor, data, offset):
        assert os.fstat(descriptor).st_size == 128 + a.nbytes
        assert not has_locks or events[-1] == (fcntl.LOCK_EX, len(data), offset)
        alone = tmp_path / "writer"
        if not has_locks:
            alone.touch(exist_ok=False)
            time.sleep(0.02)
            alone.unlink()
        return pwrite(descriptor, data, offset)

    def locking(descriptor, *request):
        events.append(request)
        if not has_locks:
            raise NO_LOCKS
        lockf(descriptor, *request)

    # A colon in the name keeps MPI-IO out where there are locks. Without locks, it must not be tried.
    folder = tmp_path / ("a:b" if has_locks else "plain")
    folder.mkdir(exist_ok=True)
    with (
        mock.patch.object(os, "pwrite", side_effect=writing) as written,
        mock.patch.object(fcntl, "lockf", locking),
        mock.patch.object(access, "load_mpi", side_effect=AssertionError),
        mock.patch.object(tiles, "TILE_ENTRIES", 3 * 7),
    ):
        write_results(
            grid.everyone, folder / "o.npy", {"A": DistMatrix.from_numpy(a, grid, 2)}, {}, overwrite=False
        )
    assert grid.everyone.sum(int(written.called)) > 1
    assert np.array_equal(np.load(folder / "o.npy"), a)
