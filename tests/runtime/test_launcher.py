import os
import shutil
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest

from distpolar.runtime.launcher import current_launch, launcher_rank
from tests.support.launcher import run_python

BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
SRUN = BATCH_SCRIPT | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}

MAKE_GRID = """
from distpolar import Grid, InputError
from distpolar.runtime.launcher import launcher_rank
try:
    print(Grid())
except InputError as error:
    if launcher_rank() == 0:
        print("refused:", error)
"""

WHEEL_MPIRUN = Path(sys.prefix, "bin", "mpirun")
WHEEL_LIBRARY = Path(sys.prefix, "lib", "libmpi.so.12")
both_libraries = pytest.mark.skipif(
    not (WHEEL_LIBRARY.exists() and shutil.which("mpirun.openmpi") and find_library("open-pal")),
    reason="needs the MPICH wheel and Open MPI",
)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, None),
        ({"PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2)),
        ({"PMI_RANK": "", "PMI_SIZE": "many"}, None),
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "5"}, (2, 5)),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "12"}, (0, 12)),
        ({"PALS_RANKID": "3", "PALS_LOCAL_SIZE": "1"}, (3, 4)),
        (SRUN, (3, 4)),
        (SRUN | {"PMI_RANK": "0", "PMI_SIZE": "1"}, (0, 1)),
        (BATCH_SCRIPT, None),
        (SRUN | {"SLURM_STEP_ID": "4294967290"}, None),
        (SRUN | {"SLURM_PTY_PORT": "40000"}, None),
    ],
)
def test_the_launch_is_read_from_the_environment(monkeypatch, environment, expected):
    monkeypatch.setattr(os, "environ", environment)
    launch = current_launch()
    assert (launch and (launch.rank, launch.size)) == expected
    assert launcher_rank() == (expected[0] if expected else 0)


def test_a_missing_library_is_named_with_the_remedy():
    job = run_python(["-c", MAKE_GRID], env={"MPI4PY_LIBMPI": "/absent/libmpi.so"})
    assert job.stdout.startswith("refused: no MPI library")
    assert "/absent/libmpi.so" in job.stdout
    assert "pip install" in job.stdout


def test_a_batch_script_may_run_one_plain_process():
    assert run_python(["-c", MAKE_GRID], env=BATCH_SCRIPT).stdout == "Grid(1x1, rank 0)\n"


@both_libraries
@pytest.mark.parametrize(
    ("launcher", "library", "name"),
    [
        ("mpirun.openmpi --allow-run-as-root --oversubscribe", WHEEL_LIBRARY, "in use, MPICH"),
        (WHEEL_MPIRUN, "libmpi.so.40", "in use, Open MPI"),
    ],
    ids=["openmpi-launcher", "mpich-launcher"],
)
def test_a_launcher_of_another_library_is_refused_once(monkeypatch, launcher, library, name):
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", str(launcher))
    job = run_python(["-c", MAKE_GRID], ranks=2, env={"MPI4PY_LIBMPI": str(library)})
    assert (job.returncode, job.stderr) == (0, "")
    (line,) = job.stdout.splitlines()
    assert name in line
    assert "MPI4PY_LIBMPI" in line
