"""Starting real MPI jobs with a time-out."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHARED_DATA = ROOT.parent / "shared" / "data"
OPEN_MPI = "mpirun.openmpi --allow-run-as-root --oversubscribe"


def mpirun(ranks):
    """The launcher's command line. DISTPOLAR_TEST_MPIRUN names another launcher, with its flags."""
    if chosen := os.environ.get("DISTPOLAR_TEST_MPIRUN"):
        return [*shlex.split(chosen), "-n", str(ranks)]
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    found = shutil.which("mpirun", path=search)
    assert found, 'no mpirun: load an MPI module, or pip install ".[mpich]"'
    return [found, "-n", str(ranks)]


def start(arguments, ranks=None, env=None, **options):
    """Start `python ARGUMENTS` in a process group of its own, under mpirun unless `ranks` is None."""
    command = [*(mpirun(ranks) if ranks else []), sys.executable, *map(str, arguments)]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    environment = os.environ | {"PYTHONPATH": path} | (env or {})
    return subprocess.Popen(command, env=environment, text=True, start_new_session=True, **options)


def stop(job):
    """End a job and its ranks. The launcher passes SIGTERM on; what is left is killed."""
    if job.poll() is None:
        job.terminate()
        try:
            job.wait(3)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            job.wait()


def run_python(arguments, ranks=None, timeout=120, **options):
    job = start(arguments, ranks, **options)
    try:
        out, err = job.communicate(timeout=timeout)
    finally:
        stop(job)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def run_distpolar(*arguments, ranks=None, **options):
    return run_python(["-m", "distpolar", *arguments], ranks, **options)
