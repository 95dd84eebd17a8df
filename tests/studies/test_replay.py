"""The simulation, on timelines whose time is known by construction and on recorded ones."""

import json

import numpy as np
import pytest

import distpolar
from distpolar.runtime.counters import Meter
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.timeline import Message, Node, Work, recording_timeline
from distpolar.studies.replay import Network, replay

# A message of 1 MB takes 1 s, and 0.25 s for each level of a tree.
NETWORK, LONG, SHORT = Network(0.25, 1e6), 10**6, 0


def transfer(before=0.0, after=()):
    return Node(list(after), True, True, [Work(before, 0, posts=0), Work(0, 0, awaits=0)])


def compute(seconds, after=(), urgent=False):
    return Node(list(after), False, urgent, [Work(seconds, 0)])


def timeline(message, *nodes):
    return {"messages": [message], "graphs": [list(nodes)]}


def test_a_serial_stage_makes_the_others_wait():
    message = Message("broadcast", [2, 3, 0, 1], [LONG])
    found = replay([timeline(message, transfer(8 * (rank == 2))) for rank in range(4)], NETWORK)
    assert found[:2] == (9.5, {"BLAS": 2, "Python": 0, "waiting for other ranks": 6, "network": 1.5})


@pytest.mark.parametrize(("size", "seconds"), [(LONG, 3 + 1.25 + 5), (SHORT, 0.25 + 5)])
@pytest.mark.parametrize("kind", ["broadcast", "exchange"])
def test_only_a_long_message_waits_for_its_receiver(kind, size, seconds):
    sent = received = Message(kind, [0, 1], [size])
    if kind == "exchange":
        sent, received = Message(kind, [1], [size or 1e-9]), Message(kind, [0], [-size])
    timelines = [timeline(sent, transfer(), compute(5, [0])), timeline(received, transfer(3))]
    assert replay(timelines, NETWORK).seconds == pytest.approx(seconds)


@pytest.mark.parametrize(("urgent", "seconds"), [(True, 1 + 4), (False, 4 + 1 + 1.25)])
def test_an_urgent_task_lets_the_worker_hide_its_transfer(urgent, seconds):
    nodes = compute(4), compute(1, urgent=urgent), transfer(after=[1])
    assert replay(2 * [timeline(Message("all", [0, 1], [LONG]), *nodes)], NETWORK).seconds == seconds


def test_the_two_threads_of_a_rank_share_its_core():
    assert (
        replay(2 * [timeline(Message("all", [0, 1], [SHORT]), compute(4), transfer(3))], NETWORK).seconds == 7
    )


def test_timelines_of_different_runs_are_refused():
    message = Message("all", [0, 1], [SHORT])
    with pytest.raises(distpolar.InputError, match="do not match"):
        replay([timeline(message, transfer()), timeline(message, compute(1))], NETWORK)


@pytest.mark.grids((2, 3))
@pytest.mark.parametrize("workers", [None, 1])
def test_a_recorded_solve_has_all_its_transfers(grid, workers):
    a, b, _ = distpolar.gallery.excitonic(24, grid=grid, block_size=8)
    meter = Meter()
    with scheduled(workers=workers), recording_timeline() as recorded:
        distpolar.bse.solve(a, b, solver="sign", lapack_cutoff=16)
    usage = meter.read()
    assert sum(len(m.ranks) if m.kind == "exchange" else 1 for m in recorded.messages) == usage.messages
    assert any(len(graph) > 1 for graph in recorded.graphs) == bool(workers)
    timelines = json.loads(json.dumps(grid.everyone.allgather(recorded.as_dict())))
    fast, slow = (replay(timelines, Network(0, bandwidth)) for bandwidth in (np.inf, 1))
    assert fast.causes["network"] == pytest.approx(0, abs=1e-9)
    assert min(fast.causes["BLAS"], fast.causes["Python"], fast.causes["waiting for other ranks"]) > 0
    assert slow.seconds >= 0.9 * usage.bytes_received
