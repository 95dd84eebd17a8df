import shutil
from functools import cache

import pytest

from tests.host.hosts import compile_host
from tests.support.launcher import run_distpolar


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    """The folder of the built library."""
    pytest.importorskip("cffi")
    if not shutil.which("cc"):
        pytest.skip("this needs a C compiler")
    folder = tmp_path_factory.mktemp("library")
    job = run_distpolar("library", folder)
    if "has no shared library" in job.stderr or "has no Python.h" in job.stderr:
        pytest.skip(job.stderr)
    assert job.returncode == 0, job.stderr
    return folder


@pytest.fixture(scope="session")
def host_in(library, tmp_path_factory):
    """A function that gives the program in a language, for an MPI."""
    return cache(lambda language, mpi: compile_host(language, mpi, library, tmp_path_factory.mktemp("host")))
