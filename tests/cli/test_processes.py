"""Tests that need a separate process: start-up, signals, pipes and locales."""

import os
import signal
import subprocess

import numpy as np
import pytest

from distpolar import __version__
from tests.cli.helpers import blocks, datasets
from tests.support.launcher import run_distpolar, run_python, start, stop
from tests.support.references import hamiltonian, sign_by_eig

NO_MPI = {"MPI4PY_LIBMPI": "/absent/libmpi.so"}


@pytest.fixture
def source(tmp_path):
    np.savez(tmp_path / "h.npz", **blocks())
    return tmp_path / "h.npz"


def test_help_loads_neither_mpi_nor_numpy():
    code = (
        "import sys; from distpolar.cli.main import main\n"
        "assert main(['--help']) == main(['polar', '--help']) == 0 and main(['--wrong']) == 2\n"
        "assert not {'mpi4py', 'numpy', 'scipy'} & set(sys.modules)"
    )
    job = run_python(["-c", code])
    assert job.returncode == 0, job.stderr
    assert "exit status" in job.stdout
    assert "--checkpoint DIR" in job.stdout


def test_one_rank_prints_without_an_mpi_library():
    job = run_distpolar("--version", ranks=3, env=NO_MPI)
    assert (job.returncode, job.stdout) == (0, f"distpolar {__version__}\n")
    for arguments, cause in ((["--wrong"], "unrecognized"), ([], "no MPI library")):
        job = run_distpolar(*arguments, ranks=2, env=NO_MPI)
        assert (job.returncode, job.stderr.count("distpolar:"), job.stderr.count(cause)) == (2, 1, 1)


def test_a_dry_run_needs_no_mpi_library():
    job = run_distpolar("sign", "--dry-run", "--size", 1000, "--ranks", 6, env=NO_MPI)
    assert job.returncode == 0
    assert "6 ranks" in job.stdout


FAILING = """
import os, signal, sys
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.main import main
from distpolar.errors import InputError

def begin(solver_run, *_):
    if solver_run._job.grid.rank in {ranks}:
        {failure}
    return True

SolverRun.begin = begin
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("ranks", "failure", "words"),
    [
        ([1], "1 / 0", "unexpected error on rank 1"),
        ([1], "bytearray(2**60)", "out of memory on rank 1"),
        ([0, 1], "signal.raise_signal(signal.SIGINT)", "interrupted"),
    ],
    ids=["exception", "memory", "interrupt"],
)
def test_a_failure_on_some_ranks_ends_the_job(source, ranks, failure, words):
    job = run_python(["-c", FAILING.format(ranks=ranks, failure=failure), "sign", source], 2, timeout=60)
    assert (job.returncode, job.stderr.count("distpolar: "), job.stderr.count(words)) == (1, 1, 1)
    assert ("Traceback" in job.stderr) == ("unexpected" in words)


def test_the_result_is_written_despite_a_closed_pipe(source, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    job = run_distpolar("sign", source, "--out", tmp_path / "o.h5", stdout=writer)
    os.close(writer)
    assert (job.returncode, job.stderr) == (0, "")
    assert datasets(tmp_path / "o.h5")["W"].shape == (20, 20)


def test_an_ascii_terminal_and_a_name_that_is_no_text(source, tmp_path):
    odd = source.rename(tmp_path / os.fsdecode(b"h\xff.npz"))
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "TERM": "xterm"}
    screen, terminal = os.openpty()
    arguments = "sign", odd, "--out", tmp_path / "o.h5", "--report", tmp_path / "r.json"
    job = run_distpolar(*arguments, env=locale, stdout=terminal)
    shown = os.read(screen, 1 << 16).decode("ascii")
    os.close(screen)
    os.close(terminal)
    assert (job.returncode, job.stderr) == (0, "")
    assert "diag(I_10, -I_10)" in shown
    assert "iterating ...\r\033[K" in shown


# This script waits in the second step until the launcher has forwarded the signal.
WAITING = """
import sys, time
from distpolar.cli.run.solver_run import SolverRun
from distpolar.cli.main import main

progress = SolverRun.progress

def waiting(solver_run, step):
    progress(solver_run, step)
    while step.number == 2 and not solver_run._job.stop.received:
        time.sleep(0.01)

SolverRun.progress = waiting
sys.exit(main())
"""


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGUSR1, 4), (signal.SIGINT, 2)])
@pytest.mark.slow(keep=["2-2"])
def test_a_stopped_job_resumes_on_fewer_ranks(source, tmp_path, number, ranks):
    command = ["sign", source, "--out", tmp_path / "o.h5", "--checkpoint", tmp_path / "c"]
    job = start(["-c", WAITING, *command], ranks, stderr=subprocess.STDOUT)
    try:
        assert any("] step 2 " in line for line in job.stdout)
        job.send_signal(number)
        rest = job.communicate(timeout=60)[0]
    finally:
        stop(job)
    assert (job.returncode, rest.count(f"stopped by {number.name} after step 2")) == (4, 1)
    resumed = run_distpolar(*command, "--block-size", 3, ranks=ranks - 1)
    assert resumed.returncode == 0
    assert [f"] step {step} " in resumed.stdout for step in (1, 2, 3)] == [False, False, True]
    expected = sign_by_eig(hamiltonian(*blocks().values()))
    np.testing.assert_allclose(datasets(tmp_path / "o.h5")["W"], expected, atol=1e-13)


def test_a_closed_pipe_behind_the_launcher_does_not_end_the_job(source, tmp_path):
    job = start(["-m", "distpolar", "sign", source, "--out", tmp_path / "o.h5"], 2)
    try:
        assert "reading" in job.stdout.readline()
        job.stdout.close()
        assert job.wait(60) == 0
    finally:
        stop(job)
    assert datasets(tmp_path / "o.h5")["W"].shape == (20, 20)


def test_only_the_variables_of_the_blas_in_use_turn_the_limit_off_and_mpi_is_serialized():
    code = (
        "import distpolar\nfrom distpolar.runtime.cores import blas_threads, exact_threads, limited_threads\n"
        "distpolar.Grid()\nfrom mpi4py import MPI\n"
        "with exact_threads(2), limited_threads(1): print(blas_threads(), "
        "MPI.Query_thread() == MPI.THREAD_SERIALIZED)"
    )
    unset = {"OMP_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": ""}
    outputs = [
        run_python(["-c", code], env=unset | {f"{name}_NUM_THREADS": "2"}).stdout
        for name in ("MKL", "OPENBLAS")
    ]
    assert outputs == ["1 True\n", "2 True\n"]
