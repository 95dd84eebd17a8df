"""Solves inside a program that uses MPI itself."""

import numpy as np
import pytest
import scipy.linalg

import distpolar
from distpolar import DistMatrix, Grid
from distpolar.runtime.mpi import load_mpi
from tests.support.matrices import gaussian, relative_error


@pytest.mark.grids((2, 2))
def test_solves_on_two_halves_leave_each_other_and_the_caller_alone(grid):
    mpi, world, color = load_mpi(), grid.comm, grid.rank % 2
    half = world.Split(color)
    # The caller's wildcard receives, and later its pending sends, must not match any message of distpolar.
    inboxes = [np.full(1, -1), np.full(1, -1)]
    comms = world, half
    receives = [
        comm.Irecv(box, mpi.ANY_SOURCE, mpi.ANY_TAG) for comm, box in zip(comms, inboxes, strict=True)
    ]

    def solve():
        a = gaussian((9 + 4 * color, 7), ["float64", "complex128"][color], seed=color)
        w, _ = distpolar.polar(DistMatrix.from_numpy(a, Grid(half, [(1, 2), (2, 1)][color]), 2))
        assert relative_error(w.to_numpy(), scipy.linalg.polar(a)[0]) < 1e-13

    def send_to_next(comm):
        return comm.Isend(np.array([comm.rank]), (comm.rank + 1) % comm.size)

    solve()
    assert not any(request.Test() for request in receives)
    world.Barrier()
    mpi.Request.Waitall([*receives, *map(send_to_next, comms)])
    assert [box[0] for box in inboxes] == [(comm.rank - 1) % comm.size for comm in comms]

    sends = list(map(send_to_next, comms))
    solve()
    for comm, box in zip(comms, inboxes, strict=True):
        box[0] = -1
        comm.Recv(box)
        assert box[0] == (comm.rank - 1) % comm.size
    mpi.Request.Waitall(sends)
    assert not any(comm.Iprobe() for comm in comms)
    half.Free()


@pytest.mark.grids((1, 2))
@pytest.mark.slow
def test_a_thousand_solves_leak_no_communicators(grid):
    # MPI reuses the handles of freed communicators, so a leak shows as a growing set of handles.
    handles = set()
    for turn in range(250):
        comm = grid.comm.Dup()
        # Zolotarev's terms run on groups of ranks, which have communicators of their own.
        method, bounds = ("auto", (2, 2)) if turn % 25 else ("zolotarev", (1, 2))
        for used in (grid, Grid(grid.comm), Grid(comm), Grid(comm, (2, 1))):
            w = distpolar.sign(DistMatrix.from_numpy([[2.0]], used), method=method, bounds=bounds)
            assert np.allclose(w.local, 1)
            handles |= {team.comm.py2f() for team in (used.everyone, used.process_row, used.process_column)}
        comm.Free()
    assert len(handles) < 30
