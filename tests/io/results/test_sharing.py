"""Claims on destinations, and files that many ranks write, with and without locks."""

import errno
import fcntl
import logging
import os
import time
from itertools import combinations
from unittest import mock

import numpy as np
import pytest

from distpolar import DistMatrix, InputError
from distpolar.io import access, tiles
from distpolar.io.results import claims, shared_file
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
@pytest.mark.parametrize(
    ("has_locks", "file_system", "nodes", "in_turns"),
    [
        (True, "nfs4", 3, False),
        (False, "nfs4", 3, True),
        (False, "fuse.sshfs", 2, True),
        (False, "nfs4", 1, False),
        (False, "lustre", 3, False),
    ],
)
def test_nodes_take_turns_only_where_they_must(grid, tmp_path, has_locks, file_system, nodes, in_turns):
    a, events, pwrite, lockf = gaussian((9, 7)), [], os.pwrite, fcntl.lockf
    host, spans = f"node{grid.rank % nodes}", []

    def writing(descriptor, data, offset):
        assert os.fstat(descriptor).st_size == 128 + a.nbytes
        assert not has_locks or events[-1] == (fcntl.LOCK_EX, len(data), offset)
        started = time.time()
        time.sleep(0.3)
        spans.append((started, time.time(), host))
        return pwrite(descriptor, data, offset)

    def locking(descriptor, *request):
        events.append(request)
        if not has_locks:
            raise NO_LOCKS
        lockf(descriptor, *request)

    # A colon in the name keeps MPI-IO out where there are locks. Without locks, it must not be tried.
    folder, mounts = tmp_path / ("a:b" if has_locks else "plain"), tmp_path / f"mounts{grid.rank}"
    folder.mkdir(exist_ok=True)
    device = f"{os.major(folder.stat().st_dev)}:{os.minor(folder.stat().st_dev)}"
    mounts.write_text(f"1 0 999:9 / / rw - ext4 a rw\n2 1 {device} / /x rw shared:1 - {file_system} b rw\n")
    shared_file._announce_turns.cache_clear()
    with (
        mock.patch.object(os, "pwrite", writing),
        mock.patch.object(fcntl, "lockf", locking),
        mock.patch.object(access, "load_mpi", side_effect=AssertionError),
        mock.patch.object(tiles, "TILE_ENTRIES", 3 * 7),
        mock.patch.object(shared_file, "_MOUNTS", mounts),
        mock.patch("socket.gethostname", return_value=host),
        mock.patch.object(logging.getLogger("distpolar"), "warning") as warning,
    ):
        write_results(
            grid.everyone, folder / "o.npy", {"A": DistMatrix.from_numpy(a, grid, 2)}, {}, overwrite=False
        )
    assert np.array_equal(np.load(folder / "o.npy"), a)
    assert warning.call_count == (in_turns and grid.rank == 0)
    spans = sorted(span for own in grid.everyone.allgather(spans) for span in own)
    together = [(first[2], second[2]) for first, second in combinations(spans, 2) if second[0] < first[1]]
    assert len(spans) == 3
    assert all(first == second for first, second in together) if in_turns else together
