"""The cores of a rank, and the BLAS threads of each of its threads."""

import json
import os
import threading

import pytest
from threadpoolctl import threadpool_info

from distpolar.runtime import cores
from distpolar.runtime.regions import Value
from distpolar.runtime.scheduling import scheduled
from distpolar.runtime.tasks import operation
from distpolar.runtime.team import Team
from tests.support.launcher import ROOT, run_distpolar, run_python

ON_OPENMP = bool(os.environ.get("DISTPOLAR_TEST_CONDA"))
needs_two_cores = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="this needs two cores")


def test_cores_are_shared_among_the_ranks_of_a_node(monkeypatch):
    monkeypatch.setattr(cores, "_allowed_cores", lambda: frozenset(range(8)))
    monkeypatch.setattr(cores, "_container_quota", lambda: float("inf"))
    monkeypatch.setattr(cores.os, "cpu_count", lambda: 16)
    team, host = Team(), cores.socket.gethostname()
    others = [
        (host, frozenset(range(8))),
        (host, frozenset(range(8, 16))),
        ("elsewhere", frozenset(range(8))),
    ]
    team.allgather = lambda mine: [mine, *others]
    assert cores.cores_per_rank(team) == 4
    monkeypatch.setenv("MPI_LOCALNRANKS", "32")
    assert cores.cores_per_rank(team) == 0.5


def test_threads_are_lowered_unless_the_user_chose(monkeypatch):
    for name in cores.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with cores.exact_threads(2):
        with cores.limited_threads(0.5):
            assert cores.blas_threads() == 1
        assert cores.blas_threads() == 2
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        with cores.limited_threads(0.5):
            assert cores.blas_threads() == 2


@pytest.mark.parametrize(("workers", "threads", "expected"), [(1, 1, 1), (1, 2, 2), (2, 2, 1)])
def test_each_worker_has_the_blas_threads_that_were_set(workers, threads, expected):
    seen, together = {}, threading.Barrier(workers)

    def look():
        together.wait(30)
        libraries = [one for one in threadpool_info() if one["user_api"] == "blas"]
        # PySCF, which other tests load, brings a BLAS without threads.
        libraries = [one for one in libraries if one.get("threading_layer") != "disabled"]
        seen[threading.current_thread().name] = {one["num_threads"] for one in libraries}

    with cores.exact_threads(threads), scheduled(workers=workers), operation("test") as graph:
        for _ in range(workers):
            graph.task("look", look, [], [Value()], flops=1e9)
    assert seen == {f"worker_{k}": {expected} for k in range(workers)}


@pytest.mark.skipif(not ON_OPENMP, reason="this is for .ci/check-conda")
def test_the_openblas_of_conda_keeps_a_count_for_each_thread():
    assert {one.get("threading_layer") for one in threadpool_info() if one["user_api"] == "blas"} == {
        "openmp"
    }


def test_the_summary_gives_a_thread_for_each_core_of_a_rank(tmp_path, monkeypatch):
    for name in cores.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    command = "bse", ROOT / "examples/benzene.npz", "--workers", 1, "--report", tmp_path / "r.json"
    job = run_distpolar(*command, ranks=2)
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["threads"] == max(1, int(report["cores_per_rank"]))
    assert f"{report['threads']} thread" in job.stdout


WITH_LENT_CORES = """
import numpy as np
from distpolar import Grid
from distpolar.planning.plan import Resources
from distpolar.runtime.cores import blas_threads, cores_of_waiting_ranks

grid = Grid()
lapack_cores = Resources.of(grid).lapack_cores
ones = np.ones((1500, 1500))
with grid.threads():
    with cores_of_waiting_ranks(grid.everyone, 1):
        entry = (ones @ ones)[0, 0]
    if grid.rank == 0:
        print(lapack_cores, blas_threads(), int(entry))
"""


@needs_two_cores
@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
def test_the_plan_counts_only_on_threads_that_blas_can_start(monkeypatch, variable):
    for name in cores.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    job = run_python(["-c", WITH_LENT_CORES], ranks=2, env={variable: "1"}, timeout=60)
    assert job.returncode == 0, job.stderr
    lapack_cores, threads, entry = map(int, job.stdout.split())
    assert lapack_cores == (1 if ON_OPENMP and variable == "OMP_NUM_THREADS" else 2)
    assert threads <= len(os.sched_getaffinity(0)) // 2
    assert entry == 1500
