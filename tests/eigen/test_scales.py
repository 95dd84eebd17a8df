"""Every engine at scales from 1e-25 to 1e25, and on the matrices that ELPA has failed for.

The libraries run in jobs of their own, as in `test_libraries`.
"""

import sys

import numpy as np
import pytest

from distpolar import DistMatrix, Grid, bse
from distpolar.eigen.engines import Engine
from distpolar.monitor import Monitor
from tests.bse.references import energies_of, solved, strongly_coupled
from tests.eigen.test_libraries import OPEN_MPI, needs
from tests.support.launcher import run_python
from tests.support.matrices import DTYPES, eps, gaussian

# The cut-off leaves the whole matrix to LAPACK, or only the leaves of divide-and-conquer.
CUTOFFS = {"lapack": 512, "grid": 16}
ORDER = 72


def scales(seed):
    """Both ends of the range, and a random scale from each of five parts of it."""
    exponents = np.arange(-25, 25, 10) + np.random.default_rng(seed).uniform(0, 10, 5)
    return [1e-25, *(10.0**exponents).tolist(), 1e25]


def long_ranged(n, seed):
    """A matrix whose tridiagonal form has weak couplings, which a tolerance at the wrong scale would drop."""
    distances = abs(np.arange(n)[:, None] - np.arange(n))
    return (
        np.diag(3 + np.random.default_rng(seed).random(n)) - (distances != 0) / np.maximum(distances, 1) ** 3
    )


def check_engine(grid, engine, dtype):
    """The engine alone. Unlike a whole solve, it gets the matrix at its own scale."""
    seed = DTYPES.index(dtype)
    limit = 200 * eps(dtype)
    for number, scale in enumerate(scales(seed)):
        noise = gaussian((ORDER, ORDER), dtype, number)
        m = (scale * (long_ranged(ORDER, number) + 1e-3 * (noise + noise.conj().T))).astype(dtype)
        unscaled = m.astype(complex) / scale
        expected = np.linalg.eigvalsh(unscaled)
        for count in (5, ORDER):
            pairs = engine.lowest(DistMatrix.from_numpy(np.tril(m), grid, 8), count, Monitor())
            values = pairs.values / scale
            q = pairs.vectors.to_numpy()
            case = engine.name, dtype, scale, count
            assert (pairs.engine, pairs.failures) == (engine.name, ()), case
            assert abs(values - expected[:count]).max() <= limit * expected[-1], case
            assert abs(unscaled @ q - q * values).max() <= limit * expected[-1], case
            assert abs(q.conj().T @ q - np.eye(count)).max() <= limit, case


def check_solves(grid, dtype, **engine_options):
    """Each dense route in turn, with A alone beside it. No route or engine may be abandoned."""
    seed = 10 + DTYPES.index(dtype)
    for number, scale in enumerate(scales(seed)):
        a, b = ((scale * block).astype(dtype) for block in strongly_coupled(24, dtype, number))
        unscaled_a, unscaled_b = (block.astype(complex) / scale for block in (a, b))
        solver = ("cholesky", "sign")[number % 2]
        count = (None, 3, 3)[number % 3]
        result = solved(grid, a, b, 8, solver=solver, count=count, tamm_dancoff=True, **engine_options)
        case = dtype, scale, solver, count
        assert result.report.eigensolver == engine_options["eigensolver"], case
        assert not result.report.abandoned, case
        for energies, expected in (
            (result.energies, energies_of(unscaled_a, unscaled_b)),
            (result.tamm_dancoff.energies, np.linalg.eigvalsh(unscaled_a)),
        ):
            assert abs(energies.astype(float) / scale - expected[:count]).max() < 1000 * eps(dtype), case


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("way", CUTOFFS)
@pytest.mark.slow(keep=["1x1-lapack-float32"])
def test_the_builtin_engine_at_any_scale(grid, way, dtype):
    check_engine(grid, Engine("builtin", CUTOFFS[way]), dtype)
    check_solves(grid, dtype, eigensolver="builtin", lapack_cutoff=CUTOFFS[way])


def check_scales(grid, name):
    for dtype in DTYPES:
        check_engine(grid, Engine(name, CUTOFFS["lapack"]), dtype)
        check_solves(grid, dtype, eigensolver=name)


def check_hard_matrices(grid, name):
    """With default flags, which take the library on several ranks."""
    options = {"eigensolver": name} if grid.size == 1 else {}
    small = 4e-6 * long_ranged(600, seed=0)
    result = bse.solve(DistMatrix.from_numpy(small, grid), None, **options)
    assert (result.report.eigensolver, list(result.report.abandoned)) == (name, [])
    assert result.energies == pytest.approx(np.linalg.eigvalsh(small), rel=1e-12, abs=0)

    distances = np.arange(600)[:, None] - np.arange(600)
    banded = 2 * np.eye(600) + np.exp(-(distances**2) / 2 + 0.3j * distances)
    result = bse.solve(DistMatrix.from_numpy(banded, grid), None, count=10, **options)
    assert result.report.eigensolver == name
    assert result.energies == pytest.approx(np.linalg.eigvalsh(banded)[:10], rel=1e-12)


def run_check(check, name, ranks, monkeypatch):
    monkeypatch.setenv("DISTPOLAR_TEST_MPIRUN", OPEN_MPI)
    arguments = ["-m", "tests.eigen.test_scales", check.__name__, name]
    job = run_python(arguments, ranks=ranks, timeout=300, env={"MPI4PY_LIBMPI": "libmpi.so.40"})
    assert (job.returncode, job.stdout.count("checked")) == (0, ranks), job.stderr


@needs("elpa", "scalapack-openmpi")
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["elpa", "scalapack"])
@pytest.mark.slow
def test_the_libraries_at_any_scale(name, ranks, monkeypatch):
    run_check(check_scales, name, ranks, monkeypatch)


@needs("elpa", "scalapack-openmpi")
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_elpa_on_small_entries_and_on_entries_that_fall_off_to_zero(ranks, monkeypatch):
    run_check(check_hard_matrices, "elpa", ranks, monkeypatch)


if __name__ == "__main__":
    world = Grid()
    with world.threads():
        globals()[sys.argv[1]](world, sys.argv[2])
    print("checked")
