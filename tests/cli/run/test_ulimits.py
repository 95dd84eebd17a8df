"""Under `ulimit -v` and `ulimit -d`, a job is refused or runs."""

import resource
import sys

import numpy as np
import pytest

from tests.cli.helpers import blocks, datasets
from tests.support.launcher import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the usage is read from /proc")

KINDS = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
slow = pytest.mark.slow


def under_limit(flag, kibibytes, *arguments, ranks=None):
    code = (
        f"import resource, sys; resource.setrlimit({KINDS[flag]}, ({1024 * kibibytes},) * 2)\n"
        "from distpolar.cli.main import main; sys.exit(main())"
    )
    return run_python(["-c", code, *arguments], ranks, timeout=60, env={"OPENBLAS_NUM_THREADS": "1"})


@pytest.fixture
def source(tmp_path):
    a, b = blocks(1100).values()
    np.savez(tmp_path / "h.npz", A=a, B=b)
    return tmp_path / "h.npz"


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize(("flag", "kibibytes"), [("-v", 400_000), ("-d", 200_000)])
def test_a_limit_that_the_libraries_would_fill_is_refused(source, flag, kibibytes, ranks):
    job = under_limit(flag, kibibytes, "bse", source, ranks=ranks)
    assert job.returncode == 2
    assert job.stderr.count(f"not enough memory: ulimit {flag} allows") == 1


@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=slow)])
def test_the_memory_check_counts_the_limit(tmp_path, ranks):
    path = tmp_path / "a.npy"
    np.lib.format.open_memmap(path, "w+", "f8", (5000, 5000)).flush()
    job = under_limit("-v", 800_000, "polar", path, ranks=ranks)
    assert job.returncode == 2
    assert "under its ulimit -v" in job.stderr


@slow
@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize(("flag", "kibibytes"), [("-v", 700_000), ("-d", 560_000), ("-v", 1_500_000)])
def test_a_job_that_fits_runs(source, tmp_path, flag, kibibytes, ranks):
    job = under_limit(flag, kibibytes, "bse", source, "--out", tmp_path / "o.h5", ranks=ranks)
    assert job.returncode == 0, job.stderr
    a, b = np.load(source).values()
    factor = np.linalg.cholesky(a - b)
    expected = np.sqrt(np.linalg.eigvalsh(factor.T @ (a + b) @ factor))
    np.testing.assert_allclose(datasets(tmp_path / "o.h5")["energies"], expected, rtol=1e-10)


def test_in_python_blas_is_not_called_without_room_for_its_buffer():
    code = (
        "import resource, numpy as np; from distpolar.bse import solve\n"
        "a = np.eye(300) + 0.001\n"
        "mapped = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (mapped + 25_000_000,) * 2)\n"
        "solve(a, a / 10)"
    )
    job = run_python(["-c", code], timeout=60)
    assert "MemoryError: ulimit -v leaves no room for the buffers of BLAS" in job.stderr
