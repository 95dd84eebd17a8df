"""The bound on the errors of all energies, and the correlation energy, against a higher precision."""

import re

import numpy as np
import pytest
import scipy.linalg

from distpolar import DistMatrix, bse
from distpolar.bse.correlation import correlation_error
from distpolar.bse.verification.bounds import certify
from distpolar.bse.verification.checks import Verifier
from distpolar.iteration.verification.residuals import Errors
from tests.bse.references import solved, whole
from tests.cli.helpers import call, datasets, succeed
from tests.support.launcher import ROOT
from tests.support.matrices import DTYPES, eps, gaussian, unitary

pytestmark = pytest.mark.filterwarnings("ignore::distpolar.InputWarning")

KINDS = ["even", "graded", "core level", "soft mode", "two levels", "weak coupling"]


def hard_blocks(seed, dtype):
    generator = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    n = generator.choice([1, 2, 3, 5, 12, 40, 90])
    double = np.result_type(dtype, "f8")
    ratio = eps(dtype) ** -generator.uniform(0.1, 0.6)
    levels = generator.uniform(1, 2, n)
    couplings = generator.uniform(0, 0.7, n)
    if kind == "graded":
        levels = np.geomspace(1, ratio, n)
    elif kind == "core level":
        levels[-1] = ratio
    elif kind == "soft mode":
        couplings[0] = 1 - 1 / ratio
    elif kind == "two levels":
        levels = np.where(np.arange(n) < 0.8 * n, 1, ratio**0.5)
        couplings[:] = 0.2
    elif kind == "weak coupling":
        couplings *= 10 ** generator.uniform(-5, -1)
    u = unitary(n, double, seed)
    if seed % 5 < 2:
        # In a basis of transitions, A is nearly diagonal.
        u = np.linalg.qr(np.eye(n) + 0.01 * gaussian((n, n), double, seed))[0]
    a, b = u * levels @ u.conj().T, u * (levels * couplings) @ u.T
    return ((a + a.conj().T) / 2).astype(dtype), ((b + b.T) / 2).astype(dtype)


def precise_energies(a, b):
    """Rayleigh quotients in extended precision, of LAPACK's vectors. With ΣH = LLᴴ, those come from LᴴΣL."""
    m, signs = np.block([[a, b], [b.conj(), a.conj()]]), np.repeat([1, -1], len(a))[:, None]
    factor = np.linalg.cholesky(m.astype(np.result_type(a, "f8")))
    q = np.linalg.eigh(factor.conj().T @ (signs * factor))[1][:, len(a) :]
    v = (signs * (factor @ q)).astype(np.result_type(a, np.longdouble))
    return np.sort((v.conj() * (m @ v)).sum(axis=0).real / (signs * abs(v) ** 2).sum(axis=0))


def errors_over_bounds(result, a, b):
    """The true error over its bound: the largest among the energies, and that of the correlation energy."""
    report, exact = result.report, precise_energies(a, b)
    correlation = (exact.sum() - np.diag(a).real.astype(np.longdouble).sum()) / 2
    limit = correlation_error(result.energies, result.correlation_energy, report.norm_w, report.energy_error)
    # The reference is a difference of large sums too.
    limit += 4 * np.finfo(np.longdouble).eps * exact.sum()
    of_energies = abs(result.energies / exact - 1).max() / report.energy_error
    return float(of_energies), float(abs(result.correlation_energy - correlation) / limit)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seeds", [range(18), range(18, 150)], ids=["few", "many"])
@pytest.mark.slow(keep=["few-float32", "few-complex64"])
def test_the_bounds_hold(dtype, seeds):
    if eps(dtype) < 1e3 * np.finfo(np.longdouble).eps:
        pytest.skip("this machine has no higher precision")
    for seed in seeds:
        a, b = hard_blocks(seed, dtype)
        assert max(errors_over_bounds(bse.solve(a, b), a, b)) <= 1, seed


@pytest.mark.grids((1, 1), (3, 1))
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_errors_that_add_up_within_a_level(grid, dtype):
    # The unit vectors have residuals of 1e-5, but the lowest energy is ten times as far from theirs.
    n = 100
    a = (np.eye(n) - 1e-6 * (1 - np.eye(n))).astype(dtype)
    matrix, x = (DistMatrix.from_numpy(m, grid, 16) for m in (a, np.eye(n, dtype=dtype)))
    verifier = Verifier("probe", 2 * n, eps(dtype), 1.0, 1.0)
    certificate = certify(verifier, matrix, (x,), np.ones(n), n, Errors(1e-5, 0))
    assert 9.9e-5 < certificate.energy_error < 4.3 * 9.9e-5


@pytest.mark.grids((3, 1))
def test_the_bounds_hold_on_a_grid(grid):
    for seed in range(6):
        a, b = hard_blocks(seed, "complex64")
        assert max(errors_over_bounds(solved(grid, a, b), a, b)) <= 1


@pytest.mark.grids((1, 1), (3, 1))
def test_only_known_digits_of_the_correlation_energy_are_printed(grid, tmp_path):
    source, out = ROOT / "tests/samples/yambo/alas/cpl", tmp_path / "o.h5"
    hamiltonian = bse.load(source)
    a, b = (whole(block).astype(complex) for block in (hamiltonian.a, hamiltonian.b))
    eigenvalues = scipy.linalg.eigvals(np.block([[a, b], [-b.conj(), -a.conj()]]))
    exact = (abs(eigenvalues).sum() / 2 - np.trace(a).real) / 2

    status, printed, _ = call(grid, "bse", source, "--out", out)
    assert (status, datasets(out)["X"].dtype) == (0, "complex64")
    assert "of each energy (chance of error below 1e-6)" in printed
    text = re.search(r"tr A\) = (\S+)", printed)[1]
    digits = len(text.split("e")[0].lstrip("-0.").replace(".", ""))
    last_place = 10.0 ** (np.floor(np.log10(abs(exact))) + 1 - digits)
    assert digits >= 2
    assert abs(float(text) - exact) <= last_place
    assert bse.solve(hamiltonian).correlation_energy == pytest.approx(exact, rel=2e-5)
    succeed(grid, "verify", out)
