"""Recordings of programs whose stages each spend their time in one known place."""

import mmap
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from distpolar.kernels import blas
from distpolar.runtime import code_map, sampling
from distpolar.runtime.mpi import load_mpi
from distpolar.runtime.timeline import begin_stage, recording_timeline
from distpolar.studies.network import Network
from distpolar.studies.replay import replay

STAGE_SECONDS = 0.08
PERIOD = 1e-3


@pytest.fixture(params=["privileged", "unprivileged"])
def _sampled(request, monkeypatch):
    """Sample often enough for short stages, or skip the test if the system does not allow it."""
    monkeypatch.setattr("distpolar.runtime.timeline._SAMPLING_PERIOD_ON_OWN_CORE", PERIOD)
    open_event = sampling._open_event

    def open_without_privileges(period, with_kernel):
        return -1 if with_kernel else open_event(period, with_kernel=False)

    if request.param == "unprivileged":
        monkeypatch.setattr(sampling, "_open_event", open_without_privileges)
    sampler = sampling.Sampler(PERIOD)
    sampler.close()
    if not sampler.is_active:
        pytest.skip("this system forbids performance events")


def replayed(stages):
    """Record a program that repeats each stage's function for `STAGE_SECONDS`, and replay it."""
    with threadpool_limits(1), recording_timeline() as timeline:
        for name, work in stages.items():
            begin_stage(name)
            stop = time.thread_time() + STAGE_SECONDS
            while time.thread_time() < stop:
                work()
    return replay([timeline.as_dict()], Network(0, 1))


def count():
    total = 0
    for number in range(10_000):
        total += number % 7


@pytest.mark.usefixtures("_sampled")
def test_each_part_of_python_gets_its_own_time():
    a = np.asfortranarray(np.eye(400) + 1)
    b = a.copy(order="F")
    mpi = load_mpi()
    stages = {
        "LAPACK": lambda: lapack.dgetrf(b, overwrite_a=True),
        "copies": lambda: np.copyto(b, a),
        "MPI": lambda: mpi.MAX.Reduce_local(a, b),
        "interpreter": count,
    }
    result = replayed({**stages, "BLAS": lambda: blas.gemm(1, a, a, 0, b)})

    for part in stages:
        stage = result.stages[part]
        assert stage.python_parts[part] > 0.75 * stage.seconds > 0
        assert stage.causes["BLAS"] == 0
    assert result.stages["BLAS"].causes["BLAS"] > 0.75 * result.stages["BLAS"].seconds > 0
    assert sum(result.python_parts.values()) == pytest.approx(result.causes["Python"])
    assert sum(stage.seconds for stage in result.stages.values()) == pytest.approx(result.seconds)


@pytest.mark.usefixtures("_sampled")
def test_long_passes_are_copies_and_tiny_calls_of_numpy_are_not():
    core = Path(np._core._multiarray_umath.__file__)
    if not any(code_map._symbols(core)):
        pytest.skip("this NumPy is stripped of its symbols")
    a = np.ones((400, 400), np.complex64)
    b = np.ones((400, 400), np.complex128)
    passes = {"cast": lambda: np.copyto(b, a.T), "product": lambda: np.multiply(b, 1, out=b)}
    tiny = np.ones((4, 4))

    def call_numpy():
        for _ in range(100):
            tiny[:2] = tiny[2:] * 2

    stages = replayed({**passes, "calls": call_numpy}).stages
    for name in passes:
        assert stages[name].python_parts["copies"] > 0.75 * stages[name].seconds > 0
    assert stages["calls"].python_parts["interpreter"] > 0.75 * stages["calls"].seconds > 0


@pytest.mark.usefixtures("_sampled")
def test_the_first_touch_of_memory_is_left_out():
    def touch_new_pages():
        with mmap.mmap(-1, 1 << 24) as pages:
            np.frombuffer(pages, np.uint8)[:: mmap.PAGESIZE] = 1

    result = replayed({"touching": touch_new_pages, "counting": count})
    assert result.first_touch_seconds > 0.5 * STAGE_SECONDS > result.stages["touching"].seconds
    assert result.stages["counting"].seconds > 0.75 * STAGE_SECONDS


def test_a_recording_without_samples_has_stages_but_no_parts(monkeypatch):
    monkeypatch.setattr(sampling, "_open_event", lambda period, with_kernel: -1)
    result = replayed({"counting": count})
    assert result.stages["counting"].causes["Python"] >= STAGE_SECONDS
    assert result.python_parts == {}
    assert result.first_touch_seconds is None
