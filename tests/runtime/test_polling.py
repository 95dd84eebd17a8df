"""How a transfer is polled while workers compute. A stand-in plays the request, and another the clock."""

from unittest import mock

import pytest

from distpolar.runtime.transfers import Overlap, Transfer, overlapping

IDLE_TESTS = 100
PIECES = 2000


class PiecewiseRequest:
    """Once its peer is ready, each test moves one small piece, as in the shared memory of MPICH 4."""

    def __init__(self, idle_seconds):
        self.idle_seconds = idle_seconds
        self.tests = 0
        self.clock = 0.0

    def Test(self):
        self.tests += 1
        self.clock += self.idle_seconds * (1 if self.tests <= IDLE_TESTS else 10)
        return self.tests >= IDLE_TESTS + PIECES


@pytest.mark.parametrize("idle_seconds", [2e-7, 5e-6])
def test_a_rank_pauses_while_its_peer_is_not_ready_and_not_between_the_pieces(idle_seconds):
    request = PiecewiseRequest(idle_seconds)
    overlap = Overlap()
    tests_before_pauses = []
    overlap.idle.wait = lambda _: tests_before_pauses.append(request.tests)
    with overlapping(overlap), mock.patch("distpolar.runtime.transfers.time") as time:
        time.perf_counter = lambda: request.clock
        Transfer([request], None, False, None).wait()
    assert request.tests == IDLE_TESTS + PIECES
    assert tests_before_pauses
    assert max(tests_before_pauses) <= IDLE_TESTS
