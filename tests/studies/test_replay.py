"""The simulation, on timelines whose time is known by construction and on recorded ones."""

import json

import numpy as np
import pytest

import distpolar
from distpolar.runtime.counters import Meter
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.timeline import Message, Node, Work, recording_timeline
from distpolar.studies.network import Network
from distpolar.studies.replay import replay

# A message of 1 MB takes 1 s, and 0.25 s of latency.
NETWORK, LONG, SHORT = Network(0.25, 1e6), 10**6, 1e-9


def transfer(before=0.0, after=()):
    return Node(list(after), True, True, [Work(before, 0, posts=0), Work(0, 0, awaits=0)])


def compute(seconds, after=(), urgent=False):
    return Node(list(after), False, urgent, [Work(seconds, 0)])


def timeline(message, *nodes):
    return {"messages": [message], "graphs": [list(nodes)]}


def test_a_serial_stage_makes_the_others_wait():
    message = Message("broadcast", [2, 3, 0, 1], [LONG])
    found = replay([timeline(message, transfer(8 * (rank == 2))) for rank in range(4)], NETWORK)
    # The root sends three messages, and the others have theirs after 1.25, 2.25 and 3.25 s.
    assert found.seconds == 8 + 3.25
    assert found.causes == {"BLAS": 2, "Python": 0, "waiting for other ranks": 6.75, "network": 2.5}


@pytest.mark.parametrize(("size", "seconds"), [(LONG, 3 + 1.25 + 5), (SHORT, 0.25 + 5)])
@pytest.mark.parametrize("kind", ["broadcast", "exchange"])
def test_only_a_long_message_waits_for_its_receiver(kind, size, seconds):
    sent = received = Message(kind, [0, 1], [size])
    if kind == "exchange":
        sent, received = Message(kind, [1], [size]), Message(kind, [0], [-size])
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


@pytest.mark.parametrize(
    ("kind", "ranks", "seconds"),
    [
        ("broadcast", 4, 3 + 0.25),
        ("broadcast", 16, 4 * 1.25),
        ("reduction in place", 16, 2 * 4 * 1.25),
        ("reduction", 16, 2 * 15 / 16 + 2 * 4 * 0.25),
        ("reduction", 2, 2 * 1.25),
        ("allgather", 16, 15 + 0.25),
        ("all", 16, 1 + 4 * 0.25),
    ],
)
def test_a_collective_takes_the_time_of_its_algorithm(kind, ranks, seconds):
    sizes = [LONG] * (ranks if kind == "allgather" else 1)
    message = Message(kind, list(range(ranks)), sizes)
    assert replay(ranks * [timeline(message, transfer())], NETWORK).seconds == pytest.approx(seconds)


@pytest.mark.parametrize("kind", ["broadcast", "reduction", "reduction in place", "allgather", "all"])
@pytest.mark.parametrize("size", [8, LONG])
def test_no_rank_ends_a_collective_before_the_first_has_posted_it(kind, size):
    for ranks in range(2, 14):
        message = Message(kind, list(range(ranks)), [size] * (ranks if kind == "allgather" else 1))
        for follower in range(1, ranks):
            timelines = [timeline(message, transfer(100 * (rank == 0))) for rank in range(ranks)]
            timelines[follower] = timeline(message, transfer(), compute(100, [0]))
            assert replay(timelines, NETWORK).seconds > 200


def overlapping_exchanges(peers_and_sizes, between=0.0):
    """A rank that posts all these messages, computes, and awaits them backwards in another task."""
    messages = [Message("exchange", [peer], [size]) for peer, size in peers_and_sizes]
    numbers = range(len(messages))
    posting = Node([], True, True, [Work(0, 0, posts=number) for number in numbers])
    awaiting = Node([1], True, True, [Work(0, 0, awaits=number) for number in reversed(numbers)])
    return {"messages": messages, "graphs": [[posting, compute(between, [0]), awaiting]]}


@pytest.mark.parametrize(("between", "seconds"), [(0, 2.25), (2, 2.25), (3, 3)])
def test_links_carry_posted_messages_both_ways_while_the_ranks_compute(between, seconds):
    timelines = [overlapping_exchanges(2 * [(peer, LONG), (peer, -LONG)], between) for peer in (1, 0)]
    found = replay(timelines, NETWORK)
    assert found.seconds == seconds
    assert found.causes["network"] == seconds - between


@pytest.mark.parametrize("size", [LONG, -LONG])
def test_the_link_of_a_root_delays_its_peers(size):
    root = overlapping_exchanges([(peer, size) for peer in (1, 2, 3)])
    timelines = [root, *3 * [timeline(Message("exchange", [0], [-size]), transfer(), compute(5, [0]))]]
    assert replay(timelines, NETWORK).seconds == 3.25 + 5


def test_a_stage_has_the_mean_time_of_the_ranks():
    message = Message("broadcast", [0, 1], [LONG])
    timelines = []
    for first, last in [(4, 1), (2, 3)]:
        graphs = [[compute(first)], [transfer()], [compute(last)]]
        timelines.append({"messages": [message], "graphs": graphs, "stages": ["work", "sending", "work"]})
    stages = replay(timelines, NETWORK).stages
    assert stages["work"][:2] == (6, {"BLAS": 5, "Python": 0, "waiting for other ranks": 1, "network": 0})
    assert stages["sending"].seconds == 1 + 1.25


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
