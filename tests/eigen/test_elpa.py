"""The real ELPA's precisions, stages and threads, in jobs of their own as in `test_libraries`.

Debian's build has only double precision and no threads. conda-forge's has both.
"""

import os
import sys
from unittest import mock

import numpy as np
import pytest

from distpolar import Grid
from distpolar.eigen import elpa
from distpolar.kernels.arrays import double_of
from distpolar.runtime.symbols import file_of
from tests.bse.references import assert_lowest_pairs, energies_of, solved, strongly_coupled, turned
from tests.eigen.test_libraries import OPEN_MPI, needs
from tests.support.launcher import run_python
from tests.support.matrices import DTYPES, eps

ORDER = 75
in_conda = pytest.mark.skipif(
    not os.environ.get("DISTPOLAR_TEST_CONDA"), reason="this is for .ci/check-conda"
)


def check_precisions_and_stages(grid, has_single):
    assert elpa.abilities(grid.everyone) == (has_single, True)
    for dtype in DTYPES:
        a, b = strongly_coupled(ORDER, dtype)
        working = np.finfo(dtype if has_single else double_of(dtype)).dtype
        for solver, stages in (("cholesky", 1), ("cholesky", 2), ("sign", 1), ("sign", 2)):
            with mock.patch.object(elpa, "_solve", wraps=elpa._solve) as spy:
                result = solved(grid, a, b, 16, eigensolver="elpa", solver=solver, elpa_stages=stages)
            assert_lowest_pairs(result, a, b)
            assert (result.report.elpa_stages, result.report.abandoned) == (stages, ())
            matrix, _, _, stages_called = spy.call_args.args
            assert (np.finfo(matrix.dtype).dtype, stages_called) == (working, stages)


def check_padded_arrays(grid, has_single):
    """With 128 rows on a rank, ELPA gets a leading dimension beyond them."""
    grid = Grid(shape=(2, grid.size // 2))
    for n, dtype in ((128, "complex64"), (256, "float32")):
        a, b = strongly_coupled(n, dtype)
        for stages in (1, 2):
            result = solved(grid, a, b, 32, eigensolver="elpa", solver="cholesky", elpa_stages=stages)
            assert_lowest_pairs(result, a, b)
            assert (result.report.elpa_stages, result.report.abandoned) == (stages, ())


def with_one_transition(energy, coupling, dtype):
    """Blocks in single precision, whose last transition is given."""
    a, b = strongly_coupled(ORDER, double_of(dtype))
    for block, entry in ((a, energy), (b, coupling)):
        block[-1, :] = 0
        block[:, -1] = 0
        block[-1, -1] = entry
    a, b = turned(a, b, double_of(dtype))
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)


def check_wide_spectra(grid, has_single):
    """Beside a core level or a soft mode the bound holds, and what is too coarse is repeated in double."""
    for dtype in ("float32", "complex64"):
        for energy, coupling in ((30, 0), (1e4, 0), (1, 0.99), (1, 0.9999)):
            a, b = with_one_transition(energy, coupling, dtype)
            result = solved(grid, a, b, 16, eigensolver="elpa")
            report = result.report
            error = abs(result.energies / energies_of(a, b) - 1).max()
            assert report.eigensolver == "elpa"
            assert error <= report.energy_error <= 1e-3, (dtype, energy, coupling)
            # After a solve in double, the bound is that of rounding the energies.
            is_repeated = report.energy_error < 2 * eps(dtype)
            assert is_repeated == (has_single and energy == 1e4), (dtype, energy, coupling)


def check_threads(grid, has_single):
    threads = int(os.environ["OMP_NUM_THREADS"])
    a, b = strongly_coupled(ORDER, "complex64")
    handles = []
    close = elpa._Handle.close

    def note_and_close(handle):
        used = np.zeros((), np.intc)
        error = np.zeros((), np.intc)
        handle._elpa.elpa_get_integer(handle._pointer, b"omp_threads", used.ctypes, error.ctypes)
        handles.append(("openmp" in file_of(handle._elpa, "elpa_allocate"), int(used)))
        close(handle)

    for stages in (1, 2):
        with mock.patch.object(elpa._Handle, "close", note_and_close):
            result = solved(grid, a, b, 16, eigensolver="elpa", elpa_stages=stages)
        assert_lowest_pairs(result, a, b)
        assert result.report.abandoned == ()
        has_threads = has_single and threads > 1
        assert handles[-1] == (has_threads, threads if has_threads else 1)


def run_check(check, ranks, threads=1, *, has_single):
    environment = {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    if not has_single:
        environment["MPI4PY_LIBMPI"] = "libmpi.so.40"
    arguments = ["-m", "tests.eigen.test_elpa", check.__name__, has_single]
    job = run_python(arguments, ranks=ranks, env=environment)
    assert (job.returncode, job.stdout.split(), job.stderr) == (0, ["checked"], "")


CHECKS = [
    (check_precisions_and_stages, 2, 1),
    (check_wide_spectra, 1, 1),
    (check_padded_arrays, 2, 1),
    (check_threads, 1, 1),
    (check_threads, 1, 2),
]


@needs("elpa", "scalapack-openmpi")
@pytest.mark.parametrize(("check", "ranks", "threads"), CHECKS)
@pytest.mark.slow
def test_the_elpa_of_debian(check, ranks, threads, monkeypatch):
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", f"{OPEN_MPI} --bind-to none --mca mpi_yield_when_idle 1")
    run_check(check, ranks, threads, has_single=False)


@in_conda
@pytest.mark.parametrize(("check", "ranks", "threads"), CHECKS)
def test_the_elpa_of_conda(check, ranks, threads):
    run_check(check, ranks, threads, has_single=True)


if __name__ == "__main__":
    world = Grid()
    with world.threads():
        globals()[sys.argv[1]](world, sys.argv[2] == "True")
    world.everyone.on_root(lambda: print("checked"))
